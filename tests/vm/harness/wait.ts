/** Bounded waiting. The limits only end a hung test: they are far above what a loaded machine needs. */
import * as wait from "../../support/wait.ts";

export const DEFAULT_TIMEOUT_MS = 90_000;
const POLL_INTERVAL_MS = 20;

/** Settles as `promise` does, or rejects when the time is up. `what` completes "Timed out waiting for". */
export function within<T>(what: string, promise: Promise<T>, timeoutMs = DEFAULT_TIMEOUT_MS): Promise<T> {
  return wait.within(promise, timeoutMs, what);
}

/** Polls `condition` until it holds. */
export async function until(
  what: string,
  condition: () => boolean | Promise<boolean>,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<void> {
  await wait.until(condition, timeoutMs, { what, intervalMs: POLL_INTERVAL_MS });
}

/** Lets `promise` be awaited later, or never, without its rejection counting as unhandled in the meantime. */
export function awaitedLater<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}
