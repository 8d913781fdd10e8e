import { libc } from "./libc.ts";

const SIGUSR1 = 10;
const SIG_IGN = 1n;
/** The size of `struct sigaction`, which begins with the handler. */
const SIGACTION_WORDS = 19;

let holders = 0;
const previous = new BigUint64Array(SIGACTION_WORDS);

/** Has the process ignore SIGUSR1, on which Deno opens its debugger to every local user, until all results are disposed of. */
export function ignoreInspectorSignal(): Disposable {
  if (holders++ === 0) {
    // Deno installs its handler for a signal only once. Left alone, it would do that later, over our setting.
    const listener = () => {};
    Deno.addSignalListener("SIGUSR1", listener);
    libc().sigaction(SIGUSR1, new BigUint64Array(SIGACTION_WORDS).fill(SIG_IGN, 0, 1), previous);
    Deno.removeSignalListener("SIGUSR1", listener);
  }
  const stack = new DisposableStack();
  stack.defer(() => {
    // A Worker cannot know whether another thread is still serving.
    if (--holders === 0 && !("WorkerGlobalScope" in globalThis)) libc().sigaction(SIGUSR1, previous, null);
  });
  return stack;
}
