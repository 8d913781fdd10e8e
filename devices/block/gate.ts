import { inContext, type Queue } from "../../mod.ts";
import type { Flusher } from "./flusher.ts";
import type { BlockStorage } from "./storage.ts";

/** The most requests under way on one disk. Each may hold a chunk of 1 MiB. */
export const MAX_REQUESTS = 256;
const ACTIVATE_RETRY_MS = 20;
/** The source of a migration needs a moment to flush. Only a wait of more tries than this is reported. */
const QUIET_TRIES = 100;

/**
 * Decides when the queues of a disk may take requests. It outlasts each front end.
 *
 * It closes whenever a queue starts or stops, until all requests under way have ended. Otherwise a slow write of a
 * driver that has gone could land on top of the next driver's. While it is closed, it activates or deactivates the
 * storage, which is how a migration hands an image over.
 */
export class Gate {
  readonly #storage: BlockStorage;
  readonly #flusher: Flusher;
  readonly #report: (error: Error) => void;
  /** The queues that have been turned away. */
  readonly #waiting = new Set<Queue>();
  #requestCount = 0;
  #closed = false;
  #onIdle: (() => void) | undefined;
  #active = false;
  /** Whether the storage should be active, or `undefined` if it may stay as it is. */
  #wanted: boolean | undefined;

  constructor(storage: BlockStorage, flusher: Flusher, report: (error: Error) => void) {
    this.#storage = storage;
    this.#flusher = flusher;
    this.#report = report;
  }

  /** Whether `queue` may take a request now. If not, it is woken once it may. */
  admits(queue: Queue): boolean {
    if (!this.#closed && this.#requestCount < MAX_REQUESTS) return true;
    this.#waiting.add(queue);
    return false;
  }

  enter(): void {
    this.#requestCount++;
  }

  leave(): void {
    if (--this.#requestCount === 0) this.#onIdle?.();
    if (this.#waiting.size > 0 && !this.#closed) this.#wake();
  }

  /** The first queue may take all the room and be the first to wait again, so it is woken last. */
  #wake(): void {
    const [first, ...others] = this.#waiting;
    this.#waiting.clear();
    for (const queue of others) queue.wake();
    first?.wake();
  }

  queueStarted(): void {
    this.#wanted = true;
    this.#settle();
  }

  /** @param next What is left of the guest: other queues, a guest that may carry on here, or one that is migrating away. */
  queueStopped(queue: Queue, next: "running" | "stopped" | "migrating"): void {
    this.#waiting.delete(queue);
    if (next !== "running") this.#wanted = next === "migrating" ? false : undefined;
    this.#settle();
  }

  async #settle(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    if (this.#requestCount > 0) await new Promise<void>((resolve) => this.#onIdle = resolve);
    this.#onIdle = undefined;
    for (let tries = 0; this.#wanted === !this.#active; tries++) {
      await (this.#active ? this.#deactivate() : this.#activate(tries));
    }
    this.#closed = false;
    this.#wake();
  }

  async #activate(tries: number): Promise<void> {
    try {
      await this.#storage.activate?.();
      this.#active = true;
    } catch (error) {
      if (tries === QUIET_TRIES) this.#report(inContext("The guest's requests are waiting for the disk", error));
      await new Promise((resolve) => setTimeout(resolve, ACTIVATE_RETRY_MS));
    }
  }

  async #deactivate(): Promise<void> {
    try {
      // A flush on the next host does not reach this host's cache.
      await this.#flusher.flush();
      await this.#storage.deactivate?.();
      this.#active = false;
    } catch (error) {
      this.#wanted = undefined;
      this.#report(inContext("Cannot hand the disk over for a migration", error));
    }
  }
}
