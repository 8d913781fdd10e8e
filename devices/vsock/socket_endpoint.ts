/** Host sockets as endpoints. */
import { EPOLLHUP, EPOLLOUT, EPOLLRDHUP, pollNow } from "../../ffi/epoll.ts";
import { Errno, hasErrno } from "../../ffi/errno.ts";
import type { Fd } from "../../ffi/fd.ts";
import * as S from "../../ffi/socket.ts";
import { receiveMessage } from "../../ffi/socket_message.ts";
import { type ChainBatch, type Watch, watch } from "../../mod.ts";
import { BROKEN, checkMessageSize, type Endpoint } from "./endpoint.ts";
import { MAX_BUFFER_SIZE } from "./limits.ts";
import { SEQ_EOM, SEQ_EOR } from "./packet.ts";

const SMALLEST_READ = 2048;
const NOTHING = new Uint8Array();
const DISCARD_BYTES = 0x10000;

export interface SocketSettings {
  /** The guest's credit, which the socket should be able to take in one go. */
  readonly bufferSize: number;
  report(error: Error): void;
}

abstract class SocketEndpoint implements Endpoint {
  listener: (ready: number) => void = () => {};
  boundary = 0;
  readonly ended = false;
  /** Sent to the host when the guest accepts. */
  greeting: Uint8Array | undefined;
  protected readonly fd: Fd;
  readonly #watch: Watch;
  readonly #bufferSize: number;
  #enlarged = false;

  /** Takes over `fd`. */
  constructor(fd: Fd, { bufferSize, report }: SocketSettings) {
    this.fd = fd;
    this.#bufferSize = bufferSize;
    this.#watch = watch(fd.raw, (ready) => this.listener(ready), report);
  }

  abstract readonly hasMore: boolean;
  abstract readSize(limit: number): number;
  abstract read(room: ChainBatch): number | undefined;
  protected abstract send(data: ChainBatch | Uint8Array, boundary: number): number | undefined;
  /** Drops what waits in the socket, to which the peer can no longer add. */
  protected abstract discardUnread(): void;

  want(interest: number): void {
    this.#watch.want(interest);
  }

  accepted(): void {
    try {
      // The socket is new, so it has room.
      if (this.greeting) S.send(this.fd, this.greeting);
    } catch {
      // The client has left, which the next read or write finds out.
    }
  }

  write(data: ChainBatch | Uint8Array, boundary: number): number {
    // Most connections never send this much, and are spared the system calls.
    if (!this.#enlarged && data.length >= 0x10000) {
      this.#enlarged = true;
      // Linux doubles the value that is set, and reports the doubled one.
      const tooSmall = S.getSocketOption(this.fd.raw, S.SO_SNDBUF) < 2 * this.#bufferSize;
      if (tooSmall) S.setSocketOption(this.fd.raw, S.SO_SNDBUF, this.#bufferSize);
    }
    try {
      return this.send(data, boundary) ?? 0;
    } catch (error) {
      if (hasErrno(error, Errno.EPIPE, Errno.ECONNRESET, Errno.ENOTCONN)) return BROKEN;
      throw error;
    }
  }

  endWrites(): void {
    S.shutdown(this.fd, S.SHUT_WR);
  }

  endReads(): void {
    S.shutdown(this.fd, S.SHUT_RD);
    // That does not wake a peer that polls for room. It would never get its EPIPE, nor turn to reading.
    this.discardUnread();
  }

  close(): void {
    this.#watch[Symbol.dispose]();
    this.fd.close();
  }
}

export class StreamSocket extends SocketEndpoint {
  readonly hasMore = false;
  /** Buffers cost time to gather, so this follows how much each read gets. */
  #readSize = SMALLEST_READ;

  protected send(data: ChainBatch | Uint8Array): number | undefined {
    return data instanceof Uint8Array ? S.send(this.fd, data) : data.sendTo(this.fd.raw);
  }

  protected discardUnread(): void {
    const sink = new Uint8Array(DISCARD_BYTES);
    try {
      while (S.receive(this.fd, sink));
    } catch (error) {
      if (!hasErrno(error, Errno.ECONNRESET, Errno.ENOTCONN)) throw error;
    }
  }

  readSize(): number {
    return this.#readSize;
  }

