/** One QEMU process. It uses TCG, so that results do not depend on whether the host has KVM. */
import { existsSync } from "node:fs";
import type { Stack } from "./apt.ts";
import { Child } from "./child.ts";
import { debianProgram } from "./programs.ts";
import { Qmp } from "./qmp.ts";
import { logTail } from "./streams.ts";
import { TempDir } from "./temp_dir.ts";
import { within } from "./wait.ts";

export interface Qemu extends AsyncDisposable {
  qmp: Qmp;
  /** The guest's ttyS1. */
  agentPort: Deno.Conn;
  /** What the guest has written to ttyS0. */
  kernelLog(): string;
  /** The last of the kernel's and QEMU's messages, to append to a failure message. */
  report(): string;
}

/**
 * Under TCG, QEMU 7.2 loses some of the guest's own writes in a migration if its memory is a multiple of 256 KiB. Any
 * other size takes a slower path through the dirty bitmap, which is right.
 */
const EXTRA_MEMORY_KIB: Record<Stack, number> = { stable: 8, sid: 0 };

/** Starts a machine that has shareable memory, two serial ports, no network, and whatever `args` add. */
export async function startQemu(stack: Stack, memoryMiB: number, args: readonly string[]): Promise<Qemu> {
  const { root, argv } = await debianProgram(stack, "qemu-system-x86_64");
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  using monitor = Deno.listen({ transport: "unix", path: dir.file("qmp") });
  using serial = Deno.listen({ transport: "unix", path: dir.file("agent") });
  const log = dir.file("kernel.log");
  const memory = `${1024 * memoryMiB + EXTRA_MEMORY_KIB[stack]}K`;
  const child = owned.use(
    new Child([
      ...argv,
      ...["-L", `${root}/usr/share/qemu`, "-L", `${root}/usr/share/seabios`],
      ...["-nodefaults", "-no-user-config", "-nic", "none", "-display", "none", "-no-reboot"],
      ...["-machine", "q35,accel=tcg,memory-backend=ram", "-m", memory],
      ...["-object", `memory-backend-memfd,id=ram,size=${memory},share=on`],
      ...["-serial", `file:${log}`, "-serial", `unix:${dir.file("agent")}`, "-qmp", `unix:${dir.file("qmp")}`],
      ...args,
    ], { name: "QEMU" }),
  );
  const kernelLog = () => existsSync(log) ? Deno.readTextFileSync(log) : "";
  const report = () => logTail("kernel log", kernelLog()) + child.report();

  async function accept(listener: Deno.Listener): Promise<Deno.Conn> {
    const socket = await within("QEMU to connect", Promise.race([listener.accept(), child.exited.then(() => null)]));
    if (!socket) throw new Error("it ended at once");
    return owned.use(socket);
  }

  try {
    const qmp = await Qmp.open(await accept(monitor));
    const agentPort = await accept(serial);
    const resources = owned.move();
    return {
      qmp,
      agentPort,
      kernelLog,
      report,
      async [Symbol.asyncDispose]() {
        await child.stop("SIGKILL");
        await resources.disposeAsync();
      },
    };
  } catch (error) {
    await child.stop("SIGKILL");
    throw new Error(`Cannot start QEMU: ${(error as Error).message}${report()}`);
  }
}
