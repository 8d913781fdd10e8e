const TIMEOUT_MS = 60_000;

/** `Deno.test` with a deadline. With `skipBecause`, the test is skipped and its name says why. */
export function test(name: string, fn: () => void | Promise<void>, skipBecause?: string): void {
  Deno.test({
    name: skipBecause ? `${name} (skipped: ${skipBecause})` : name,
    ignore: skipBecause !== undefined,
    timeout: TIMEOUT_MS,
    fn,
  });
}
