const TIMEOUT_MS = 10_000;

/** Polls `condition` and returns its first truthy result. */
export async function until<T>(condition: () => T | Promise<T>, timeoutMs = TIMEOUT_MS): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (let tries = 0; performance.now() < deadline; tries++) {
    const result = await condition();
    if (result) return result;
    await new Promise((resolve) => tries < 50 ? setImmediate(resolve) : setTimeout(resolve, 1));
  }
  throw new Error(`Still false after ${timeoutMs} ms: ${condition}`);
}

/** Settles as `promise` does, unless that takes too long. */
export async function within<T>(promise: Promise<T>, timeoutMs = TIMEOUT_MS): Promise<T> {
  const late = Promise.withResolvers<never>();
  const error = new Error(`Still waiting after ${timeoutMs} ms`);
  const timer = setTimeout(() => late.reject(error), timeoutMs);
  return await Promise.race([promise, late.promise]).finally(() => clearTimeout(timer));
}

/** Gives this process's reactor time for all that it has to do, before a test asserts that nothing happened. */
export async function turns(count = 4): Promise<void> {
  while (count-- > 0) await new Promise((resolve) => setTimeout(resolve, 0));
}
