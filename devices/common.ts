/** Small things that every device's entry point needs. */
import { GuestError, type Server } from "../mod.ts";

/** Passes on an option's value, or throws. */
export function checkRange(what: string, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new RangeError(`Cannot use ${what} ${value}: it must be a whole number from ${least} to ${most}`);
}

/** A user's `onError` as a function that never throws into the device. If it does throw, that is an uncaught error. */
export function shield(onError: ((error: Error) => void) | undefined): (error: unknown) => void {
  return (error) => {
    try {
      onError?.(error instanceof Error ? error : new Error(Deno.inspect(error), { cause: error }));
    } catch (thrown) {
      reportError(thrown);
    }
  };
}

/** A user's callback as a function whose throw goes to `report`. So does its rejection, which would end the process. */
export function guarded<A extends unknown[]>(
  callback: (...args: A) => unknown,
  report: (error: unknown) => void,
): (...args: A) => void {
  return (...args) => {
    try {
      const result = callback(...args);
      if (result instanceof Promise) result.catch(report);
    } catch (error) {
      report(error);
    }
  };
}

/** Says what was being done when `cause` was thrown, and whether that was the guest's fault. */
export function failureTo(action: string, cause: unknown): Error {
  return new (cause instanceof GuestError ? GuestError : Error)(`Cannot ${action}: ${(cause as Error).message}`, {
    cause,
  });
}

/** A server that also disposes of `resources` when it ends. */
export function closingAfter(server: Server, resources: Disposable): Server {
  const finished = server.finished.then(() => resources[Symbol.dispose]());
  const shutdown = () => server.shutdown().then(() => finished);
  return { finished, shutdown, [Symbol.asyncDispose]: shutdown };
}
