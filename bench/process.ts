/** What a process has used, from /proc. */

/** All its threads together. The scheduler counts in nanoseconds, where `stat` has only ticks of 10 ms. */
export function cpuMs(pid: number): number {
  let total = 0;
  for (const { name } of Deno.readDirSync(`/proc/${pid}/task`)) {
    try {
      total += parseInt(Deno.readTextFileSync(`/proc/${pid}/task/${name}/schedstat`)) / 1e6;
    } catch {
      // The thread has just ended.
    }
  }
  return total;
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
