/** Registers tests for a stack. Sid changes daily and is at times not installable, so its tests can be skipped. */
import { FetchError, type Stack } from "./apt.ts";
import { guestKernel } from "./kernel.ts";
import { debianProgram } from "./programs.ts";

export const STACKS: readonly Stack[] = ["stable", "sid"];

/**
 * Registers a test that boots `stack`. For sid it first fetches QEMU, the kernel and whatever `fetchMore` does, and if
 * the mirror cannot supply them the test is ignored, with the reason in its name. Stable is fetched on first use, and
 * a failure there fails the test.
 */
export async function testOn(
  stack: Stack,
  name: string,
  fn: (t: Deno.TestContext) => Promise<void>,
  fetchMore?: () => Promise<unknown>,
): Promise<void> {
  const reason = stack === "sid" ? await whyUnavailable(() => fetchStack(stack).then(fetchMore)) : undefined;
  testUnless(reason, `${name} [${stack}]`, fn);
}

/** Registers a test, or ignores it with `reason` in its name. */
export function testUnless(reason: string | undefined, name: string, fn: (t: Deno.TestContext) => Promise<void>): void {
  Deno.test({ ...skippable(name, reason), fn });
}

/** Runs a step, or ignores it with `reason` in its name. */
export async function stepUnless(
  reason: string | undefined,
  t: Deno.TestContext,
  name: string,
  fn: () => Promise<void>,
): Promise<void> {
  await t.step({ ...skippable(name, reason), fn });
}

/** Fetches the QEMU and the kernel of `stack`, unless they are in the cache. */
export async function fetchStack(stack: Stack): Promise<void> {
  await debianProgram(stack, "qemu-system-x86_64");
  await guestKernel(stack);
}

/** Runs `fetch`, and returns the reason if the mirror cannot supply what it asks for. Other errors are thrown. */
export async function whyUnavailable(fetch: () => Promise<unknown>): Promise<string | undefined> {
  try {
    await fetch();
  } catch (error) {
    if (error instanceof FetchError) return error.message;
    throw error;
  }
}

function skippable(name: string, reason: string | undefined): { name: string; ignore: boolean } {
  return reason === undefined ? { name, ignore: false } : { name: `${name} (skipped: ${reason})`, ignore: true };
}
