/** How long the last output waits for a reader when its connection or the program ends. */
const LINGER_MS = 1000;

/** Resolves when `output` has been written, or has had its time. */
export async function linger(output: Promise<void> | undefined): Promise<void> {
  const late = Promise.withResolvers<void>();
  const timer = setTimeout(late.resolve, LINGER_MS);
  await Promise.race([output, late.promise]);
  clearTimeout(timer);
}
