import { checkReady } from "./errno.ts";
import { addressOf, libc } from "./libc.ts";

/** The most pieces that Linux takes in one call. */
const IOV_MAX = 1024;
const WORDS_PER_IOVEC = 4;

/**
 * An array of `struct iovec`. It holds raw addresses, so the caller must keep that memory valid until the I/O is done.
 */
export class IoVector {
  readonly #words: Uint32Array;
  readonly #capacity: number;
  #count = 0;
  #address = 0;

  constructor(capacity = IOV_MAX) {
    this.#capacity = Math.min(capacity, IOV_MAX);
    this.#words = new Uint32Array(new ArrayBuffer(4 * this.#capacity * WORDS_PER_IOVEC));
  }

  /** Whether more pieces were pushed than fit. The extra ones were dropped. */
  get overflowed(): boolean {
    return this.#count > this.#capacity;
  }

  get full(): boolean {
    return this.#count >= this.#capacity;
  }

  /** How many pieces it holds. */
  get count(): number {
    return Math.min(this.#count, this.#capacity);
  }

  /** Whether a larger vector would hold more of `pieces`. */
  isTooSmallFor(pieces: number): boolean {
    return this.#capacity < Math.min(pieces, IOV_MAX);
  }

  /** Where the array itself is. */
  get address(): number {
    return this.#address ||= Number(addressOf(new Uint8Array(this.#words.buffer)));
  }

  get firstAddress(): number {
    return this.#words[0] + this.#words[1] * 2 ** 32;
  }

  get firstLength(): number {
    return this.#words[2];
  }

  clear(): void {
    this.#count = 0;
  }

  push(address: number, length: number): void {
    const at = this.#count++ * WORDS_PER_IOVEC;
    if (this.overflowed) return;
    this.#words[at] = address >>> 0;
    this.#words[at + 1] = address / 2 ** 32;
    this.#words[at + 2] = length;
  }

  /** Fills the pieces. Returns the count of bytes, 0 at the end, or `undefined` if there are none yet. */
  readFrom(fd: number, position?: number): number | undefined {
    return checkReady(
      position === undefined
        ? libc().readv(fd, this.#words, this.#count)
        : libc().preadv(fd, this.#words, this.#count, BigInt(position)),
      "read",
    );
  }

  /** Writes the pieces. Returns the count of bytes, or `undefined` if there is no room yet. */
  writeTo(fd: number, position?: number): number | undefined {
    return checkReady(
      position === undefined
        ? libc().writev(fd, this.#words, this.#count)
        : libc().pwritev(fd, this.#words, this.#count, BigInt(position)),
      "write",
    );
  }

  /** Runs preadv() or pwritev() on another thread. Resolves with the count of bytes, or -1 after an error. */
  async transferOffThread(fd: number, reading: boolean, position: number): Promise<number> {
    const call = reading ? libc().preadvOffThread : libc().pwritevOffThread;
    return await call(fd, this.#words, this.count, BigInt(position));
  }
}
