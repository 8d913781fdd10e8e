import type { Channel, Incoming } from "./channel.ts";
import { ProtocolError, RefusedError, toError } from "./errors.ts";
import { Mutex } from "./mutex.ts";
import { VHOST_USER_NEED_REPLY, VHOST_USER_REPLY } from "./protocol/header.ts";
import { u64 } from "./protocol/payloads.ts";
import { nameOf, type PayloadOf, type ReplyOf, type RequestType } from "./protocol/requests.ts";

/**
 * The end of a channel that sends requests. Requests go out in the order of the calls, one at a time. A refusal leaves
 * the channel open. A timeout, a wrong reply or an unsolicited message closes it.
 */
export class Requester implements Disposable {
  /** Whether REPLY_ACK is negotiated. If so, every request asks for an ack. */
  acks = false;
  readonly #channel: Channel;
  readonly #timeoutMs: number | undefined;
  readonly #mutex = new Mutex();
  /** A receive is always pending, so that an idle requester notices when its peer hangs up. */
  #nextMessage: Promise<Incoming | Error>;
  #awaitingReply = false;
  readonly #closed = Promise.withResolvers<void>();

  constructor(channel: Channel, timeoutMs?: number) {
    this.#channel = channel;
    this.#timeoutMs = timeoutMs;
    this.#nextMessage = this.#receive();
  }

  /** Resolves once either side has closed the channel. */
  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  /** Sends a request from the table, and returns its reply. */
  async call<R extends RequestType>(type: R, value: PayloadOf<R>, fds?: readonly number[]): Promise<ReplyOf<R>> {
    if (!type.reply) {
      return await this.send(type.code, type.payload.encode(value), fds, type.alwaysAck) as ReplyOf<R>;
    }
    using reply = await this.ask(type.code, type.payload.encode(value), fds);
    if (reply.payload.length === 0 && type.refusal?.length === 0) throw this.refused(type.code);
    try {
      return type.reply.decode(reply.payload) as ReplyOf<R>;
    } catch (cause) {
      const name = nameOf(this.#channel.table, type.code);
      throw new ProtocolError(`Cannot read the reply to ${name}: ${toError(cause).message}`, { cause });
    }
  }

  /** Sends a request that has a reply of its own. The caller disposes of the reply. */
  ask(request: number, payload: Uint8Array, fds?: readonly number[]): Promise<Incoming> {
    return this.#inOrder(request, () => this.#roundTrip(request, 0, payload, fds));
  }

  /** Sends a request that has no reply of its own, and checks its ack if there is one. */
  send(request: number, payload: Uint8Array, fds?: readonly number[], alwaysAck = false): Promise<void> {
    if (!this.acks && !alwaysAck) return this.#inOrder(request, () => this.#channel.send(request, 0, payload, fds));
    return this.#inOrder(request, async () => {
      using ack = await this.#roundTrip(request, VHOST_USER_NEED_REPLY, payload, fds);
      if (u64.decode(ack.payload) !== 0n) throw this.refused(request);
    });
  }

  /**
   * Like {@link ask}, for postcopy's three-step exchange: `confirm` turns the reply into a confirmation, which is sent
   * before any other request.
   */
  askAndConfirm(
    request: number,
    payload: Uint8Array,
    fds: readonly number[],
    confirm: (reply: Uint8Array) => Uint8Array,
  ): Promise<void> {
    return this.#inOrder(request, async () => {
      using reply = await this.#roundTrip(request, 0, payload, fds);
      await this.#channel.send(request, 0, confirm(reply.payload));
    });
  }

  /** Waits for `answer`, which depends on the peer. After the timeout, this closes the channel and rejects. */
  async withTimeout<T>(request: number, answer: Promise<T>): Promise<T> {
    if (this.#timeoutMs === undefined) return await answer;
    const timeout = Promise.withResolvers<never>();
    const timer = setTimeout(() => {
      const name = nameOf(this.#channel.table, request);
      timeout.reject(
        new Deno.errors.TimedOut(`Cannot finish ${name}: there was no answer within ${this.#timeoutMs} ms`),
      );
      this[Symbol.dispose]();
    }, this.#timeoutMs);
    return await Promise.race([timeout.promise, answer]).finally(() => clearTimeout(timer));
  }

  #inOrder<T>(request: number, exchange: () => Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      const action = `Cannot finish ${nameOf(this.#channel.table, request)}`;
      if (this.#channel.closed) throw new ProtocolError(`${action}: the connection is closed`);
      try {
        return await this.withTimeout(request, exchange());
      } catch (cause) {
        if (cause instanceof RefusedError || cause instanceof Deno.errors.TimedOut) throw cause;
        this[Symbol.dispose]();
        throw new ProtocolError(`${action}: ${toError(cause).message}`, { cause });
      }
    });
  }

  async #roundTrip(request: number, flags: number, payload: Uint8Array, fds?: readonly number[]): Promise<Incoming> {
    this.#awaitingReply = true;
    await this.#channel.send(request, flags, payload, fds);
    const reply = await this.#nextMessage;
    if (reply instanceof Error) throw reply;
    this.#nextMessage = this.#receive();
    if (reply.request === request && reply.flags & VHOST_USER_REPLY) return reply;
    reply[Symbol.dispose]();
    throw new ProtocolError(`${nameOf(this.#channel.table, reply.request)} came in place of its reply`);
  }

  async #receive(): Promise<Incoming | Error> {
    const message = await this.#channel.receive().catch(toError) ?? new ProtocolError("the connection closed");
    const expected = this.#awaitingReply;
    this.#awaitingReply = false;
    if (expected && !(message instanceof Error)) return message;
    this[Symbol.dispose]();
    if (message instanceof Error) return message;
    message[Symbol.dispose]();
    return new ProtocolError("a reply came that nothing asked for");
  }

  /** The error to throw when the peer has refused `request`. */
  refused(request: number): RefusedError {
    return new RefusedError(`Cannot finish ${nameOf(this.#channel.table, request)}: the other side refused it`);
  }

  [Symbol.dispose](): void {
    this.#channel[Symbol.dispose]();
    this.#closed.resolve();
  }
}
