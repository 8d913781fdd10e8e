/** Bounded waiting. The limits only end a hung test: they are far above what a loaded machine needs. */
import { setTimeout as sleep } from "node:timers/promises";

export const DEFAULT_TIMEOUT_MS = 90_000;
const POLL_INTERVAL_MS = 20;

/** Settles as `promise` does, or rejects when the time is up. `what` completes "Timed out waiting for". */
export async function within<T>(what: string, promise: Promise<T>, timeoutMs = DEFAULT_TIMEOUT_MS): Promise<T> {
  const expired = Promise.withResolvers<never>();
  const timer = setTimeout(() => expired.reject(timedOut(what, timeoutMs)), timeoutMs);
  try {
    return await Promise.race([promise, expired.promise]);
  } finally {
    clearTimeout(timer);
  }
}

/** Polls `condition` until it holds. */
export async function until(
  what: string,
  condition: () => boolean | Promise<boolean>,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  while (!await condition()) {
    if (performance.now() > deadline) throw timedOut(what, timeoutMs);
    await sleep(POLL_INTERVAL_MS);
  }
}

/** Lets `promise` be awaited later, or never, without its rejection counting as unhandled in the meantime. */
export function awaitedLater<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}

function timedOut(what: string, timeoutMs: number): Error {
  return new Error(`Timed out after ${timeoutMs / 1000} s waiting for ${what}`);
}
