/** A client's socket, with reads and writes that can be awaited. */
import { type Fd, Readiness, SystemError, type Watch, watch } from "../../../mod.ts";

/** It has one read and one write at a time. Neither rejects: once the client has gone, a read finds the end. */
export class Socket {
  readonly #fd: Fd;
  readonly #watch: Watch;
  /** What resumes the read and the write, by the readiness that each waits for. */
  readonly #waiting = new Map<number, () => void>();

  constructor(fd: Fd) {
    this.#fd = fd;
    this.#watch = watch(fd.raw, (ready) => this.#resume(ready), () => this.close());
  }

  /** Returns the count of bytes, or 0 at the end. It always waits for the reactor, so a flood cannot starve the guest. */
  async read(into: Uint8Array): Promise<number> {
    try {
      for (;;) {
        await this.#until(Readiness.READABLE);
        const count = this.#fd.read(into);
        if (count !== undefined) return count;
      }
    } catch {
      return 0;
    }
  }

  /** Resolves when the kernel has all of it, or the connection has ended. */
  async write(bytes: Uint8Array): Promise<void> {
    try {
      while ((bytes = bytes.subarray(this.#fd.write(bytes) ?? 0)).length > 0) await this.#until(Readiness.WRITABLE);
    } catch (error) {
      // What a client sent before it hung up, such as its last keys, is still there to be read.
      if (!SystemError.is(error, "EPIPE", "ECONNRESET")) this.close();
    }
  }

  /** Ends the read and the write too. It is safe to repeat. */
  close(): void {
    this.#watch[Symbol.dispose]();
    this.#fd.close();
    this.#resume(Readiness.HANGUP);
  }

  #until(readiness: number): Promise<void> {
    if (this.#fd.raw < 0) return Promise.resolve();
    return new Promise((resolve) => {
      this.#waiting.set(readiness, resolve);
      this.#updateInterest();
    });
  }

  #resume(ready: number): void {
    for (const [readiness, resolve] of this.#waiting) {
      if (ready & (readiness | Readiness.HANGUP) && this.#waiting.delete(readiness)) resolve();
    }
    this.#updateInterest();
  }

  #updateInterest(): void {
    this.#watch.want(this.#waiting.keys().reduce((all, one) => all | one, 0));
  }
}
