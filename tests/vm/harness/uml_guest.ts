/** User-mode Linux as a guest that is its own vhost-user front end. A test drives it like a remote shell. */
import { Agent, AGENT_SCRIPT } from "./agent.ts";
import { Child } from "./child.ts";
import type { WaitOptions } from "./guest.ts";
import { type GuestContents, writeInitramfs } from "./initramfs.ts";
import { userModeKernel } from "./kernel.ts";
import { logTail } from "./streams.ts";
import { TempDir } from "./temp_dir.ts";
import { within } from "./wait.ts";

export interface UmlGuestOptions extends GuestContents {
  /** Each back end's socket and virtio device ID, such as 1 for net or 19 for vsock. */
  devices: readonly (readonly [socketPath: string, deviceId: number])[];
  /** @default {256} */
  memoryMiB?: number;
  /** Processes, such as the back end, whose last output belongs in this guest's failure messages. */
  peers?: readonly { report(): string }[];
}

const POLL_INTERVAL_MS = 10;

export class UmlGuest implements AsyncDisposable {
  readonly #linux: Child;
  readonly #agent: Agent;
  readonly #peers: readonly { report(): string }[];
  readonly #owned: AsyncDisposableStack;

  private constructor(linux: Child, { peers = [] }: UmlGuestOptions, owned: AsyncDisposableStack) {
    this.#linux = linux;
    this.#agent = new Agent(standardStreams(linux));
    this.#peers = peers;
    this.#owned = owned;
  }

  /** Fetches what is missing, boots, and resolves when the modules are loaded and commands can run. */
  static async boot(options: UmlGuestOptions): Promise<UmlGuest> {
    const { devices, modules = [], memoryMiB = 256 } = options;
    await using owned = new AsyncDisposableStack();
    const kernel = await userModeKernel();
    const dir = owned.use(new TempDir());
    await writeInitramfs(dir.file("initramfs"), kernel, { ...options, modules }, AGENT_SCRIPT);
    const linux = owned.use(
      new Child([
        kernel.image,
        ...[`mem=${memoryMiB}M`, `initrd=${dir.file("initramfs")}`, `uml_dir=${dir.path}`, "quiet"],
        // The console is on standard error, and the agent's serial port on standard input and output.
        ...["con=null", "con0=null,fd:2", "ssl=null", "ssl1=fd:0,fd:1"],
        ...devices.map(([socketPath, deviceId]) => `virtio_uml.device=${socketPath}:${deviceId}`),
      ], { name: "User-mode Linux", group: true, input: true, env: { TMPDIR: dir.path } }),
    );
    const guest = new UmlGuest(linux, options, owned.move());
    try {
      await within("the guest's init", guest.#agent.ready);
      return guest;
    } catch (error) {
      await guest[Symbol.asyncDispose]();
      throw new Error(`Cannot boot: ${(error as Error).message}${guest.report()}`);
    }
  }

  /**
   * Runs shell text in /tmp with `set -e -o pipefail`. Returns its output, trimmed; throws unless it succeeds. Several
   * may run at once.
   */
  async run(script: string, { timeoutMs }: WaitOptions = {}): Promise<string> {
    const failure = (reason: string, output = "") =>
      new Error(
        `Guest command failed: ${reason}${logTail("command", script)}${logTail("output", output)}${this.report()}`,
      );
    const { status, output } = await within("its end", this.#agent.start(script).result, timeoutMs)
      .catch((error: Error) => Promise.reject(failure(error.message)));
    if (status !== 0) throw failure(`status ${status}`, output);
    return output.trim();
  }

  /** The last messages of the kernel and the peers, to append to a failure message. */
  report(): string {
    return logTail("kernel log", this.#linux.stderr) + this.#peers.map((peer) => peer.report()).join("");
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#owned.disposeAsync();
  }
}

/** A child's standard input and output, as the two calls of a socket that the agent makes. Its protocol is ASCII. */
function standardStreams(child: Child): Deno.Conn {
  let offset = 0;
  const streams: Pick<Deno.Conn, "read" | "write"> = {
    async read(buffer) {
      while (child.stdout.length === offset) {
        if (!child.running) return null;
        await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
      }
      const { read, written } = new TextEncoder().encodeInto(child.stdout.slice(offset), buffer);
      offset += read;
      return written;
    },
    write: (bytes) => child.write(new TextDecoder().decode(bytes)).then(() => bytes.length),
  };
  return streams as Deno.Conn;
}
