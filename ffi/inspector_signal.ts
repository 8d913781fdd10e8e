import { libc } from "./libc.ts";

const SIGUSR1 = 10;
const SIG_IGN = 1n;

/** Has the process ignore SIGUSR1, on which Deno opens its debugger to every local user. */
export function ignoreInspectorSignal(): void {
  // Deno installs its handler for a signal only once. Left alone, it would do that later, over ours.
  Deno.addSignalListener("SIGUSR1", () => {});
  libc().signal(SIGUSR1, SIG_IGN);
}
