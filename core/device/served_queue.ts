import { inContext, markAsThrownByProgram } from "../errors.ts";
import type { Chain } from "../queue/chain.ts";
import { type DirectBuffers, MAX_DIRECT_BUFFERS, PeekedBuffers } from "../queue/direct_buffers.ts";
import type { ElementChain } from "../queue/element_chain.ts";
import type { RequestPool } from "../queue/request_pool.ts";
import { Transfers } from "../queue/transfers.ts";
import { reactor, Task } from "../reactor.ts";
import { Notifications } from "./notifications.ts";
import { type LoopQueue, RequestLoop, REQUESTS_PER_TURN } from "./request_loop.ts";
import type { RingRun } from "./ring_run.ts";

/** A timer that is set for longer fires at once. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** What a queue may do with its ring. */
export type Access =
  /** Nothing. The ring is stopped, disabled or not in memory. */
  | "none"
  /** Publish the requests that the device completes, and take no more. */
  | "finish"
  /** Complete requests without showing them to the device. */
  | "discard"
  /** Everything. */
  | "serve";

/** What a queue tells whoever gave it a ring. */
export interface RunEvents {
  /** Taking a request threw. The listener must lower the access, so that no more are taken. */
  onFault(thrown: unknown): void;
  /** Discarding has emptied the ring. */
  onDiscarded(): void;
}

/** The {@link Queue} that a device sees. It calls the handler, and publishes what that completes once for each burst. */
export class ServedQueue implements LoopQueue {
  readonly index: number;
  enabled = false;
  /** The I/O and copies that other threads are doing on its requests. */
  readonly transfers = new Transfers();
  readonly #handler: { onAvailable(queue: LoopQueue): unknown };
  readonly #report: (error: Error) => void;
  readonly #reactor = reactor();
  readonly #serveTask = new Task(() => this.#serve());
  readonly #flushTask = new Task(() => this.flush());
  /** These four are set from `begin` to `end`, and so whenever the access is not "none". */
  #run: RingRun | undefined;
  #pool: RequestPool | undefined;
  #notifications: Notifications | undefined;
  #events: RunEvents | undefined;
  #access: Access = "none";
  /** "running" during a call of the handler, and "delaying" once it has called `delayInterrupt` in that call. */
  #handlerState: "idle" | "running" | "delaying" = "idle";
  /** `take` found the pool full, so the handler must be woken once a request has been published. */
  #waitingForCompletion = false;
  #peeked: PeekedBuffers | undefined;
  #onDrained: (() => void) | undefined;

  constructor(index: number, handler: { onAvailable(queue: LoopQueue): unknown }, report: (error: Error) => void) {
    this.index = index;
    this.#handler = handler;
    this.#report = report;
  }

  get size(): number {
    return this.#run?.ring.size ?? 0;
  }

  get heldCount(): number {
    return this.#pool?.heldCount ?? 0;
  }

  get hasBurstHandler(): boolean {
    return !(this.#handler instanceof RequestLoop);
  }

  numaNode(): number | undefined {
    return this.#run?.numaNode();
  }

  take(): Chain | undefined {
    return this.#access === "serve" ? this.#take() : undefined;
  }

  #take(): Chain | undefined {
    this.#forgetPeek();
    const pool = this.#pool!;
    let chain;
    try {
      chain = pool.take();
    } catch (thrown) {
      this.#events!.onFault(thrown);
      return undefined;
    }
    if (chain !== undefined) this.#foundBuffers();
    else if (pool.full) this.#waitingForCompletion = true;
    else this.#notifications!.waitForBuffers();
    return chain;
  }

