/** SOCK_SEQPACKET sockets of the host as endpoints. Each message is one send or receive. */
import { EPOLLHUP, EPOLLOUT, EPOLLRDHUP, pollNow } from "../../ffi/kernel/epoll.ts";
import * as S from "../../ffi/libc/socket.ts";
import { type ChainBatch, type Fd, Readiness, type ReceivedMessage, receiveMessage, SystemError } from "../../mod.ts";
import { acquireBuffer, EMPTY, releaseBuffer } from "./buffers.ts";
import { checkMessageSize } from "./endpoint.ts";
import { MAX_BUFFER_SIZE } from "./limits.ts";
import { SEQ_EOM, SEQ_EOR } from "./packet.ts";
import { SocketEndpoint, type SocketSettings } from "./socket_endpoint.ts";

abstract class MessageSocket extends SocketEndpoint {
  /** The undelivered part of a message that has been read from the socket, and the flags at its end. */
  protected rest: Uint8Array = EMPTY;
  protected restBoundary = SEQ_EOM;
  /** The buffer of which `rest` is a view. */
  #buffer = EMPTY;

  get hasMore(): boolean {
    return this.rest.length > 0;
  }

  /** Makes `rest` room for a message of `size` bytes, and returns it. */
  protected allocateRest(size: number): Uint8Array {
    this.#buffer = acquireBuffer(size);
    return this.rest = this.#buffer.subarray(0, size);
  }

  protected discardRest(): void {
    releaseBuffer(this.#buffer);
    this.rest = this.#buffer = EMPTY;
  }

  override close(): void {
    this.discardRest();
    super.close();
  }

  protected readRest(room: ChainBatch): number | undefined {
    const count = room.write(this.rest);
    if (count < this.rest.length) this.rest = this.rest.subarray(count);
    else this.discardRest();
    this.boundary = this.hasMore ? 0 : this.restBoundary;
    return count || undefined;
  }

  /** The result has the message's full length, even if `into` is shorter. */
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
    this.discardRest();
    // A read of 0 bytes may be an empty message rather than the end.
    while (S.unreadBytes(this.fd) > 0) this.receive(EMPTY);
  }

