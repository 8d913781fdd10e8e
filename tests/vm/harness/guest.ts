/** A Linux guest under QEMU that a test drives like a remote shell. */
import { Agent, AGENT_SCRIPT, type CommandResult } from "./agent.ts";
import type { Stack } from "./apt.ts";
import { type GuestContents, writeInitramfs } from "./initramfs.ts";
import { guestKernel } from "./kernel.ts";
import { migrate, type MigrationInfo } from "./migration.ts";
import { type Qemu, startQemu } from "./qemu.ts";
import { logTail } from "./streams.ts";
import { TempDir } from "./temp_dir.ts";
import { until, within } from "./wait.ts";

export interface GuestOptions extends GuestContents {
  stack: Stack;
  /** Whose kernel to boot, if not that of `stack`. */
  kernelOf?: Stack;
  /** The devices under test, and any other arguments for QEMU. */
  qemuArgs?: readonly string[];
  kernelArgs?: readonly string[];
  /** The path of a Xen hypervisor. The kernel then boots as its dom0, with half of the memory. */
  xen?: string;
  /** @default {512} */
  memoryMiB?: number;
  /** Processes, such as the back end, whose last output belongs in this guest's failure messages. */
  peers?: readonly { report(): string }[];
}

export interface MigrateOptions {
  /** Replaces the guest's `qemuArgs`: the same devices, usually on other sockets. */
  qemuArgs?: readonly string[];
  /** Not every host allows it: see `whyNoPostcopy`. @default {false} */
  postcopy?: boolean;
}

export interface WaitOptions {
  /** @default {90000} */
  timeoutMs?: number;
}

/** A command that runs in the guest while the test goes on, through pauses and migrations. */
export interface Job {
  /** Waits for the end and returns the status and the output. */
  result(options?: WaitOptions): Promise<CommandResult>;
  /** Waits for the end and returns the output, trimmed. Throws unless the status is 0. */
  output(options?: WaitOptions): Promise<string>;
  /** Waits until the command has printed `text`. */
  printed(text: string, options?: WaitOptions): Promise<void>;
}

/** A boot inside User-mode Linux on a busy machine can take minutes. */
const BOOT_TIMEOUT_MS = 5 * 60_000;
/** How long a guest that has just missed a deadline gets to hand over the command's output so far. */
const PARTIAL_OUTPUT_TIMEOUT_MS = 5000;

export class Guest implements AsyncDisposable {
  readonly #options: GuestOptions;
  readonly #launch: (args: readonly string[]) => Promise<Qemu>;
  readonly #owned: AsyncDisposableStack;
  readonly #agent: Agent;
  #qemu: Qemu;

  private constructor(
    options: GuestOptions,
    launch: (args: readonly string[]) => Promise<Qemu>,
    qemu: Qemu,
    owned: AsyncDisposableStack,
  ) {
    this.#options = options;
    this.#launch = launch;
    this.#qemu = qemu;
    this.#owned = owned;
    this.#agent = new Agent(qemu.agentPort);
  }

