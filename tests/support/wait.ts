const TIMEOUT_MS = 10_000;

export interface Polling {
  /** Completes "Timed out waiting for". By default it is the condition's source. */
  what?: string;
  /** By default the first tries come at once, and the later ones each millisecond. */
  intervalMs?: number;
}

/** Polls `condition` and returns its first truthy result. */
export async function until<T>(
  condition: () => T | Promise<T>,
  timeoutMs = TIMEOUT_MS,
  { what = `${condition}`, intervalMs }: Polling = {},
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (let tries = 0;; tries++) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw timedOut(what, timeoutMs);
    const delayMs = intervalMs ?? (tries < 50 ? 0 : 1);
    await new Promise((resolve) => delayMs === 0 ? setImmediate(resolve) : setTimeout(resolve, delayMs));
  }
}

/** Settles as `promise` does, unless that takes too long. */
export async function within<T>(promise: Promise<T>, timeoutMs = TIMEOUT_MS, what = "a promise"): Promise<T> {
  const late = Promise.withResolvers<never>();
  const error = timedOut(what, timeoutMs);
  const timer = setTimeout(() => late.reject(error), timeoutMs);
  return await Promise.race([promise, late.promise]).finally(() => clearTimeout(timer));
}

function timedOut(what: string, timeoutMs: number): Error {
  return new Error(`Timed out after ${timeoutMs / 1000} s waiting for ${what}`);
}

/** Gives this process's reactor time for all that it has to do, before a test asserts that nothing happened. */
export async function turns(count = 4): Promise<void> {
  while (count-- > 0) await new Promise((resolve) => setTimeout(resolve, 0));
}
