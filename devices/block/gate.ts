import { inContext, type Queue } from "../../mod.ts";
import type { Flusher } from "./flusher.ts";
import type { BlockStorage } from "./storage.ts";

/** The most requests under way on one disk. Each may hold a chunk of 1 MiB. */
export const MAX_REQUESTS = 256;
const ACTIVATE_RETRY_MS = 20;
/** The source of a migration needs a moment to flush. Only a wait of more tries than this is reported. */
const QUIET_TRIES = 100;

/** What the storage is due: to be made active, to be flushed, or to be flushed and then handed over. */
type Step = "activate" | "flush" | "hand over";

/**
 * Decides when the queues of a disk may take requests. It outlasts each front end.
 *
 * It closes whenever a queue starts or stops, until all requests under way have ended. Otherwise a slow write of a
 * driver that has gone could land on top of the next driver's. While it is closed, it activates, flushes or
 * deactivates the storage, which is how a migration hands an image over.
 */
export class Gate {
  readonly #storage: BlockStorage;
  readonly #flusher: Flusher;
  readonly #report: (error: Error) => void;
  /** The queues that have been turned away. */
  readonly #waiting = new Set<Queue>();
  #requestCount = 0;
  /** Present while the gate is closed. It resolves when the gate has opened. */
  #closed: Promise<void> | undefined;
  #onIdle: (() => void) | undefined;
  #active = false;
  #due: Step | undefined;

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
    this.#due = "activate";
    this.#close();
  }

  queueStopped(queue: Queue, wasLast: boolean): void {
    this.#waiting.delete(queue);
    if (wasLast) this.#due = undefined;
    this.#close();
  }

  /**
   * The monitor has stopped every queue. Resolves when the storage is flushed, and deactivated if the guest is migrating.
   * A flush on the next host does not reach this host's cache, and a guest that is only paused may migrate without notice.
   */
  guestStopped(migrating: boolean): Promise<void> {
    this.#due = migrating ? "hand over" : "flush";
    return this.#close();
  }

  #close(): Promise<void> {
    return this.#closed ??= this.#settle();
  }

  async #settle(): Promise<void> {
    await new Promise<void>((resolve) => this.#requestCount > 0 ? this.#onIdle = resolve : resolve());
    this.#onIdle = undefined;
    for (let tries = 0; this.#due !== undefined; tries++) {
      const step = this.#due;
      if (step === "activate" && !this.#active) {
        await this.#activate(tries);
        continue;
      }
      this.#due = undefined;
      if (step !== "activate" && this.#active) await this.#flush(step === "hand over");
    }
    this.#closed = undefined;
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

  async #flush(handOver: boolean): Promise<void> {
    try {
      await this.#flusher.flush();
      if (!handOver) return;
      await this.#storage.deactivate?.();
      this.#active = false;
    } catch (error) {
      this.#report(inContext(handOver ? "Cannot hand the disk over for a migration" : "Cannot flush the disk", error));
    }
  }
}
