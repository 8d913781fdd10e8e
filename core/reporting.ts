/** How errors reach a program. A library does not print, with one exception: the program's own bug is never swallowed. */
import { GuestError, isThrownByProgram, markAsThrownByProgram, ProtocolError, toError } from "./errors.ts";

/** A guest may be able to trigger a bug over and over, so each is printed once, and only this many different ones. */
const MAX_PRINTED_BUGS = 20;

/**
 * Turns the `onError` option of a device into a function that takes whatever was thrown, and never throws itself.
 * Without `onError`, what the program's own handlers and callbacks throw goes to standard error, and nothing else does.
 */
export function errorReporter(onError: ((error: Error) => void) | undefined): (thrown: unknown) => void {
  // An error handler that throws is the program's own bug, and there is nobody left to tell.
  if (onError) return guarded((thrown) => onError(toError(thrown)), reportError);
  const printed = new Set<string>();
  return (thrown) => {
    const error = toError(thrown);
    if (!isBug(error) || printed.has(error.message) || printed.size === MAX_PRINTED_BUGS) return;
    printed.add(error.message);
    console.error(error);
  };
}

/** A hook refuses a request by throwing, so there only the classes that JavaScript uses for a slip count as a bug. */
function isBug(error: unknown): boolean {
  if (!(error instanceof Error) || error instanceof GuestError) return false;
  if (error instanceof TypeError || error instanceof ReferenceError) return true;
  return (isThrownByProgram(error) && !(error instanceof ProtocolError)) || isBug(error.cause);
}

/** A program's callback as a function whose throw goes to `report`. So does its rejection, which would end the process. */
export function guarded<Args extends unknown[]>(
  callback: (...args: Args) => unknown,
  report: (error: Error) => void,
): (...args: Args) => void {
  const fail = (thrown: unknown) => report(markAsThrownByProgram(thrown));
  return (...args) => {
    try {
      const result = callback(...args);
      if (result instanceof Promise) result.catch(fail);
    } catch (thrown) {
      fail(thrown);
    }
  };
}

/** Calls a program's callback once, as {@link guarded} does. */
export function guard(callback: () => unknown, report: (error: Error) => void): void {
  guarded(callback, report)();
}
