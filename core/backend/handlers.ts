/** What a part of a session provides to have requests handled. */
import type { Fd } from "../../ffi/libc/fd.ts";
import type { Incoming } from "../channel.ts";
import { ProtocolError } from "../errors.ts";
import type { PayloadOf, ReplyOf, RequestName, REQUESTS } from "../protocol/requests.ts";

/** A reply that the table of requests does not describe, or that carries fds. */
export class Reply {
  constructor(readonly payload: Uint8Array, readonly fds: readonly number[] = []) {}
}

/** A well-formed request that is not granted. The front end is told so, and is hung up on only if it cannot be told. */
export class Refusal extends ProtocolError {}

type Result<N extends RequestName> = ReplyOf<typeof REQUESTS[N]> | Reply;

/** By the name of the request. Each gets the decoded payload, and returns the reply if the request has one. */
export type Handlers = {
  readonly [N in RequestName]?: (
    value: PayloadOf<typeof REQUESTS[N]>,
    message: Incoming,
  ) => Result<N> | Promise<Result<N>>;
};

/** Takes the message's one fd if it says that it has one, and else checks that it has none. */
export function optionalFd(message: Incoming, hasFd: boolean): Fd | undefined {
  message.expectFds(hasFd ? 1 : 0);
  return message.fds.pop();
}
