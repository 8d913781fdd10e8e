/** One real guest with a shell on its screen, a keyboard and a tablet, for every kind of viewer. */
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { type Rgb, screendump, toRgb, untilEqual } from "../gpu/pictures.ts";
import { backEndCommand, Child, Guest, loggedArguments, type TempDir, until } from "../harness/mod.ts";

export const [WIDTH, HEIGHT] = [800, 600];
const EVENT_BYTES = 24;

export interface ConsoleScene {
  readonly dir: TempDir;
  readonly backEnd: Child;
  readonly guest: Guest;
  /** What QEMU itself shows. */
  screen(): Promise<Rgb>;
  /** Fills the screen with noise, and returns the picture. */
  drawNoise(): Promise<Rgb>;
  /** Clears the screen, and starts a new shell on it. */
  startShell(): Promise<void>;
  /** Waits until the text on the screen has a line that matches. */
  printed(line: RegExp): Promise<void>;
  /**
   * Runs `act`, and waits until evdev has given a reader `expected`, in this order. An event is `type:code=value`. Other
   * events may come between them.
   */
  expectEvents(device: "keyboard" | "tablet", expected: readonly string[], act: () => Promise<unknown>): Promise<void>;
}

/** `flags` choose the viewers. What this starts belongs to `owned`. */
export async function bootScene(owned: AsyncDisposableStack, dir: TempDir, flags: string[]): Promise<ConsoleScene> {
  const sockets = { "socket-path": "gpu", "keyboard-socket": "keyboard", "tablet-socket": "tablet" };
  const socketFlags = Object.entries(sockets).flatMap(([flag, name]) => [`--${flag}`, dir.file(name)]);
  const backEnd = owned.use(new Child(backEndCommand("gpu", [...socketFlags, ...flags]), { name: "gpu" }));
  const [gpu, ...input] = await Promise.all(
    Object.values(sockets).map((name) => loggedArguments(backEnd, name, dir.file(name))),
  );
  const noise = randomBytes(4 * WIDTH * HEIGHT);
  const guest = owned.use(
    await Guest.boot({
      stack: "sid",
      modules: ["virtio_gpu", "virtio_input", "evdev"],
      programs: [["modetest", "libdrm-tests"]],
      files: { "/noise": noise },
      kernelArgs: ["vt.global_cursor_default=0"],
      qemuArgs: [...gpu.with(-1, `${gpu.at(-1)},id=ours,xres=${WIDTH},yres=${HEIGHT}`), ...input.flat()],
      peers: [backEnd],
    }),
  );
  const screen = () => screendump(guest, "ours");
  const printed = (line: RegExp) =>
    guest.explain(
      `see ${line} on the screen`,
      until(
        "it",
        async () =>
          (await guest.run(`fold -w ${WIDTH / 8} /dev/vcs1`)).split("\n").some((text) => line.test(text.trim())),
      ),
    );

  return {
    dir,
    backEnd,
    guest,
    screen,
    printed,
    async drawNoise() {
      const picture = toRgb(WIDTH, HEIGHT, noise, [2, 1, 0]);
      await guest.run("cat /noise >/dev/fb0");
      await untilEqual(screen, () => picture);
      return picture;
    },
    async startShell() {
      await guest.run("kill -9 $(cat shell.pid 2>&-) 2>&- || true");
      // The end of the old shell hangs the terminal up, which fails a write that is under way.
      await guest.run("until printf '\\ec' >/dev/tty1; do sleep 0.1; done");
      guest.spawn("setsid sh -c 'echo $$ >shell.pid; exec sh -i </dev/tty1 >/dev/tty1 2>&1'");
      await printed(/#$/);
    },
    async expectEvents(device, expected, act) {
      const name = `$(grep -lx 'vhostkit ${device}' /sys/class/input/event*/device/name | cut -d/ -f5)`;
      await guest.spawn(
        `exec 4</dev/input/${name}; echo $$ >reader.pid; : >events; echo open; exec dd bs=${EVENT_BYTES} of=events <&4`,
      )
        .printed("open");
      await act();
      let seen: string[] = [];
      await until("the events", async () => {
        seen = (await guest.run(`xxd -p -c ${EVENT_BYTES} events | cut -c 33-`)).split("\n").filter(Boolean).map(
          describe,
        );
        return seen.reduce((found, event) => found + Number(event === expected[found]), 0) === expected.length;
      }).catch((error) => {
        throw new Error(`${error.message} ${expected.join(" ")}. There were: ${seen.join(" ")}${backEnd.report()}`);
      });
      await guest.run("kill $(cat reader.pid)");
    },
  };
}

function describe(hex: string): string {
  const bytes = Buffer.from(hex, "hex");
  return `${bytes.readUint16LE(0)}:${bytes.readUint16LE(2)}=${bytes.readInt32LE(4)}`;
}

/** The events of a tablet that points at this pixel. */
export function pointingAt(x: number, y: number): string[] {
  return [`3:0=${Math.floor((x + 0.5) * 32768 / WIDTH)}`, `3:1=${Math.floor((y + 0.5) * 32768 / HEIGHT)}`];
}
