/** A guest for input devices. Events are written as `"type:code:value"`, and a report as its events without the last. */
import assert from "node:assert/strict";
import { Driver } from "../../../mod.ts";
import { cat, tempDir, test, u16, u32, within } from "../../support/mod.ts";

/** As QEMU has it. */
const RING_SIZE = 4;

export const eventsOf = (report: string) =>
  report.split(" ").map((event) => {
    const [type, code, value] = event.split(":").map(Number);
    return { type, code, value };
  });

/** Like Linux it keeps the ring full, but a buffer goes back only when the test has read it. */
export class InputGuest implements AsyncDisposable {
  #posted: Promise<Uint8Array>[] = [];

  private constructor(readonly driver: Driver) {
    this.#fill();
  }

  static async attach(socketPath: string, features?: bigint): Promise<InputGuest> {
    return new InputGuest(await Driver.attach(socketPath, { queueCount: 2, queueSize: RING_SIZE, features }));
  }

  #fill(): void {
    while (this.#posted.length < RING_SIZE) {
      const buffer = this.driver.queues[0].request([], 8);
      buffer.catch(() => {});
      this.#posted.push(buffer);
    }
  }

  async event(): Promise<string> {
    const bytes = await within(this.#posted.shift()!, 30_000);
    this.#fill();
    assert.equal(bytes.length, 8);
    const view = new DataView(bytes.buffer, bytes.byteOffset);
    return `${view.getUint16(0, true)}:${view.getUint16(2, true)}:${view.getInt32(4, true)}`;
  }

  async report(): Promise<string> {
    const events = [];
    for (let event; (event = await this.event()) !== "0:0:0";) events.push(event);
    return events.join(" ");
  }

  async reports(count: number): Promise<string[]> {
    const reports = [];
    while (reports.length < count) reports.push(await this.report());
    return reports;
  }

  /** Sends events on the status queue, and waits until their buffers are back. */
  async status(events: string): Promise<void> {
    await within(Promise.all(
      eventsOf(events).map(({ type, code, value }) =>
        this.driver.queues[1].request([cat(u16(type, code), u32(value))])
      ),
    ));
  }

  /** The answer to one question to the configuration space, cut to its size. */
  async ask(select: number, subsel = 0): Promise<Uint8Array> {
    await this.driver.frontend.writeConfig(0, Uint8Array.of(select, subsel));
    const config = await this.driver.frontend.readConfig(0, 136);
    return config.slice(8, 8 + config[2]);
  }

  /** The numbers of the bits that are set in an answer. */
  async bits(select: number, subsel = 0): Promise<number[]> {
    const bitmap = await this.ask(select, subsel);
    return Array.from({ length: 8 * bitmap.length }, (_, bit) => bit).filter((bit) => bitmap[bit >> 3] & 1 << bit % 8);
  }

  async reboot(): Promise<void> {
    await this.driver.reboot();
    this.#posted = [];
    this.#fill();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.driver[Symbol.asyncDispose]();
  }
}

/** A socket's path, and an owner for all else. */
export class Scene extends AsyncDisposableStack {
  readonly dir = this.use(tempDir());
  readonly socketPath = this.dir.join("s");
  /** What the server has reported. A test takes out what it expects. */
  readonly errors: string[] = [];
  readonly options = { socketPath: this.socketPath, onError: ({ message }: Error) => void this.errors.push(message) };

  async attach(features?: bigint): Promise<InputGuest> {
    return this.use(await InputGuest.attach(this.socketPath, features));
  }
}

export async function inScene(body: (scene: Scene) => void | Promise<void>): Promise<void> {
  await using scene = new Scene();
  await body(scene);
  assert.deepEqual(scene.errors, []);
}

export function inputTest(name: string, body: Parameters<typeof inScene>[0]): void {
  test(name, () => inScene(body));
}

/** Linux's key codes 0 to 57 on a US keyboard, without and with shift. It shares nothing with the product's table. */
const PLAIN = "··1234567890-=·\tqwertyuiop[]\n·asdfghjkl;'`·\\zxcvbnm,./··· ";
const SHIFTED = "··!@#$%^&*()_+··QWERTYUIOP{}··ASDFGHJKL:\"~·|ZXCVBNM<>?····";

export const PRINTABLE = String.fromCharCode(...Array.from({ length: 95 }, (_, i) => 32 + i));

/** The text that these events type. A repeat counts, and no key may be down at the end. */
export function textOf(events: readonly { type: number; code: number; value: number }[]): string {
  const down = new Set<number>();
  let text = "";
  for (const { type, code, value } of events) {
    if (type !== 1) continue;
    down[value ? "add" : "delete"](code);
    if (value && code !== 42) text += (down.has(42) ? SHIFTED : PLAIN)[code];
  }
  assert.deepEqual([...down], []);
  return text;
}
