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

/** Says what was being done when `cause` was thrown, and keeps the class of a peer's fault. */
export function inContext(action: string, cause: unknown): Error {
  const error = toError(cause);
  const Class = error instanceof GuestError ? GuestError : error instanceof ProtocolError ? ProtocolError : Error;
  return new Class(`${action}: ${error.message}`, { cause });
}

/** Runs a user's callback so that neither a throw nor a rejection escapes. */
export function guard(callback: () => unknown, onError: (error: Error) => void): void {
  try {
    const result = callback();
    if (result instanceof Promise) result.catch((error) => onError(toError(error)));
  } catch (error) {
    onError(toError(error));
  }
}
