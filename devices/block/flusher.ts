import type { BlockStorage } from "./storage.ts";

const flushers = new WeakMap<BlockStorage, Flusher>();

/**
 * Flushes a storage, one call at a time. Requests that come during a call share the next one, since the call under way
 * may have missed their writes.
 *
 * A failure is final. Linux reports a failed write-back once, and marks the pages clean, so a second fdatasync() would
 * succeed although the data never reached the disk.
 */
export class Flusher {
  /** Whether a flush has failed, here or before a migration. */
  failed = false;
  readonly #storage: BlockStorage;
  /** Resolves when the latest call has ended, in whichever way. */
  #latest: Promise<unknown> = Promise.resolve();
  /** The call that has not begun yet. */
  #next: Promise<void> | undefined;

  /** A storage has one, however many servers use it. */
  static of(storage: BlockStorage): Flusher {
    return flushers.getOrInsertComputed(storage, () => new Flusher(storage));
  }

  private constructor(storage: BlockStorage) {
    this.#storage = storage;
  }

  flush(): Promise<void> {
    if (this.#next) return this.#next;
    this.#next = this.#latest.then(() => this.#call());
    this.#latest = this.#next.catch(() => this.failed = true);
    return this.#next;
  }

  async #call(): Promise<void> {
    this.#next = undefined;
    if (this.failed) throw new Error("an earlier flush has failed, so writes may have been lost");
    await this.#storage.flush?.();
  }
}
