/** What a process has used. */

const { clock_gettime } =
  Deno.dlopen("libc.so.6", { clock_gettime: { parameters: ["i32", "buffer"], result: "i32" } }).symbols;

/** By the process's own clock, which counts nanoseconds where /proc has ticks of 10 ms. */
export function cpuMs(pid: number): number {
  const time = new BigInt64Array(2);
  if (clock_gettime(~pid << 3 | 2, time) !== 0) throw new Error(`Process ${pid} has ended`);
  return Number(time[0]) * 1000 + Number(time[1]) / 1e6;
}

/** Resident memory, without the guest's pages. */
export function residentMiB(pid: number): number {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  const kiB = (name: string) => Number(new RegExp(`^${name}:\\s+(\\d+)`, "m").exec(status)![1]);
  return (kiB("VmRSS") - kiB("RssShmem")) / 1024;
}

export function describeMachine(): string {
  const model = /^model name\s*: (.*)/m.exec(Deno.readTextFileSync("/proc/cpuinfo"))?.[1] ?? Deno.build.arch;
  return `${navigator.hardwareConcurrency} cores of ${model}, Linux ${Deno.osRelease()}, Deno ${Deno.version.deno}`;
}
