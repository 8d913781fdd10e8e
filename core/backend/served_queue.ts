import { inContext } from "../errors.ts";
import type { Chain } from "../queue/chain.ts";
import { type DirectBuffers, MAX_DIRECT_BUFFERS, PeekedBuffers } from "../queue/direct_buffers.ts";
import type { ElementChain } from "../queue/element_chain.ts";
import type { KeptRequest, RequestPool } from "../queue/request_pool.ts";
import type { Ring } from "../queue/ring.ts";
import { type Poller, reactor, Task } from "../reactor.ts";
import type { BurstHandler, Queue, RequestHandler } from "./device.ts";

/** How many requests a request handler gets in one turn of the reactor. A long one counts once for each 64 KiB. */
const REQUESTS_PER_TURN = 64;

/** How many requests an async handler has at once, unless its device states a larger `maxQueueSize`. */
export const DEFAULT_MAX_CONCURRENT_REQUESTS = 1024;

function discard(): void {}

/** What a queue needs from its surroundings. */
export interface QueueOwner {
  /** The ring's memory was written. */
  ringWritten(): void;
  interrupt(): void;
  /** Reading the ring threw. The owner must close the queue for taking. */
  ringFault(thrown: unknown): void;
  /** A disabled queue has emptied its ring. */
  discarded(): void;
  report(error: Error): void;
  numaNode(): number | undefined;
}

/** Something that works on a queue's requests outside this thread. */
export interface Borrower {
  has(request: Chain): boolean;
  /** Resolves when it is not touching guest memory. It must not start to while the queue is `held`. */
  settled(): Promise<void>;
  /** The queue is no longer held. */
  resume(): void;
}

/** The notification loop of one queue: calls its handler, batches its completions and suppresses its kicks. */
export class ServedQueue implements Queue, Poller {
  readonly index: number;
  readonly tireless: boolean;
  enabled = false;
  borrower: Borrower | undefined;
  /** The front end is changing something. That binds a borrower that comes meanwhile, too. */
  held = false;
  maxConcurrent = DEFAULT_MAX_CONCURRENT_REQUESTS;
  readonly #handler: RequestHandler | BurstHandler;
  readonly #owner: QueueOwner;
  readonly #reactor = reactor();
  readonly #serveTask = new Task(() => this.#serve());
  readonly #flushTask = new Task(() => this.flush());
  #ring: Ring | undefined;
  #pool: RequestPool | undefined;
  /** The ring's memory may be touched. */
  #reachable = false;
  /** Requests may be taken. If the queue is not enabled, that is to discard them. */
  #open = false;
  #serving = false;
  /** `take` found the ring empty, so news from the driver must wake the handler. */
  #dry = false;
  /** `take` found every entry in use, so a completion must wake the handler. */
  #starved = false;
  #polling = false;
  #kicksWanted = true;
  #peeked: PeekedBuffers | undefined;
  /** Whether the handler's current call has consumed any buffers. */
  #consumed = false;
  /** Buffers have been consumed, and the driver may be waiting to hear of it. */
  #noticeDue = false;
  /** The handler's current call has allowed its interrupt to wait. */
  #mayDelay = false;
  /** The pool's sequence number when an interrupt became due, or -1 if none is. */
  #interruptDueAt = -1;
  #onDrained: (() => void) | undefined;

  constructor(index: number, handler: RequestHandler | BurstHandler, owner: QueueOwner, tireless: boolean) {
    this.index = index;
    this.tireless = tireless;
    this.#handler = handler;
    this.#owner = owner;
  }

  get size(): number {
    return this.#ring?.size ?? 0;
  }

  numaNode(): number | undefined {
    return this.#owner.numaNode();
  }

