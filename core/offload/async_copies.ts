/** Copies between requests and host arrays, carried out by another thread or by hardware. */
import { locate } from "../../ffi/libc/move.ts";
import type { Queue } from "../device/device.ts";
import type { ServedQueue } from "../device/served_queue.ts";
import { toError } from "../errors.ts";
import type { Chain } from "../queue/chain.ts";
import type { ElementChain } from "../queue/element_chain.ts";

/** One copy, by addresses in this process. */
export interface MemoryCopy {
  /** Where the bytes go. */
  readonly to: number;
  /** Where they are. */
  readonly from: number;
  /** How many there are. */
  readonly length: number;
}

/** Something that copies memory, such as a thread or a DMA controller. Several queues may share one. */
export interface CopyEngine {
  /**
   * Starts a burst of copies, or keeps it until there is room. Bursts may finish in any order, but each must finish:
   * stopping a queue waits for it without limit.
   *
   * @param onDone To be called once, when the engine will no longer touch this memory. It takes an error if any copy failed.
   */
  submit(copies: readonly MemoryCopy[], onDone: (error?: Error) => void): void;
  /** Calls `onDone` now for the bursts that have finished. The engine must also do that without being asked. */
  poll?(): void;
}

/** What is to be copied for one request. The arrays must be neither used nor detached until it is done. */
export interface RequestCopy {
  /** A request from the queue's `take`. It is completed when the copies are done. */
  readonly request: Chain;
  /** Gets the request's next readable bytes. */
  readonly target?: Uint8Array;
  /** Is copied to the request's next writable bytes. With neither array, the request is only completed in order. */
  readonly source?: Uint8Array;
  /**
   * Called just before the request is completed. It may still write to the request, but not submit it again, and must not
   * be async. If it throws, the request fails.
   */
  onCopied?(): void;
}

/** A submitted request. `reading` and `writing` are the parts of it that the engine copies from and to. */
interface Job extends RequestCopy {
  readonly reading: Chain | undefined;
  readonly writing: Chain | undefined;
  done: boolean;
  error?: Error;
}

/** The queues that have an engine. */
const attached = new WeakSet<Queue>();

/**
 * A copy engine attached to a queue that has a burst handler. Requests are completed in the order of their submission.
 * Stopping the queue, changing the guest's memory and ending the connection all wait for the copies in flight.
 */
export class AsyncCopies implements AsyncDisposable {
  readonly #queue: ServedQueue;
  readonly #engine: CopyEngine;
  /** The requests in flight, in order of submission. */
  readonly #jobs = new Map<Chain, Job>();
  #detached = false;
  /** `#completeDone` is on the stack. */
  #completing = false;
  #completedCount = 0;
  /** Resolves when the next burst finishes. */
  #progress: PromiseWithResolvers<void> | undefined;

  /** Throws if the queue has an engine already, or no burst handler. */
  constructor(queue: Queue, engine: CopyEngine) {
    this.#queue = queue as ServedQueue;
    this.#engine = engine;
    if (attached.has(queue) || !this.#queue.hasBurstHandler) {
      const reason = attached.has(queue) ? "it has one already" : "that takes a burst handler";
      throw new TypeError(`Cannot attach a copy engine to queue ${queue.index}: ${reason}`);
    }
    attached.add(queue);
  }

  /** How many requests have been submitted and not yet completed. */
  get inFlight(): number {
    return this.#jobs.size;
  }

