import { check, checkReady } from "./errno.ts";
import { libc } from "./libc.ts";

export const O_NONBLOCK = 0o4000;
export const O_CLOEXEC = 0o2000000;
export const F_GETFD = 1;
const F_GETFL = 3;
const F_SETFL = 4;
export const F_DUPFD_CLOEXEC = 1030;

/** The one owner of a file descriptor. Closing it twice is harmless. */
export class Fd implements Disposable {
  #raw: number;

  /** Takes over an open descriptor. */
  constructor(raw: number) {
    this.#raw = raw;
  }

  /** Duplicates a descriptor. The original stays open and belongs to the caller. */
  static duplicate(raw: number): Fd {
    return new Fd(check(libc().fcntl(raw, F_DUPFD_CLOEXEC, 0), `use fd ${raw}`));
  }

  /** The descriptor's number. It is -1 once closed or released, so that a late use fails with EBADF. */
  get raw(): number {
    return this.#raw;
  }

  /** Gives up ownership and returns the number. */
  release(): number {
    const raw = this.#raw;
    this.#raw = -1;
    return raw;
  }

  /** Makes calls return at once instead of waiting. This affects every copy of the descriptor. */
  setNonblocking(nonblocking = true): void {
    const flags = check(libc().fcntl(this.#raw, F_GETFL, 0), `use fd ${this.#raw}`);
    const wanted = nonblocking ? flags | O_NONBLOCK : flags & ~O_NONBLOCK;
    if (wanted !== flags) check(libc().fcntl(this.#raw, F_SETFL, wanted), `use fd ${this.#raw}`);
  }

  /** Returns the count of bytes read, 0 at the end, or `undefined` if there are none yet. */
  read(into: Uint8Array): number | undefined {
    return checkReady(libc().read(this.#raw, into, into.length), "read");
  }

  /** Returns the count of bytes written, or `undefined` if there is no room yet. */
  write(bytes: Uint8Array, length: number = bytes.length): number | undefined {
    return checkReady(libc().write(this.#raw, bytes, Math.min(length, bytes.length)), "write");
  }

  /** Closes the descriptor. */
  close(): void {
    // Linux frees the descriptor even when close() reports an error, so there is nothing to retry.
    if (this.#raw >= 0) libc().close(this.release());
  }

  /** The same as {@link close}. */
  [Symbol.dispose](): void {
    this.close();
  }
}

/** Whether this process inherited the descriptor. One with FD_CLOEXEC set cannot have survived exec(). */
export function isInherited(raw: number): boolean {
  return libc().fcntl(raw, F_GETFD, 0) === 0;
}

/** A non-blocking pipe. */
export function pipe(): [reader: Fd, writer: Fd] {
  const ends = new Int32Array(2);
  check(libc().pipe2(ends, O_NONBLOCK | O_CLOEXEC), "create a pipe");
  return [new Fd(ends[0]), new Fd(ends[1])];
}
