/** A private bus, and `dbus_client.py` on it. They need the packages dbus-daemon, python3-gi and gir1.2-glib-2.0. */
import { until } from "../../support/wait.ts";
import { Child, TempDir } from "../harness/mod.ts";
import { DEFAULT_TIMEOUT_MS } from "../harness/wait.ts";

export const ROOT = "/org/qemu/Display1";
const SCRIPT = new URL("dbus_client.py", import.meta.url).pathname;

export interface PrivateBus extends AsyncDisposable {
  address: string;
}

export async function startBus(): Promise<PrivateBus> {
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  const address = `unix:path=${dir.file("bus")}`;
  await Deno.writeTextFile(
    dir.file("bus.conf"),
    `<busconfig><listen>${address}</listen><policy context="default">
       <allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
     </policy></busconfig>`,
  );
  const argv = ["dbus-daemon", `--config-file=${dir.file("bus.conf")}`, "--nofork", "--print-address"];
  const daemon = owned.use(new Child(argv, { name: "dbus-daemon" }));
  await daemon.until("the bus", () => daemon.stdout.includes("\n"));
  const resources = owned.move();
  return { address, [Symbol.asyncDispose]: () => resources.disposeAsync() };
}

/** Each pixel is 0xRRGGBB. */
export interface Picture {
  width: number;
  height: number;
  pixels: Uint32Array;
}

/** Await each method before calling the next. */
export class DbusClient implements AsyncDisposable {
  readonly process: Child;
  readonly #dir = new TempDir();
  #read = 0;

  constructor(address: string) {
    // Debian's own Python is the one that has GLib's bindings.
    this.process = new Child(["/usr/bin/python3", SCRIPT, address], { name: "the D-Bus client", input: true });
  }

  /** Runs a method of the script's `Client`. An error's message starts with its name on the bus. */
  async ask(command: string, ...args: unknown[]) {
    const { process } = this;
    await process.write(`${JSON.stringify([command, ...args])}\n`);
    await until(() => process.stdout.includes("\n", this.#read) || !process.running, DEFAULT_TIMEOUT_MS);
    if (!process.running || process.stderr.includes("Traceback")) throw new Error(`It broke down${process.report()}`);
    const { result, error } = JSON.parse(process.stdout.slice(this.#read));
    this.#read = process.stdout.length;
    if (error) throw new Error(error);
    return result;
  }

  /** Calls a method of a console, such as `Mouse.Press`. */
  call(method: string, signature: string, args: unknown[], console = 0): Promise<unknown> {
    const [name, member] = method.split(".");
    return this.ask("call", `${ROOT}/Console_${console}`, `org.qemu.Display1.${name}`, member, signature, args);
  }

  /** Registers a listener, and returns its number. */
  listen(kind: "plain" | "map" | "refuses maps" | "old", console = 0): Promise<number> {
    return this.ask("listen", console, kind);
  }

  /** What a listener shows. It is `undefined` while the listener is disabled. */
  async picture(listener: number): Promise<Picture | undefined> {
    const size = await this.ask("save", listener, "pixels", this.#dir.file("pixels"));
    const pixels = new Uint32Array(Deno.readFileSync(this.#dir.file("pixels")).buffer).map((pixel) => pixel & 0xffffff);
    return size ? { width: size[0], height: size[1], pixels } : undefined;
  }

  async cursor(listener: number): Promise<Uint32Array> {
    await this.ask("save", listener, "cursor", this.#dir.file("cursor"));
    return new Uint32Array(Deno.readFileSync(this.#dir.file("cursor")).buffer);
  }

  /** Waits until a listener shows exactly this picture. The top byte of a pixel does not count. */
  async shows(listener: number, { width, height, pixels }: Picture): Promise<void> {
    const what = `listener ${listener} to show a picture of ${width}x${height}`;
    await until(
      async () => {
        const shown = await this.picture(listener);
        return shown?.width === width && shown.height === height
          && shown.pixels.every((pixel, i) => pixel === (pixels[i] & 0xffffff));
      },
      DEFAULT_TIMEOUT_MS,
      { what, intervalMs: 20 },
    );
  }

  /** Presses keys in order, and releases them in reverse. They are given by QEMU's key numbers. */
  async press(...qnums: number[]): Promise<void> {
    for (const qnum of qnums) await this.call("Keyboard.Press", "u", [qnum]);
    for (const qnum of qnums.toReversed()) await this.call("Keyboard.Release", "u", [qnum]);
  }

  /** Button 0 is the left one. */
  async click(x: number, y: number, button = 0): Promise<void> {
    await this.call("Mouse.SetAbsPosition", "uu", [x, y]);
    await this.call("Mouse.Press", "u", [button]);
    await this.call("Mouse.Release", "u", [button]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.process[Symbol.asyncDispose]();
    this.#dir[Symbol.dispose]();
  }
}
