/** Host sockets as endpoints. */
import * as S from "../../ffi/libc/socket.ts";
import {
  type ChainBatch,
  type Fd,
  getSocketOption,
  Readiness,
  setSocketOption,
  SystemError,
  type Watch,
  watch,
} from "../../mod.ts";
import { BROKEN, type Endpoint } from "./endpoint.ts";
import { MAX_BUFFER_SIZE } from "./limits.ts";

const SMALLEST_READ = 2048;
/** A write of this size makes the endpoint enlarge the socket's send buffer. */
const LARGE_WRITE = 0x10000;

/** Takes the data that is read only to be discarded. */
const sink = new Uint8Array(0x10000);

export interface SocketSettings {
  /** The guest's credit, which the socket should be able to take in one go. */
  readonly bufferSize: number;
  report(error: Error): void;
}

export abstract class SocketEndpoint implements Endpoint {
  listener: (ready: number) => void = () => {};
  boundary = 0;
  readonly ended = false;
  /** What to send to the host when the guest accepts. */
  acceptReply: Uint8Array | undefined;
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
  /** Reads and discards what waits in the socket. It is called after a shutdown, so no more can arrive. */
  protected abstract discardUnread(): void;

  want(interest: number): void {
    this.#watch.want(interest);
  }

  accepted(): void {
    try {
      // The socket is new, so it has room.
      if (this.acceptReply) S.send(this.fd, this.acceptReply);
    } catch {
      // The client has left, which the next read or write finds out.
    }
  }

  write(data: ChainBatch | Uint8Array, boundary: number): number {
    // Most connections never send this much, and are spared the system calls.
    if (!this.#enlarged && data.length >= LARGE_WRITE) {
      this.#enlarged = true;
      // Linux doubles the value that is set, and reports the doubled one.
      const tooSmall = getSocketOption(this.fd.raw, S.SO_SNDBUF) < 2 * this.#bufferSize;
      if (tooSmall) setSocketOption(this.fd.raw, S.SO_SNDBUF, this.#bufferSize);
    }
    try {
      return this.send(data, boundary) ?? 0;
    } catch (error) {
      if (SystemError.is(error, "EPIPE", "ECONNRESET", "ENOTCONN")) return BROKEN;
      throw error;
    }
  }

  protected send(data: ChainBatch | Uint8Array, _boundary: number): number | undefined {
    return data instanceof Uint8Array ? S.send(this.fd, data) : data.sendTo(this.fd.raw);
  }

  endWrites(): void {
    S.shutdown(this.fd, S.SHUT_WR);
  }

  endReads(): void {
    S.shutdown(this.fd, S.SHUT_RD);
    // A shutdown does not wake a peer that waits for room to write. Making room does, and its write then fails with EPIPE.
    this.discardUnread();
  }

  close(): void {
    this.#watch[Symbol.dispose]();
    this.fd.close();
  }
}

export class StreamSocket extends SocketEndpoint {
  hasMore = false;
  /** This costs one more read for each arrival, which is less than leaving the epoll set whenever the guest is behind. */
  #edgeTriggered = false;
  /** Reserving receive buffers takes time, so this grows and shrinks with what the reads return. */
  #readSize = SMALLEST_READ;

  becomeEdgeTriggered(): boolean {
    return this.#edgeTriggered = true;
  }

  override want(interest: number): void {
    super.want(interest && this.#edgeTriggered ? interest | Readiness.EDGE : interest);
  }

  protected discardUnread(): void {
    try {
      while (S.receive(this.fd, sink));
    } catch (error) {
      if (!SystemError.is(error, "ECONNRESET", "ENOTCONN")) throw error;
    }
  }

  readSize(): number {
    return this.#readSize;
  }

  read(room: ChainBatch): number | undefined {
    try {
      const count = room.receiveFrom(this.fd.raw);
      this.hasMore = this.#edgeTriggered && count !== undefined && count > 0;
      if (count && room.length === 0) this.#readSize = Math.min(8 * this.#readSize, MAX_BUFFER_SIZE);
      else if (count) this.#readSize = Math.max(2 * count, SMALLEST_READ);
      return count;
    } catch (error) {
      // The peer closed without reading everything. All that it sent has come before this.
      if (SystemError.is(error, "ECONNRESET", "ENOTCONN")) return 0;
      throw error;
    }
  }
}