  lendTo(borrower: Borrower | undefined): void {
    if (borrower && (this.borrower || typeof this.#handler === "function")) {
      const reason = this.borrower ? "it has one already" : "that takes a burst handler";
      throw new TypeError(`Cannot attach a copy engine to queue ${this.index}: ${reason}`);
    }
    this.borrower = borrower;
  }

  take(): Chain | undefined {
    return this.enabled ? this.#take() : undefined;
  }

  peek(most: number, writable: boolean): DirectBuffers {
    const buffers = this.#peeked ??= new PeekedBuffers();
    buffers.count = 0;
    if (!this.enabled || !this.#open) return buffers;
    if (this.#pool!.hasCompleted) this.flush();
    buffers.writable = writable;
    if (this.#pool!.allowsDirect) this.#ring!.peek(buffers, Math.min(most, MAX_DIRECT_BUFFERS));
    if (this.#dry && buffers.count > 0) this.#foundNews();
    return buffers;
  }

  consume(count: number): void {
    const buffers = this.#peeked;
    if (count === 0) return;
    if (!(count >>> 0 === count && count <= (buffers?.count ?? 0))) {
      throw new RangeError(`Cannot consume ${count} buffers of queue ${this.index}: the last peek does not have them`);
    }
    buffers!.count = 0;
    this.#ring!.consume(buffers!, count);
    this.#consumed = this.#noticeDue = true;
    if (!this.#serving) this.#reactor.schedule(this.#flushTask);
  }

  #forgetPeek(): void {
    if (this.#peeked !== undefined) this.#peeked.count = 0;
  }

  #foundNews(): void {
    this.#dry = false;
    if (!this.#serving) this.wake();
  }

  #take(): Chain | undefined {
    if (!this.#open) return undefined;
    this.#forgetPeek();
    const pool = this.#pool!;
    let chain;
    try {
      chain = pool.take();
    } catch (thrown) {
      this.#owner.ringFault(thrown);
      return undefined;
    }
    if (chain !== undefined) {
      // The news that the handler was waiting for has gone to another taker.
      if (this.#dry) this.#foundNews();
    } else if (pool.full) {
      this.#starved = true;
    } else {
      this.#dry = true;
      if (!this.#polling) this.#reactor.poll(this);
      this.#polling = true;
    }
    return chain;
  }

  complete(request: Chain): void {
    if (!this.holds(request, "complete")) return;
    this.#pool!.complete(request);
    this.#returned();
  }

  putBack(request: Chain): void {
    if (!this.holds(request, "put back")) return;
    this.#pool!.putBack(request);
    if (this.#pool!.held === 0) this.#onDrained?.();
  }

  /** Whether the device has a request. Throws unless it does, or did until the queue stopped. */
  holds(request: Chain, action: string): boolean {
    if (this.borrower?.has(request)) throw new TypeError(`Cannot ${action} a request whose copies are in flight`);
    if (this.#pool?.holds(request)) return true;
    if (!(request as ElementChain).isOpen) return false;
    throw new TypeError(`Cannot ${action} a chain that queue ${this.index} did not hand out`);
  }

  #returned(): void {
    if (!this.#serving) this.#reactor.schedule(this.#flushTask);
    // With IN_ORDER, a completion may give `flush` nothing to do.
    if (this.#starved && !this.#pool!.full) this.#resumeTaking();
    if (this.#pool!.held === 0) this.#onDrained?.();
  }

  flush(): void {
    if (!this.#reachable || !this.#needsFlush()) return;
    this.#noticeDue = false;
    const wanted = this.#pool!.hasCompleted ? this.#pool!.publish() : this.#ring!.wantsNotice();
    if (wanted && this.#interruptDueAt < 0) this.#interruptDueAt = this.#pool!.takenCount;
    this.#owner.ringWritten();
    // Only a queue that is being polled is sure to be armed soon. A driver whose ring is filling cannot wait.
    const delays = this.#mayDelay && this.#polling && this.#dry && !this.tireless
      && 8 * (this.#pool!.takenCount - this.#interruptDueAt) < this.#ring!.size;
    if (!delays) this.#interrupt();
    if (this.#starved) this.#resumeTaking();
  }

  #resumeTaking(): void {
    this.#starved = false;
    this.wake();
  }

  delayInterrupt(): void {
    this.#mayDelay = this.#serving;
  }

  /** Sends the interrupt that is due, if one is. */
  #interrupt(): void {
    if (this.#interruptDueAt < 0) return;
    this.#interruptDueAt = -1;
    this.#owner.interrupt();
  }

  #needsFlush(): boolean {
    return this.#noticeDue || this.#pool!.hasCompleted;
  }

  wake(): void {
    if (this.#open) this.#reactor.schedule(this.#serveTask);
  }

  poll(): boolean {
    if (this.#open && this.#dry) {
      if (!this.#ring!.hasNews()) return true;
      this.wake();
    }
    return this.#polling = false;
  }

  arm(): void {
    this.#polling = false;
    this.#interrupt();
    if (!this.#open || !this.#dry) return;
    this.#wantKicks(true);
    // A buffer that was added just before the driver could see that brings no kick.
    if (this.#ring!.hasNews()) this.wake();
    else if (!this.enabled) this.#owner.discarded();
  }

  #wantKicks(wanted: boolean): void {
    this.#ring!.wantKicks(this.#kicksWanted = wanted);
    this.#owner.ringWritten();
  }

  #serve(): void {
    if (!this.#open) return;
    const pool = this.#pool!;
    const first = pool.takenCount;
    if (this.#kicksWanted) this.#wantKicks(false);
    this.#dry = this.#consumed = false;
    this.#serving = true;
    try {
      if (!this.enabled) this.#serveRequests(discard);
      else if (typeof this.#handler === "function") this.#serveRequests(this.#handler);
      else this.#serveBurst(this.#handler);
    } catch (error) {
      // Failing at least one request keeps the queue moving under a handler that always throws.
      if (pool.takenCount === first) this.take();
      for (const chain of pool.heldChains(first).reverse()) if (!this.borrower?.has(chain)) pool.fail(chain);
      this.#report(error);
    }
    this.#serving = false;
    this.flush();
    this.#mayDelay = false;
    if (!this.#polling || !this.#dry) this.#interrupt();
    if (!this.#dry && (this.#consumed || pool.takenCount !== first)) this.wake();
  }

  #serveBurst(handler: BurstHandler): void {
    const result: unknown = handler.onAvailable(this);
    // The type admits an async method, whose rejection would end the process.
    if (result instanceof Promise) result.catch((error) => this.#report(error));
  }

  #serveRequests(handler: RequestHandler): void {
    for (let budget = REQUESTS_PER_TURN; budget > 0; budget--) {
      if (this.#pool!.held >= this.maxConcurrent) return void (this.#starved = true);
      const request = this.#take();
      if (request === undefined) return;
      budget -= (request.readable + request.writable) >>> 16;
      try {
        const result = handler(request);
        if (result instanceof Promise) this.#completeAfter(request, result);
        else this.complete(request);
      } catch (error) {
        this.fail(request, error);
      }
    }
  }

  async #completeAfter(request: Chain, result: Promise<unknown>): Promise<void> {
    this.#reactor.addPendingPromises(1);
    try {
      await result;
      this.complete(request);
    } catch (error) {
      this.fail(request, error);
    } finally {
      this.#reactor.addPendingPromises(-1);
    }
  }

  /** A handler whose request was taken away is bound to fail, which is no news. */
  fail(request: Chain, error: unknown): void {
    if (!this.#pool?.holds(request)) return;
    this.#pool.fail(request);
    this.#returned();
    this.#report(error);
  }

  #report(error: unknown): void {
    this.#owner.report(inContext(`A request on queue ${this.index} failed`, error));
  }

  /** Gives the queue a ring, which {@link setAccess} then opens. */
  begin(ring: Ring, pool: RequestPool): void {
    this.#ring = ring;
    this.#pool = pool;
    this.#kicksWanted = true;
  }

  /** Buffers may be waiting with no kick to come, so every opening calls the handler. */
  setAccess(reachable: boolean, open: boolean): void {
    const opening = open && (!this.#open || !this.enabled);
    this.#forgetPeek();
    this.#interrupt();
    this.#reachable = reachable;
    this.#open = open;
    if (opening) this.wake();
    if (reachable && this.#needsFlush()) this.#reactor.schedule(this.#flushTask);
  }

  /** Resolves when the device has returned every request, or has had `timeoutMs` to. */
  drain(timeoutMs: number): Promise<void> | undefined {
    if (!this.#pool?.held) return undefined;
    return new Promise((resolve) => {
      const finish = this.#onDrained = () => {
        clearTimeout(timer);
        this.#onDrained = undefined;
        resolve();
      };
      const timer = setTimeout(finish, timeoutMs);
    });
  }

  /** Publishes what is complete and turns kicks on, so that the ring can be left alone. */
  quiesce(): void {
    if (!this.#reachable) return;
    this.flush();
    if (!this.#kicksWanted) this.#wantKicks(true);
  }

  /** Leaves the ring in a state that anyone can carry on from. Returns the requests that the next run must take on. */
  settle(mayKeep: boolean): KeptRequest[] {
    const pool = this.#pool!;
    const overdue = pool.heldChains();
    for (const chain of overdue) {
      if (pool.canRewind(chain)) pool.putBack(chain);
      else pool.fail(chain);
    }
    if (overdue.length > 0) {
      this.#owner.report(
        new Error(`Queue ${this.index} stopped while the device still had ${overdue.length} requests`),
      );
    }
    const failed = mayKeep ? 0 : pool.failReturned();
    if (failed > 0) {
      const reason = "they were put back out of order, and this migration cannot carry them";
      this.#owner.report(new Error(`Queue ${this.index} completed ${failed} requests empty: ${reason}`));
    }
    this.quiesce();
    const kept = pool.kept();
    if (!this.#reachable) return kept;
    this.#ring!.retire(kept.length > 0);
    this.#owner.ringWritten();
    return kept;
  }

  /** Lets go of the ring without touching it. */
  end(): void {
    this.#forgetPeek();
    this.#pool?.abandon();
    this.#onDrained?.();
    this.#ring = this.#pool = undefined;
    this.#noticeDue = false;
    this.#interruptDueAt = -1;
    this.#reachable =
      this.#open =
      this.#dry =
      this.#starved =
        false;
  }
}