  readSize(limit: number): number {
    if (this.hasMore) return this.rest.length;
    const next = this.receive(EMPTY, S.MSG_PEEK);
    // Linux reports a reset once, and the messages that arrived before it can still be read afterwards.
    this.#size = next === "reset" ? undefined : next?.length;
    checkMessageSize(this.#size ?? 0, Math.min(limit, MAX_BUFFER_SIZE));
    return this.#size || 1;
  }

  read(room: ChainBatch): number | undefined {
    if (this.hasMore) return this.readRest(room);
    if (!this.#size) return this.#size === 0 ? this.#skipEmpty() : undefined;
    if (this.#size > room.length) {
      if (typeof this.receive(this.allocateRest(this.#size)) !== "object") this.discardRest();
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

  /** A read of 0 bytes is either the end or an empty message. vsock has no empty messages, so such a one is dropped. */
  #skipEmpty(): 0 | undefined {
    const ended = pollNow(this.fd.raw, EPOLLRDHUP) & (EPOLLRDHUP | EPOLLHUP) && S.unreadBytes(this.fd) === 0;
    this.receive(EMPTY);
    return ended ? 0 : undefined;
  }
}

/** Deno has 32 threads for calls that block, and needs some for itself. */
const MAX_BLOCKING_SENDS = 16;
const MAX_BLOCKING_SENDS_PER_GUEST = 4;
/** AF_VSOCK is readable from a message's first byte, and gives nothing until its last. */
const PARTIAL_MESSAGE_RETRY_MS = 5;
/** One entry for each blocking send that is under way. Each guest has its own settings, so they identify it. */
const senders: SocketSettings[] = [];
/** The callbacks of the sockets that wait for one of those sends to end. */
const waitingToSend = new Set<() => void>();
/** Every message is received into this buffer, which grows to the longest message that a guest can take. */
let receiveBuffer = EMPTY;

/**
 * A message's way to the host. The socket is `idle` until the flow offers one, and `waiting` if no thread is free for it.
 * It is then `sending` on another thread, and `sent` until the flow offers the same message again and gets the result.
 */
type SendState =
  | { readonly name: "idle" | "waiting" }
  | { readonly name: "sending"; readonly done: Promise<void> }
  | { readonly name: "sent"; readonly count: number };

const IDLE: SendState = { name: "idle" };
const WAITING: SendState = { name: "waiting" };

/**
 * A non-blocking send on AF_VSOCK that runs out of credit has sent part of its message, and does not say how much. So
 * each send here is a blocking one on another thread. Receiving goes through a copy, as Linux before 6.6 cannot peek.
 */
export class VsockMessageSocket extends MessageSocket {
  #sendState = IDLE;
  readonly #guest: SocketSettings;
  /** While this runs, the socket has only a part of a message and is not watched for input. */
  #readTimer: ReturnType<typeof setTimeout> | undefined;
  #interest = 0;
  /** The last receive found the end of the connection. */
  #atEnd = false;

  constructor(fd: Fd, settings: SocketSettings) {
    super(fd, settings);
    this.#guest = settings;
    fd.setNonblocking(false);
  }

  override want(interest: number): void {
    this.#interest = interest;
    const busy = this.#sendState.name === "sending" || this.#sendState === WAITING;
    super.want(interest & ~(busy ? Readiness.WRITABLE : 0) & ~(this.#readTimer === undefined ? 0 : Readiness.READABLE));
  }

  readonly #resume = (): void => {
    waitingToSend.delete(this.#resume);
    if (this.#sendState === WAITING) this.#sendState = IDLE;
    this.listener(Readiness.WRITABLE);
  };

  protected override send(data: ChainBatch | Uint8Array, boundary: number): number | undefined {
    if (this.#sendState.name === "sent") return this.#takeResult(this.#sendState.count);
    // Another thread must not use guest memory. The flow copies a refused message and offers it again.
    if (this.#sendState.name === "sending" || !(data instanceof Uint8Array)) return undefined;
    // A socket with no credit at all would only block a thread, so wait until it is writable.
    if (!pollNow(this.fd.raw, EPOLLOUT)) return void this.#checkPeerReads();
    const own = senders.filter((guest) => guest === this.#guest).length;
    if (senders.length === MAX_BLOCKING_SENDS || own === MAX_BLOCKING_SENDS_PER_GUEST) {
      this.#sendState = WAITING;
      return void waitingToSend.add(this.#resume);
    }
    senders.push(this.#guest);
    const copy = acquireBuffer(data.length);
    copy.set(data);
    const flags = boundary & SEQ_EOR ? S.MSG_EOR : 0;
    const done = S.sendBlocking(this.fd, copy.subarray(0, data.length), flags).then((count) => {
      releaseBuffer(copy);
      senders.splice(senders.indexOf(this.#guest), 1);
      this.#sendState = { name: "sent", count };
      for (const resume of [...waitingToSend, this.#resume]) resume();
    });
    this.#sendState = { name: "sending", done };
    this.want(this.#interest);
  }

  #takeResult(count: number): number {
    this.#sendState = IDLE;
    if (count >= 0) return count;
    // The send failed, but its errno belongs to the other thread.
    this.#checkPeerReads();
    throw new Error("the host's AF_VSOCK socket refused a message, which may be longer than its buffer");
  }

  /** Throws EPIPE if the peer has stopped reading, which poll() does not show. */
  #checkPeerReads(): void {
    S.send(this.fd, EMPTY, S.MSG_DONTWAIT);
  }

  /** AF_VSOCK gives nothing more after a shutdown. */
  protected discardUnread(): void {
    this.discardRest();
  }

  readSize(limit: number): number {
    if (this.hasMore) return this.rest.length;
    limit = Math.min(limit, MAX_BUFFER_SIZE);
    if (receiveBuffer.length < limit) {
      releaseBuffer(receiveBuffer);
      receiveBuffer = acquireBuffer(limit);
    }
    const message = this.receive(receiveBuffer);
    this.#atEnd = message === "reset" || message?.length === 0;
    if (message === undefined) {
      this.#readTimer ??= setTimeout(() => {
        this.#readTimer = undefined;
        this.want(this.#interest);
      }, PARTIAL_MESSAGE_RETRY_MS);
    }
    if (typeof message !== "object") return 1;
    checkMessageSize(message.length, limit);
    this.allocateRest(message.length).set(receiveBuffer.subarray(0, message.length));
    this.restBoundary = SEQ_EOM | (message.flags & S.MSG_EOR ? SEQ_EOR : 0);
    return message.length || 1;
  }

  read(room: ChainBatch): number | undefined {
    return this.#atEnd ? 0 : this.readRest(room);
  }

  override close(): void {
    this.listener = () => {};
    clearTimeout(this.#readTimer);
    waitingToSend.delete(this.#resume);
    if (this.#sendState.name !== "sending") return super.close();
    // The shutdown ends the send. The fd stays open until then, so that its number is not reused under the other thread.
    super.want(0);
    S.shutdown(this.fd, S.SHUT_RDWR);
    this.#sendState.done.then(() => super.close());
  }
}
