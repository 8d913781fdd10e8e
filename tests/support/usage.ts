/** What a process uses, from /proc. */
import { until } from "./wait.ts";

const TICKS_PER_SECOND = 100;

/** Without guests' memory, which is theirs however much of it a back end has touched. */
export function residentMib(pid: number | "self" = "self"): number {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  const kib = (field: string) => Number(new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(status)?.[1] ?? 0);
  return (kib("VmRSS") - kib("RssShmem")) / 1024;
}

export function cpuSeconds(pid: number): number {
  const [user, system] = Deno.readTextFileSync(`/proc/${pid}/stat`).split(") ").at(-1)!.split(" ").slice(11);
  return (Number(user) + Number(system)) / TICKS_PER_SECOND;
}

/** Throws if a process takes a good part of a core over a while. */
export async function assertResting(pid: number): Promise<void> {
  const before = cpuSeconds(pid);
  await new Promise((resolve) => setTimeout(resolve, 300));
  const used = cpuSeconds(pid) - before;
  if (used > 0.1) throw new Error(`The process used ${used.toFixed(2)} s of CPU in 0.3 s`);
}

/** How often the main thread has been put on a CPU, and for how many ticks. Polling raises one, and spinning the other. */
function activity(pid: number): string {
  const read = (name: string) => Deno.readTextFileSync(`/proc/${pid}/task/${pid}/${name}`);
  return [read("status").match(/ctxt_switches:\s+\d+/g), read("stat").split(") ")[1].split(" ").slice(11, 13)].join();
}

/** Absence of work shows only over some time. A process that spins or polls never gets through one such period. */
export async function untilAsleep(pid: number, timeoutMs?: number): Promise<void> {
  await until(async () => {
    const before = activity(pid);
    await new Promise((resolve) => setTimeout(resolve, 300));
    return activity(pid) === before;
  }, timeoutMs);
}

export const RLIMIT_FSIZE = 1;
export const RLIMIT_NOFILE = 7;

/** Lowers a soft limit of a running process, until the result is disposed of. */
export function lowerLimit(pid: number, resource: number, value: number): Disposable {
  const library = Deno.dlopen("libc.so.6", {
    prlimit: { parameters: ["i32", "i32", "buffer", "buffer"], result: "i32" },
  });
  const { prlimit } = library.symbols;
  const old = new BigUint64Array(2);
  if (prlimit(pid, resource, null, old) || prlimit(pid, resource, old.with(0, BigInt(value)), null)) {
    throw new Error(`Cannot set limit ${resource} of process ${pid}`);
  }
  return { [Symbol.dispose]: () => (prlimit(pid, resource, old, null), library.close()) };
}
