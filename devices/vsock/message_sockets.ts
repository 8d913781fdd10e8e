/** SOCK_SEQPACKET sockets of the host as endpoints. Each message is one send or receive. */
import { EPOLLHUP, EPOLLOUT, EPOLLRDHUP, pollNow } from "../../ffi/kernel/epoll.ts";
import * as S from "../../ffi/libc/socket.ts";
import { type ChainBatch, type Fd, Readiness, type ReceivedMessage, receiveMessage, SystemError } from "../../mod.ts";
import { checkMessageSize } from "./endpoint.ts";
import { MAX_BUFFER_SIZE } from "./limits.ts";
import { SEQ_EOM, SEQ_EOR } from "./packet.ts";
import { SocketEndpoint, type SocketSettings } from "./socket_endpoint.ts";

const NOTHING = new Uint8Array();

abstract class MessageSocket extends SocketEndpoint {
  /** What the guest has had no room for yet, of a message that has left the socket, and the flags at its end. */
  protected rest: Uint8Array = NOTHING;
  protected restBoundary = SEQ_EOM;

  get hasMore(): boolean {
    return this.rest.length > 0;
  }

  protected readRest(room: ChainBatch): number | undefined {
    const count = room.write(this.rest);
    this.rest = count < this.rest.length ? this.rest.subarray(count) : NOTHING;
    this.boundary = this.hasMore ? 0 : this.restBoundary;
    return count || undefined;
  }

  /** The length in the result is the message's own, however little of it fits. */
  protected receive(into: Uint8Array, flags = 0): ReceivedMessage | "reset" | undefined {
    try {
      const received = receiveMessage(this.fd, into, flags | S.MSG_TRUNC | S.MSG_DONTWAIT);
      for (const fd of received?.fds ?? []) fd.close();
      return received;
    } catch (error) {
      if (SystemError.is(error, "ECONNRESET", "ENOTCONN")) return "reset";
      throw error;
    }
  }
}

export class UnixMessageSocket extends MessageSocket {
  /** The size of the next message, as {@link readSize} found it. */
  #size: number | undefined;

  protected discardUnread(): void {
    this.rest = NOTHING;
    // A read of 0 bytes may be an empty message rather than the end.
    while (S.unreadBytes(this.fd) > 0) this.receive(NOTHING);
  }

