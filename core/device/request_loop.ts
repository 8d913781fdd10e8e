import type { Chain } from "../queue/chain.ts";
import { reactor } from "../reactor.ts";
import type { Queue, RequestHandler } from "./device.ts";

/** How many requests a handler gets in one turn of the reactor. A long one counts once more for each 64 KiB. */
export const REQUESTS_PER_TURN = 64;
/** How many requests an async handler has at once, unless its device states a larger `maxQueueSize`. */
export const DEFAULT_MAX_CONCURRENT_REQUESTS = 1024;

/** What the loop needs of its queue, beside what a device gets. */
export interface LoopQueue extends Queue {
  /** How many requests have been taken and not returned. */
  readonly heldCount: number;
  /** Completes a request with length 0, and reports why. */
  fail(request: Chain, error: unknown): void;
}

/** A burst handler that calls a {@link RequestHandler} for each request, and completes the request when that is done. */
export class RequestLoop {
  readonly #handler: RequestHandler;
  readonly #maxConcurrent: number;

  constructor(handler: RequestHandler, maxConcurrent: number) {
    this.#handler = handler;
    this.#maxConcurrent = maxConcurrent;
  }

  onAvailable(queue: LoopQueue): void {
    const handler = this.#handler;
    for (let budget = REQUESTS_PER_TURN; budget > 0 && queue.heldCount < this.#maxConcurrent; budget--) {
      const request = queue.take();
      if (request === undefined) return;
      budget -= (request.readable + request.writable) >>> 16;
      try {
        const result = handler(request);
        if (result instanceof Promise) this.#completeAfter(result, queue, request);
        else queue.complete(request);
      } catch (error) {
        queue.fail(request, error);
      }
    }
  }

  async #completeAfter(result: Promise<unknown>, queue: LoopQueue, request: Chain): Promise<void> {
    reactor().addPendingPromises(1);
    try {
      await result;
      queue.complete(request);
    } catch (error) {
      queue.fail(request, error);
    }
    reactor().addPendingPromises(-1);
    if (queue.heldCount === this.#maxConcurrent - 1) queue.wake();
  }
}
