/** What a process has used, from /proc. */

/** USER_HZ, which is 100 on every Linux. */
const MS_PER_TICK = 10;

export function cpuMs(pid: number): number {
  const fields = Deno.readTextFileSync(`/proc/${pid}/stat`).split(") ").at(-1)!.split(" ");
  return (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK;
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
