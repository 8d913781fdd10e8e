import { libc } from "./libc.ts";

const SIGUSR1 = 10;
const SIG_IGN = 1n;
/** The size of `struct sigaction`, which begins with the handler. */
const SIGACTION_WORDS = 19;

let refCount = 0;
const previous = new BigUint64Array(SIGACTION_WORDS);

/**
 * Makes the process ignore SIGUSR1, on which Deno opens its debugger to every local user. The previous handler is
 * restored when every object that this function returned has been disposed of.
 */
export function ignoreInspectorSignal(): Disposable {
  if (refCount++ === 0) {
    // Deno installs its handler for a signal once, on first use. Adding a listener makes it do so now, so that it
    // cannot overwrite SIG_IGN later.
    const listener = () => {};
    Deno.addSignalListener("SIGUSR1", listener);
    libc().sigaction(SIGUSR1, new BigUint64Array(SIGACTION_WORDS).fill(SIG_IGN, 0, 1), previous);
    Deno.removeSignalListener("SIGUSR1", listener);
  }
  const stack = new DisposableStack();
  stack.defer(() => {
    // A Worker cannot know whether another thread is still serving.
    if (--refCount === 0 && !("WorkerGlobalScope" in globalThis)) libc().sigaction(SIGUSR1, previous, null);
  });
  return stack;
}
