/** The guest's driver broke a rule of virtio. This ends its request or stops its queue, and nothing else. */
export class GuestError extends Error {
  /** Always `"GuestError"`. */
  override readonly name: string = "GuestError";
}

/** The other end of a vhost-user socket broke a rule of the protocol, refused a request, or has gone. */
export class ProtocolError extends Error {
  /** Always `"ProtocolError"`. */
  override readonly name: string = "ProtocolError";
}

/** The other end answered a request with "no". Unlike after another {@link ProtocolError}, the connection lives on. */
export class RefusedError extends ProtocolError {
  /** Always `"RefusedError"`. */
  override readonly name: string = "RefusedError";
}

/** Whatever was thrown, as an `Error`. */
export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(Deno.inspect(thrown), { cause: thrown });
}

export function hex(value: number | bigint): string {
  return `0x${value.toString(16)}`;
}

/**
 * An error that says what was being done when `cause` was thrown. A `GuestError` or `ProtocolError` stays one.
 *
 * @param action The start of the message, such as `"Cannot create a session"`.
 */
export function inContext(action: string, cause: unknown): Error {
  const error = toError(cause);
  const Class = error instanceof GuestError ? GuestError : error instanceof ProtocolError ? ProtocolError : Error;
  return new Class(`${action}: ${error.message}`, { cause });
}

const thrownByProgram = new WeakSet<Error>();

/** Notes that a handler or callback of the program threw this, as opposed to the library. */
export function markAsThrownByProgram(thrown: unknown): Error {
  const error = toError(thrown);
  thrownByProgram.add(error);
  return error;
}

export function isThrownByProgram(error: Error): boolean {
  return thrownByProgram.has(error);
}