  /** A device may also take a buffer outside its handler. If the handler was waiting for buffers, it is woken for the rest. */
  #foundBuffers(): void {
    if (!this.#notifications!.foundEmpty) return;
    this.#notifications!.stopWaiting();
    if (this.#handlerState === "idle") this.wake();
  }

  peek(most: number, writable: boolean): DirectBuffers {
    const buffers = this.#peeked ??= new PeekedBuffers();
    buffers.count = 0;
    if (this.#access !== "serve") return buffers;
    if (this.#pool!.hasCompleted) this.flush();
    buffers.writable = writable;
    this.#pool!.peek(buffers, Math.min(most, MAX_DIRECT_BUFFERS));
    if (buffers.count > 0) this.#foundBuffers();
    return buffers;
  }

  consume(count: number): void {
    const buffers = this.#peeked;
    if (count === 0) return;
    if (!(count >>> 0 === count && count <= (buffers?.count ?? 0))) {
      throw new RangeError(`Cannot consume ${count} buffers of queue ${this.index}: the last peek does not have them`);
    }
    buffers!.count = 0;
    this.#pool!.consume(buffers!, count);
    this.#flushSoon();
  }

  #forgetPeek(): void {
    if (this.#peeked !== undefined) this.#peeked.count = 0;
  }

  /** Whether the device has `request`. Throws unless it does, or did until the queue stopped. */
  holds(request: Chain, action: string): boolean {
    const chain = request as ElementChain;
    if (this.#pool?.holds(chain)) {
      if (!chain.element.inTransfer) return true;
      throw new TypeError(`Cannot ${action} a request whose copies are in flight`);
    }
    if (!chain.isOpen) return false;
    throw new TypeError(`Cannot ${action} a chain that queue ${this.index} did not hand out`);
  }

  complete(request: Chain): void {
    if (!this.holds(request, "complete")) return;
    this.#pool!.complete(request);
    this.#flushSoon();
    this.#checkDrained();
  }

  putBack(request: Chain): void {
    if (!this.holds(request, "put back")) return;
    this.#pool!.putBack(request);
    this.#checkDrained();
  }

  fail(request: Chain, error: unknown): void {
    // A handler whose request was taken away at a stop is bound to fail, which is not worth a report.
    if (!this.#pool?.holds(request)) return;
    this.#failWhenIdle(request);
    this.#reportFailure(error);
  }

  /** The driver must not get a buffer back while another thread is still writing to it. */
  #failWhenIdle(request: Chain): void {
    (request as ElementChain).element.afterTransfers(() => {
      if (!this.#pool?.holds(request)) return;
      this.#pool.fail(request);
      this.#flushSoon();
      this.#checkDrained();
      // A request loop may have stopped at its limit.
      if (!this.hasBurstHandler) this.wake();
    });
  }

  #reportFailure(error: unknown): void {
    this.#report(inContext(`A request on queue ${this.index} failed`, markAsThrownByProgram(error)));
  }

  /** A call of the handler ends with a flush anyway. */
  #flushSoon(): void {
    if (this.#handlerState === "idle") this.#reactor.schedule(this.#flushTask);
  }

  flush(): void {
    if (this.#access === "none" || !this.#pool!.needsPublish) return;
    const pool = this.#pool!;
    if (pool.publish()) this.#notifications!.requestInterrupt(pool.takenCount);
    this.#run!.logWrites();
    this.#interruptUnlessDelayed();
    if (this.#waitingForCompletion) this.wake();
    this.#waitingForCompletion = false;
  }

  delayInterrupt(): void {
    if (this.#handlerState === "running") this.#handlerState = "delaying";
  }

  #interruptUnlessDelayed(): void {
    const notifications = this.#notifications!;
    if (this.#handlerState === "delaying" && notifications.canDelayInterrupt(this.#pool!.takenCount)) return;
    notifications.sendInterrupt();
  }

  wake(): void {
    if (this.#access === "serve" || this.#access === "discard") this.#reactor.schedule(this.#serveTask);
  }

  /** One turn of this queue. */
  #serve(): void {
    if (this.#access !== "serve" && this.#access !== "discard") return;
    const pool = this.#pool!;
    const notifications = this.#notifications!;
    const takenBefore = pool.takenCount;
    notifications.stopWaiting();
    notifications.setKicks(false);
    this.#handlerState = "running";
    if (this.#access === "serve") this.#callHandler(takenBefore);
    else this.#discard();
    this.flush();
    this.#handlerState = "idle";
    // An empty ring is about to be armed, which sends a delayed interrupt. For any other ring it is sent now.
    if (notifications.foundEmpty) return;
    notifications.sendInterrupt();
    if (pool.takenCount !== takenBefore) this.wake();
  }

  #callHandler(takenBefore: number): void {
    try {
      const result = this.#handler.onAvailable(this);
      // The type admits an async method, whose rejection would end the process.
      if (result instanceof Promise) result.catch((error) => this.#reportFailure(error));
    } catch (error) {
      const pool = this.#pool!;
      // Failing at least one request keeps the queue moving under a handler that always throws.
      if (pool.takenCount === takenBefore) this.take();
      for (const chain of pool.heldChains(takenBefore).reverse()) {
        if (!(chain as ElementChain).element.inTransfer) pool.fail(chain);
      }
      this.#reportFailure(error);
    }
  }

  #discard(): void {
    for (let left = REQUESTS_PER_TURN, request; left > 0 && (request = this.#take()); left--) this.complete(request);
  }

  /** Gives the queue a ring, which it leaves alone until {@link setAccess}. */
  begin(run: RingRun, busyPoll: boolean, events: RunEvents): void {
    this.#run = run;
    this.#pool = run.pool;
    this.#events = events;
    this.#notifications = new Notifications(run.ring, busyPoll, {
      onBuffersAdded: () => this.wake(),
      onIdle: () => this.#access === "discard" && events.onDiscarded(),
      onRingWritten: () => run.logWrites(),
      interrupt: () => run.setup.call.send(),
    });
  }

  setAccess(access: Access): void {
    const changed = access !== this.#access;
    this.#access = access;
    this.#forgetPeek();
    this.#notifications?.sendInterrupt();
    if (!changed) return;
    this.#notifications!.stopWaiting();
    // Buffers may be waiting with no kick to come.
    this.wake();
    if (access !== "none" && this.#pool!.needsPublish) this.#reactor.schedule(this.#flushTask);
  }

  /** Resolves when the device has returned every request, or has had `timeoutMs` to. */
  drain(timeoutMs: number): Promise<void> {
    return new Promise((resolve) => {
      const finish = this.#onDrained = () => {
        clearTimeout(timer);
        this.#onDrained = undefined;
        resolve();
      };
      const timer = setTimeout(finish, Math.min(timeoutMs, MAX_TIMEOUT_MS));
    });
  }

  #checkDrained(): void {
    if (this.#pool!.heldCount === 0) this.#onDrained?.();
  }

  /** Publishes what is complete and turns kicks on, so that the ring can be left alone. */
  quiesce(): void {
    if (this.#access === "none") return;
    this.flush();
    this.#notifications!.setKicks(true);
  }

  /** Lets go of the ring without touching it. */
  end(): void {
    this.#forgetPeek();
    this.#run?.abandon();
    this.#notifications?.cancel();
    this.#onDrained?.();
    this.#access = "none";
    this.#run =
      this.#pool =
      this.#notifications =
      this.#events =
        undefined;
  }
}