  /**
   * Starts the copies of a burst, and moves each request's cursors past them. If an array does not fit its request, that
   * request fails, still in order. If the device does not hold one of the requests, this throws and starts nothing.
   */
  submit(burst: readonly RequestCopy[]): void {
    if (this.#detached) throw new Deno.errors.BadResource("Cannot submit copies: the engine is detached");
    const live = burst.filter(({ request }) => this.#queue.holds(request, "submit"));
    if (new Set(live.map(({ request }) => request)).size < live.length) {
      throw new TypeError("Cannot submit copies: a request is in the burst twice");
    }
    const jobs = live.map(toJob);
    for (const job of jobs) {
      this.#jobs.set(job.request, job);
      (job.request as ElementChain).element.beginTransfer();
    }
    this.#queue.transfers.start(() => this.#start(jobs));
  }

  /** Completes the requests whose copies are done, and returns their count. That also happens without this, a little later. */
  poll(): number {
    const before = this.#completedCount;
    this.#engine.poll?.();
    return this.#completedCount - before;
  }

  /** Resolves when no request is in flight. */
  async drain(): Promise<void> {
    while (this.#jobs.size > 0) await this.#nextProgress();
  }

  /** Drains the copies, and detaches the engine from the queue. The engine stays the caller's. */
  async [Symbol.asyncDispose](): Promise<void> {
    const first = !this.#detached;
    this.#detached = true;
    await this.drain();
    if (first) attached.delete(this.#queue);
  }

  #nextProgress(): Promise<void> {
    return (this.#progress ??= Promise.withResolvers()).promise;
  }

  #start(jobs: readonly Job[]): void {
    const copies: MemoryCopy[] = [];
    for (const job of jobs) {
      try {
        if (job.reading) addCopies(copies, job.reading, job.target!, false);
        if (job.writing) addCopies(copies, job.writing, job.source!, true);
      } catch (error) {
        job.error = toError(error);
      }
    }
    let finished = false;
    const finish = (error?: Error) => {
      if (finished) return;
      finished = true;
      this.#queue.transfers.finish();
      for (const job of jobs) Object.assign(job, { done: true, error: job.error ?? error });
      this.#completeDone();
    };
    try {
      if (copies.length > 0) this.#engine.submit(copies, finish);
      else finish();
    } catch (error) {
      finish(toError(error));
    }
  }

  #completeDone(): void {
    // `onCopied` may poll or submit, and so re-enter this method. The loop below then completes those jobs in order.
    if (this.#completing) return;
    this.#completing = true;
    for (const job of this.#jobs.values()) {
      if (!job.done) break;
      const open = (job.request as ElementChain).isOpen;
      const error = open ? job.error ?? runOnCopied(job) : undefined;
      this.#jobs.delete(job.request);
      (job.request as ElementChain).element.endTransfer();
      if (!open) continue;
      this.#completedCount++;
      if (error) this.#queue.fail(job.request, error);
      else this.#queue.complete(job.request);
    }
    this.#completing = false;
    this.#progress?.resolve();
    this.#progress = undefined;
  }
}

/** Calls the job's `onCopied`, and returns the error with which the request must fail, if any. */
function runOnCopied(job: Job): Error | undefined {
  try {
    const result: unknown = job.onCopied?.();
    if (!(result instanceof Promise)) return undefined;
    // TypeScript lets an async function pass here, and its unhandled rejection would end the process.
    result.catch(() => {});
    return new TypeError("Cannot wait for onCopied: it must not be async");
  } catch (thrown) {
    return toError(thrown);
  }
}

function toJob(transfer: RequestCopy): Job {
  const { request, target, source } = transfer;
  const job = { request, target, source, onCopied: transfer.onCopied?.bind(transfer), done: false };
  try {
    const reading = target && request.splitReadable(target.length);
    return { ...job, reading, writing: source && request.splitWritable(source.length) };
  } catch (error) {
    return { ...job, reading: undefined, writing: undefined, error: toError(error) };
  }
}

function addCopies(copies: MemoryCopy[], part: Chain, bytes: Uint8Array, writing: boolean): void {
  const total = writing ? part.writable : part.readable;
  if (bytes.length < total) throw new TypeError("Cannot copy: the array has been detached");
  let host = locate(bytes);
  const push = (guest: number, length: number) => {
    copies.push(writing ? { to: guest, from: host, length } : { to: host, from: guest, length });
    host += length;
  };
  (part as ElementChain).gather({ overflowed: false, push }, writing, total);
  (part as ElementChain).advance(writing, total);
}
