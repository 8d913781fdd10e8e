import { checkReady } from "./errno.ts";
import { libc } from "./libc.ts";

/** The most pieces that Linux takes in one call. */
const IOV_MAX = 1024;
const WORDS_PER_IOVEC = 4;

/** An array of `struct iovec`. It holds bare addresses, so fill it and use it with no `await` in between. */
export class IoVector {
  readonly #words = new Uint32Array(IOV_MAX * WORDS_PER_IOVEC);
  #count = 0;

  /** More pieces were added than one call takes, so the vector must not be used. */
  get overflowed(): boolean {
    return this.#count > IOV_MAX;
  }

  get full(): boolean {
    return this.#count >= IOV_MAX;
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
}
