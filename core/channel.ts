/** Whole messages, with their fds, over a Unix stream socket. */
import { EPOLLHUP, pollNow } from "../ffi/kernel/epoll.ts";
import { SystemError } from "../ffi/libc/errno.ts";
import type { Fd } from "../ffi/libc/fd.ts";
import { MAX_FDS, MSG_CTRUNC, receiveMessage, sendMessage } from "../ffi/libc/socket_message.ts";
import { AsyncFd } from "./async_fd.ts";
import { ProtocolError } from "./errors.ts";
import { concat } from "./protocol/codec.ts";
import { describe, type Envelope } from "./protocol/describe.ts";
import {
  header,
  HEADER_SIZE,
  MAX_PAYLOAD_SIZE,
  VHOST_USER_REPLY,
  VHOST_USER_VERSION,
  VHOST_USER_VERSION_MASK,
} from "./protocol/header.ts";
import { nameOf, type RequestTable } from "./protocol/requests.ts";
import { Readiness } from "./reactor.ts";

/** A message that arrived. Disposing of it closes every fd that nobody took. */
export class Incoming implements Envelope, Disposable {
  request = 0;
  flags = 0;
  payload: Uint8Array = new Uint8Array();
  readonly fds: Fd[] = [];

  /** Throws unless the message has exactly `count` fds that have not been taken. */
  expectFds(count: number): void {
    if (this.fds.length !== count) throw new ProtocolError(`it came with ${this.fds.length} fds instead of ${count}`);
  }

  /** Hands over the message's only fd. */
  takeFd(): Fd {
    this.expectFds(1);
    return this.fds.pop()!;
  }

  [Symbol.dispose](): void {
    for (const fd of this.fds.splice(0)) fd.close();
  }
}

/** One end of a vhost-user socket. At most one `receive` and one `send` may be pending at a time. */
export class Channel implements Disposable {
  readonly table: RequestTable;
  readonly #socket: AsyncFd;
  readonly #onTrace: ((line: string) => void) | undefined;

  /** Takes over `socket`. `table` lists the requests that travel on it. */
  constructor(socket: Fd, table: RequestTable, onTrace?: (line: string) => void) {
    this.table = table;
    this.#socket = new AsyncFd(socket);
    this.#onTrace = onTrace;
  }

  get closed(): boolean {
    return this.#socket.closed;
  }

  /** Whether the peer has closed its end, even if some of its messages are still unread. */
  peerHasLeft(): boolean {
    return (pollNow(this.#socket.fd.raw, 0) & EPOLLHUP) !== 0;
  }

  /** Returns `undefined` once either side has closed the channel. */
  async receive(): Promise<Incoming | undefined> {
    using stack = new DisposableStack();
    const message = stack.use(new Incoming());
    // Wait for the reactor before every message, so that a flood of messages cannot monopolize the thread.
    await this.#socket.until(Readiness.READABLE);
    const head = await this.#read(HEADER_SIZE, message);
    if (head.length === 0 || this.closed) return undefined;
    if (head.length < HEADER_SIZE) {
      throw new ProtocolError("Cannot read a message: the socket closed inside its header");
    }

    const { request, flags, size } = header.decode(head);
    const invalid = (reason: string) => new ProtocolError(`Cannot read ${nameOf(this.table, request)}: ${reason}`);
    const version = flags & VHOST_USER_VERSION_MASK;
    if (version !== VHOST_USER_VERSION) throw invalid(`its version is ${version} instead of ${VHOST_USER_VERSION}`);
    if (size > MAX_PAYLOAD_SIZE) throw invalid(`its payload of ${size} bytes is over the limit of ${MAX_PAYLOAD_SIZE}`);
    Object.assign(message, { request, flags, payload: await this.#read(size, message) });
    if (this.closed) return undefined;
    if (message.payload.length < size) throw invalid("the socket closed inside its payload");
    this.#onTrace?.(`<- ${describe(this.table, message)}`);
    stack.move();
    return message;
  }

  /**
   * Reads `size` bytes, or fewer if the socket closes, and adds the fds that arrive to `message`. It never reads ahead,
   * because that could pick up the next message's fds.
   */
  async #read(size: number, message: Incoming): Promise<Uint8Array> {
    const bytes = new Uint8Array(size);
    let filled = 0;
    try {
      while (filled < size && !this.closed) {
        const received = receiveMessage(this.#socket.fd, bytes.subarray(filled));
        if (!received) {
          await this.#socket.until(Readiness.READABLE);
          continue;
        }
        message.fds.push(...received.fds);
        if (received.flags & MSG_CTRUNC || message.fds.length > MAX_FDS) {
          throw new ProtocolError(`Cannot read a message: it has over ${MAX_FDS} fds, or this process is out of fds`);
        }
        if (received.length === 0) break;
        filled += received.length;
      }
    } catch (error) {
      // ECONNRESET only means that the peer exited before it had read all of our replies.
      if (!SystemError.is(error, "ECONNRESET")) throw error;
    }
    return bytes.subarray(0, filled);
  }

  /**
   * The caller keeps `fds`. If the peer has gone, the message is dropped and the next `receive` returns `undefined`.
   */
  async send(request: number, flags: number, payload: Uint8Array, fds: readonly number[] = []): Promise<void> {
    flags |= VHOST_USER_VERSION;
    this.#onTrace?.(`-> ${describe(this.table, { request, flags, payload, fds })}`);
    const bytes = concat([header.encode({ request, flags, size: payload.length }), payload]);
    try {
      for (let sent = 0; sent < bytes.length && !this.closed;) {
        const count = sendMessage(this.#socket.fd, bytes.subarray(sent), sent === 0 ? fds : []);
        if (count === undefined) await this.#socket.until(Readiness.WRITABLE);
        else sent += count;
      }
    } catch (error) {
      if (!SystemError.is(error, "EPIPE", "ECONNRESET")) throw error;
    }
  }

  /** Sends a reply. QEMU rejects one that has any flags other than the version and VHOST_USER_REPLY. */
  reply(request: number, payload: Uint8Array, fds?: readonly number[]): Promise<void> {
    return this.send(request, VHOST_USER_REPLY, payload, fds);
  }

  [Symbol.dispose](): void {
    this.#socket[Symbol.dispose]();
  }
}
