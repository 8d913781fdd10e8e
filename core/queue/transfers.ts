/**
 * Counts the transfers that other threads are making to and from one queue's buffers: file I/O and asynchronous copies.
 * They use bare addresses, so guest memory must not change while any is under way.
 */
export class Transfers {
  #count = 0;
  /** Present while locked: the transfers that wait to start. */
  #deferred: (() => void)[] | undefined;
  #idle: PromiseWithResolvers<void> | undefined;
  readonly #unlockListeners = new Set<() => void>();

  /** Calls `begin` now, or at the unlock. Each call of it must be followed by one of {@link finish}. */
  start(begin: () => void): void {
    if (this.#deferred) return void this.#deferred.push(begin);
    this.#count++;
    begin();
  }

  finish(): void {
    if (--this.#count > 0) return;
    this.#idle?.resolve();
    this.#idle = undefined;
  }

  /** Holds new transfers back. Resolves when those under way have finished, if there are any. */
  lock(): Promise<void> | undefined {
    this.#deferred ??= [];
    return this.#count > 0 ? (this.#idle ??= Promise.withResolvers()).promise : undefined;
  }

  /** Calls `listener` once, after the next unlock. Requests may have been taken away from the device by then. */
  afterUnlock(listener: () => void): void {
    this.#unlockListeners.add(listener);
  }

  unlock(): void {
    const deferred = this.#deferred ?? [];
    this.#deferred = undefined;
    for (const begin of deferred) this.start(begin);
    const listeners = [...this.#unlockListeners];
    this.#unlockListeners.clear();
    for (const listener of listeners) listener();
  }
}