  readSize(limit: number): number {
    if (this.hasMore) return this.rest.length;
    const next = this.receive(NOTHING, S.MSG_PEEK);
    // A reset is reported once, ahead of the messages that came before it.
    this.#size = next === "reset" ? undefined : next?.length;
    checkMessageSize(this.#size ?? 0, Math.min(limit, MAX_BUFFER_SIZE));
    return this.#size || 1;
  }

  read(room: ChainBatch): number | undefined {
    if (this.hasMore) return this.readRest(room);
    if (!this.#size) return this.#size === 0 ? this.#skipEmpty() : undefined;
    if (this.#size > room.length) {
      const bytes = new Uint8Array(this.#size);
      if (typeof this.receive(bytes) === "object") this.rest = bytes;
      return this.readRest(room);
    }
    try {
      this.boundary = SEQ_EOM;
      return room.receiveFrom(this.fd.raw);
    } catch (error) {
      if (SystemError.is(error, "ECONNRESET")) return undefined;
      throw error;
    }
  }

  /** An empty message reads just as the end does. vsock has no such messages, so it is dropped. */
  #skipEmpty(): 0 | undefined {
    const ended = pollNow(this.fd.raw, EPOLLRDHUP) & (EPOLLRDHUP | EPOLLHUP) && S.unreadBytes(this.fd) === 0;
    this.receive(NOTHING);
    return ended ? 0 : undefined;
  }
}

/** Deno has 32 threads for calls that block, and needs some for itself. */
const MAX_BLOCKING_SENDS = 16;
const MAX_BLOCKING_SENDS_PER_GUEST = 4;
/** AF_VSOCK is readable from a message's first byte, and gives nothing until its last. */
const PARTIAL_MESSAGE_RETRY_MS = 5;
/** The guest behind each send that is under way. */
const senders: SocketSettings[] = [];
/** The sockets that wait for one of those to end. */
const waitingToSend = new Set<() => void>();
/** Grows to the longest message that a guest can take. */
let inbox = NOTHING;

/**
 * A non-blocking send on AF_VSOCK that runs out of credit has sent part of its message, and does not say how much. So
 * each send here is a blocking one on another thread. Receiving goes through a copy, as Linux before 6.6 cannot peek.
 */
export class VsockMessageSocket extends MessageSocket {
  #sending: Promise<void> | undefined;
  /** What the last send returned, until the flow offers that message again. */
  #sent: number | undefined;
  readonly #guest: SocketSettings;
  #readTimer: ReturnType<typeof setTimeout> | undefined;
  #interest = 0;
  #ended = false;
  #closed = false;

  constructor(fd: Fd, settings: SocketSettings) {
    super(fd, settings);
    this.#guest = settings;
    fd.setNonblocking(false);
  }

  override want(interest: number): void {
    this.#interest = interest;
    const busy = this.#sending || waitingToSend.has(this.#resume);
    super.want(interest & ~(busy ? Readiness.WRITABLE : 0) & ~(this.#readTimer === undefined ? 0 : Readiness.READABLE));
  }

  readonly #resume = (): void => {
    waitingToSend.delete(this.#resume);
    if (!this.#closed) this.listener(Readiness.WRITABLE);
  };

  protected override send(data: ChainBatch | Uint8Array, boundary: number): number | undefined {
    if (this.#sent !== undefined) return this.#takeResult();
    // The flow offers a refused message again from its backlog.
    if (this.#sending || !(data instanceof Uint8Array)) return undefined;
    // With no credit at all, waiting for some spares a thread.
    if (!pollNow(this.fd.raw, EPOLLOUT)) return void this.#checkPeerReads();
    const own = senders.filter((guest) => guest === this.#guest).length;
    if (senders.length === MAX_BLOCKING_SENDS || own === MAX_BLOCKING_SENDS_PER_GUEST) {
      return void waitingToSend.add(this.#resume);
    }
    senders.push(this.#guest);
    this.#sending = S.sendBlocking(this.fd, data.slice(), boundary & SEQ_EOR ? S.MSG_EOR : 0).then((count) => {
      senders.splice(senders.indexOf(this.#guest), 1);
      this.#sending = undefined;
      this.#sent = count;
      for (const resume of [...waitingToSend, this.#resume]) resume();
    });
    this.want(this.#interest);
  }

  #takeResult(): number {
    const count = this.#sent!;
    this.#sent = undefined;
    if (count >= 0) return count;
    // The other thread's errno is out of reach.
    this.#checkPeerReads();
    throw new Error("the host's AF_VSOCK socket refused a message, which may be longer than its buffer");
  }

  /** Throws EPIPE if the peer has stopped reading, which poll() does not show. */
  #checkPeerReads(): void {
    S.send(this.fd, NOTHING, S.MSG_DONTWAIT);
  }

  /** AF_VSOCK gives nothing more after a shutdown. */
  protected discardUnread(): void {
    this.rest = NOTHING;
  }

  readSize(limit: number): number {
    if (this.hasMore) return this.rest.length;
    limit = Math.min(limit, MAX_BUFFER_SIZE);
    if (inbox.length < limit) inbox = new Uint8Array(limit);
    const message = this.receive(inbox);
    this.#ended = message === "reset" || message?.length === 0;
    if (message === undefined) {
      this.#readTimer ??= setTimeout(() => {
        this.#readTimer = undefined;
        this.want(this.#interest);
      }, PARTIAL_MESSAGE_RETRY_MS);
    }
    if (typeof message !== "object") return 1;
    checkMessageSize(message.length, limit);
    this.rest = inbox.slice(0, message.length);
    this.restBoundary = SEQ_EOM | (message.flags & S.MSG_EOR ? SEQ_EOR : 0);
    return message.length || 1;
  }

  read(room: ChainBatch): number | undefined {
    return this.#ended ? 0 : this.readRest(room);
  }

  override close(): void {
    this.#closed = true;
    clearTimeout(this.#readTimer);
    waitingToSend.delete(this.#resume);
    if (!this.#sending) return super.close();
    // This ends the send. Until it has, the fd's number must not be used for anything else.
    super.want(0);
    S.shutdown(this.fd, S.SHUT_RDWR);
    this.#sending.then(() => super.close());
  }
}
