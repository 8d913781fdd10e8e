import type { Fd } from "../ffi/libc/fd.ts";
import { concat } from "./protocol/codec.ts";
import { Readiness, type Watch, watch } from "./reactor.ts";

const CHUNK_BYTES = 0x10000;

/** Owns an fd that is used with `await`, by one reader and one writer at a time. */
export class AsyncFd implements Disposable {
  readonly fd: Fd;
  readonly #watch: Watch;
  /** The pending `until` calls, keyed by the readiness that each waits for. */
  readonly #waiters = new Map<number, () => void>();

  /** Takes over `fd`, even if it throws. */
  constructor(fd: Fd) {
    using stack = new DisposableStack();
    this.fd = stack.use(fd);
    fd.setNonblocking();
    this.#watch = watch(fd.raw, (ready) => this.#wake(ready), reportError);
    stack.move();
  }

  get closed(): boolean {
    return this.fd.raw < 0;
  }

  /** Resolves when the reactor next finds the fd ready or hung up, or when the fd is closed. */
  until(readiness: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.closed) return resolve();
      this.#watch.want(this.#interest() | readiness);
      this.#waiters.set(readiness, resolve);
    });
  }

  async writeAll(bytes: Uint8Array): Promise<void> {
    while (bytes.length > 0) {
      const count = this.fd.write(bytes);
      if (count === undefined) await this.until(Readiness.WRITABLE);
      else bytes = bytes.subarray(count);
    }
  }

  /** Reads to the end, which must come within `limit` bytes. */
  async readAll(limit: number): Promise<Uint8Array> {
    // Fill each chunk before allocating the next. With a chunk for each read, a peer that writes single bytes could use
    // many times the limit.
    const chunks: Uint8Array[] = [];
    for (let length = 0; length <= limit;) {
      const index = Math.floor(length / CHUNK_BYTES);
      const chunk = chunks[index] ??= new Uint8Array(CHUNK_BYTES);
      const count = this.fd.read(chunk.subarray(length % CHUNK_BYTES));
      if (count === 0) return concat(chunks.with(index, chunk.subarray(0, length % CHUNK_BYTES)));
      if (count === undefined) await this.until(Readiness.READABLE);
      else length += count;
    }
    throw new RangeError(`Cannot read more than ${limit} bytes`);
  }

  #interest(): number {
    return this.#waiters.keys().reduce((all, one) => all | one, 0);
  }

  #wake(ready: number): void {
    for (const [readiness, resolve] of this.#waiters) {
      if (!(ready & (readiness | Readiness.HANGUP))) continue;
      this.#waiters.delete(readiness);
      resolve();
    }
    this.#watch.want(this.#interest());
  }

  [Symbol.dispose](): void {
    this.#wake(Readiness.HANGUP);
    this.#watch[Symbol.dispose]();
    this.fd.close();
  }
}
