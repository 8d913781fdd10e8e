import type { ChainBatch } from "../../mod.ts";
import type { FlowAddress } from "./flow.ts";

/** The result of a write to a host side that will never read again. */
export const BROKEN = -1;

/** The host's end of a connection: a socket, or a pair of streams. A method throws if the connection is lost. */
export interface Endpoint {
  /** The endpoint calls this with `Readiness` bits, but never from inside one of the methods below. */
  listener: (ready: number) => void;
  /** The flags at the end of what the last `read` gave, or 0 if no message ended there. */
  readonly boundary: number;
  /** Sets the `Readiness` bits for which `listener` is to be called. */
  want(interest: number): void;
  /** Asks the endpoint to signal `READABLE` only when new data arrives. Returns whether it will. */
  becomeEdgeTriggered?(): boolean;
  /** Called when the guest has accepted a connection that the host asked for. It does not throw. */
  accepted(): void;
  /** Takes what it can of a stream, and all or none of a message. Returns the count of bytes, or {@link BROKEN}. */
  write(data: ChainBatch | Uint8Array, boundary: number): number;
  /** How much room the next `read` should get. It throws for a message longer than `limit`. */
  readSize(limit: number): number;
  /** Returns the count of bytes, 0 at the end, or `undefined` if there are none yet. */
  read(room: ChainBatch): number | undefined;
  /** Whether `read` has more to give, for which no `Readiness` will come. */
  readonly hasMore: boolean;
  /** Whether the host is known to have finished sending. Unlike a `read` of 0, this needs no credit and no buffer. */
  readonly ended: boolean;
  /** Called when the guest will send no more. The host then reads the end of the data. */
  endWrites(): void;
  /** Called when the guest will receive no more. The host's writes then fail. */
  endReads(): void;
  close(): void;
}

/**
 * Connects to the host for a guest. It calls `done` once, now or later, unless the result is disposed of first.
 * It passes `undefined` if the host refuses.
 */
export type Dialer = (address: FlowAddress, done: (endpoint: Endpoint | undefined) => void) => Disposable | void;

export function checkMessageSize(size: number, limit: number): void {
  if (size > limit) throw new RangeError(`a message of ${size} bytes is longer than the guest's buffer of ${limit}`);
}