  /** Fetches what is missing, boots, and resolves when the modules are loaded and commands can run. */
  static async boot(options: GuestOptions): Promise<Guest> {
    const { stack, modules = [], qemuArgs = [], kernelArgs = [], memoryMiB = 512 } = options;
    await using owned = new AsyncDisposableStack();
    const kernel = await guestKernel(options.kernelOf ?? stack);
    const initramfs = owned.use(new TempDir()).file("initramfs");
    await writeInitramfs(initramfs, kernel, { ...options, modules: ["virtio_pci", ...modules] }, AGENT_SCRIPT);

    // The kernel's check of the timer interrupt fails at random when TCG is short of CPU time.
    const commandLine = ["quiet", "panic=-1", "no_timer_check", ...kernelArgs].join(" ");
    const boot = options.xen
      ? dom0Arguments(options.xen, `${kernel.image} console=hvc0 ${commandLine}`, initramfs, memoryMiB / 2)
      : ["-kernel", kernel.image, "-initrd", initramfs, "-append", `console=ttyS0 ${commandLine}`];
    const launch = (args: readonly string[]) => startQemu(stack, memoryMiB, [...boot, ...args]);
    const qemu = owned.use(await launch(qemuArgs));
    const guest = new Guest(options, launch, qemu, owned.move());
    try {
      await guest.#booted();
      return guest;
    } catch (error) {
      await guest[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Runs shell text in /tmp with `set -e -o pipefail`. Returns its output, trimmed; throws unless it succeeds. */
  run(script: string, options?: WaitOptions): Promise<string> {
    return this.spawn(script).output(options);
  }

  /** Like `run`, but a status other than 0 is a result. */
  tryRun(script: string, options?: WaitOptions): Promise<CommandResult> {
    return this.spawn(script).result(options);
  }

  /** Starts shell text in the background. */
  spawn(script: string): Job {
    const { result: answer, outputPath } = this.#agent.start(script);
    const outputSoFar = async (timeoutMs?: number) =>
      (await within("the guest to answer", this.#agent.start(`cat ${outputPath} 2>&-`).result, timeoutMs)).output;
    const failure = (reason: string, output: string) =>
      new Error(
        `Guest command failed: ${reason}${logTail("command", script)}${logTail("output", output)}${this.report()}`,
      );
    const giveUp = async (error: Error): Promise<never> => {
      throw failure(error.message, await outputSoFar(PARTIAL_OUTPUT_TIMEOUT_MS).catch(() => ""));
    };
    let ended = false;
    answer.then(() => ended = true, () => ended = true);

    const result: Job["result"] = (options) => within("its end", answer, options?.timeoutMs).catch(giveUp);
    return {
      result,
      async output(options) {
        const { status, output } = await result(options);
        if (status !== 0) throw failure(`status ${status}`, output);
        return output.trim();
      },
      printed: (text, options) =>
        until(`it to print "${text}"`, async () => {
          if (!ended) return (await outputSoFar()).includes(text);
          if ((await answer).output.includes(text)) return true;
          throw new Error(`it ended without printing "${text}"`);
        }, options?.timeoutMs).catch(giveUp),
    };
  }

  /** The feature bits that the driver negotiated with the one virtio device of type `deviceId`. */
  async virtioFeatures(deviceId: number): Promise<bigint> {
    const id = `0x${deviceId.toString(16).padStart(4, "0")}`;
    const bits = await this.run(`cat $(dirname $(grep -lx ${id} /sys/bus/virtio/devices/*/device))/features`);
    return BigInt(`0b${[...bits].reverse().join("")}`);
  }

  /** Runs a QMP command and returns its result. */
  qmp<T = unknown>(command: string, args?: object): Promise<T> {
    return this.explain(`run ${command}`, this.#qemu.qmp.execute<T>(command, args));
  }

  /** Resolves when the CPUs have stopped and QEMU has stopped the back end's rings. */
  async pause(): Promise<void> {
    await this.qmp("stop");
  }

  async resume(): Promise<void> {
    await this.qmp("cont");
  }

  /** Has the guest reboot itself in the same QEMU process. Its files and running commands are lost. */
  async reboot(): Promise<void> {
    // At any other time a reset ends QEMU, so that a kernel panic fails the test at once.
    await this.qmp("set-action", { reboot: "reset" });
    this.#agent.expectReboot();
    this.#agent.start("reboot -f");
    await this.#booted();
    await this.qmp("set-action", { reboot: "shutdown" });
  }

  /** Migrates live to a new QEMU process and ends the old one. Returns QEMU's statistics. */
  async migrate({ qemuArgs = this.#options.qemuArgs ?? [], postcopy = false }: MigrateOptions = {}): Promise<
    MigrationInfo
  > {
    const source = this.#qemu;
    const target = this.#owned.use(await this.#launch([...qemuArgs, "-incoming", "defer"]));
    // A request that the old QEMU has not read by the end would be lost. This one's answer shows that none is left.
    const lastRequest = this.spawn("true");
    const port = Promise.withResolvers<Deno.Conn>();
    this.#agent.moveTo(port.promise);
    try {
      await lastRequest.output();
      const info = await migrate(source.qmp, target.qmp, postcopy).catch((error: Error) => {
        throw new Error(`Cannot migrate: ${error.message}${this.report()}\nOn the target:${target.report()}`);
      });
      this.#qemu = target;
      await source[Symbol.asyncDispose]();
      return info;
    } finally {
      port.resolve(this.#qemu.agentPort);
    }
  }

  /** What the kernel has written to its console since this QEMU process started: errors and worse. */
  kernelLog(): string {
    return this.#qemu.kernelLog();
  }

  /** The last messages of the kernel, QEMU and the peers, to append to a failure message. */
  report(): string {
    return [this.#qemu, ...this.#options.peers ?? []].map((source) => source.report()).join("");
  }

  /** If `promise` rejects, the error begins with "Cannot `action`" and ends with `report()`. */
  explain<T>(action: string, promise: Promise<T>): Promise<T> {
    return promise.catch((error: Error) => {
      throw new Error(`Cannot ${action}: ${error.message}${this.report()}`);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#owned.disposeAsync();
  }

  #booted(): Promise<void> {
    return this.explain("boot", within("the guest's init", this.#agent.ready, BOOT_TIMEOUT_MS));
  }
}

/** Xen takes the kernel and the initramfs as multiboot modules. It needs SVM to create a domain with its own frames. */
function dom0Arguments(xen: string, kernel: string, initramfs: string, memoryMiB: number): string[] {
  const modules = [kernel, initramfs].map((module) => module.replaceAll(",", ",,")).join();
  const commandLine = `console=com1 com1=115200,8n1,0x3f8,0 no_timer_check dom0_mem=${memoryMiB}M,max:${memoryMiB}M`;
  return ["-cpu", "qemu64,+svm,+npt", "-kernel", xen, "-initrd", modules, "-append", commandLine];
}