  read(room: ChainBatch): number | undefined {
    try {
      const count = room.receiveFrom(this.fd.raw);
      if (count && room.length === 0) this.#readSize = Math.min(8 * this.#readSize, MAX_BUFFER_SIZE);
      else if (count) this.#readSize = Math.max(2 * count, SMALLEST_READ);
      return count;
    } catch (error) {
      // The peer closed without reading everything. All that it sent has come before this.
      if (hasErrno(error, Errno.ECONNRESET, Errno.ENOTCONN)) return 0;
      throw error;
    }
  }
}

/** A SOCK_SEQPACKET socket. Each message is one send or receive. */
export class MessageSocket extends SocketEndpoint {
  readonly #isVsock: boolean;
  /** The size of the next message, as {@link readSize} found it. */
  #size: number | undefined;
  #flags = 0;
  /** What the guest had no room for, of a message that has left the socket. */
  #rest: Uint8Array = NOTHING;

  constructor(fd: Fd, settings: SocketSettings, isVsock: boolean) {
    super(fd, settings);
    this.#isVsock = isVsock;
  }

  get hasMore(): boolean {
    return this.#rest.length > 0;
  }

  protected send(data: ChainBatch | Uint8Array, boundary: number): number | undefined {
    if (!this.#isVsock) return data instanceof Uint8Array ? S.send(this.fd, data) : data.sendTo(this.fd.raw);
    // AF_VSOCK knows records, whose flag only send() can carry. The flow offers the message again as a copy.
    if (!(data instanceof Uint8Array) || !pollNow(this.fd.raw, EPOLLOUT)) return undefined;
    const count = S.send(this.fd, data, boundary & SEQ_EOR ? S.MSG_EOR : 0);
    // Linux has then sent as much as it had credit for, and does not say how much. Trying again would repeat that part.
    if (count === undefined) throw new Error("the host's AF_VSOCK socket took only part of a message");
    return count;
  }

  protected discardUnread(): void {
    this.#rest = NOTHING;
    // A read of 0 bytes may be an empty message rather than the end. AF_VSOCK gives nothing more after a shutdown.
    while (!this.#isVsock && S.unreadBytes(this.fd) > 0) this.#receive(NOTHING, 0);
  }

  readSize(limit: number): number {
    if (this.hasMore) return this.#rest.length;
    try {
      this.#receive(NOTHING, S.MSG_PEEK);
    } catch (error) {
      // AF_VSOCK cannot peek at a message before Linux 6.6.
      if (!hasErrno(error, Errno.EOPNOTSUPP)) throw error;
      this.#stage(Math.min(limit, MAX_BUFFER_SIZE));
    }
    checkMessageSize(this.#size ?? 0, Math.min(limit, MAX_BUFFER_SIZE));
    return this.#size || 1;
  }

  #receive(into: Uint8Array, flags: number): void {
    try {
      const received = receiveMessage(this.fd, into, flags | S.MSG_TRUNC);
      for (const fd of received?.fds ?? []) fd.close();
      this.#size = received?.length;
      this.#flags = SEQ_EOM | (received && received.flags & S.MSG_EOR ? SEQ_EOR : 0);
    } catch (error) {
      if (!hasErrno(error, Errno.ECONNRESET, Errno.ENOTCONN)) throw error;
      // A Unix socket reports a reset once, ahead of the messages that came before it.
      this.#size = this.#isVsock ? 0 : undefined;
    }
  }

  #stage(size: number): void {
    const bytes = new Uint8Array(size);
    this.#receive(bytes, 0);
    this.#rest = bytes.subarray(0, this.#size ?? 0);
  }

  read(room: ChainBatch): number | undefined {
    this.boundary = 0;
    if (!this.hasMore) {
      if (this.#size === undefined) return undefined;
      if (this.#size === 0) return this.#skipEmpty();
      if (this.#size <= room.length && !this.#isVsock) {
        this.boundary = this.#flags;
        return this.#receiveInto(room);
      }
      this.#stage(this.#size);
    }
    const count = room.write(this.#rest);
    this.#rest = count < this.#rest.length ? this.#rest.subarray(count) : NOTHING;
    if (!this.hasMore) this.boundary = this.#flags;
    return count || undefined;
  }

  #receiveInto(room: ChainBatch): number | undefined {
    try {
      return room.receiveFrom(this.fd.raw);
    } catch (error) {
      if (hasErrno(error, Errno.ECONNRESET)) return undefined;
      throw error;
    }
  }

  /** An empty message reads just as the end does. vsock has no such messages, so it is dropped. */
  #skipEmpty(): 0 | undefined {
    if (this.#isVsock) return 0;
    const ended = pollNow(this.fd.raw, EPOLLRDHUP) & (EPOLLRDHUP | EPOLLHUP) && S.unreadBytes(this.fd) === 0;
    this.#receive(NOTHING, 0);
    return ended ? 0 : undefined;
  }
}
