import type { Span } from "../memory/address_space.ts";
import type { DirtyLog } from "../memory/dirty_log.ts";
import type { GuestMemory } from "../memory/guest_memory.ts";
import type { Chain } from "./chain.ts";
import type { PeekedBuffers } from "./direct_buffers.ts";
import { Element } from "./element.ts";
import { ElementChain } from "./element_chain.ts";
import { keptRequestsMismatch, type Ring } from "./ring.ts";
import { Transfers } from "./transfers.ts";

/** While a queue's requests have this many pieces of memory in all, no more are taken. */
export const MAX_POOL_SEGMENTS = 2 ** 22;
/** In a pool of more than 1,024 requests, one that had more than 32 segments frees their room when it is recycled. */
const SHRINK_ABOVE_REQUESTS = 1024;
const SHRINK_ABOVE_SEGMENTS = 32;

/** A request's states. It goes from FREE to HELD, and from there to DONE or PUT_BACK or straight back. */
const FREE = 0;
/** The device has it. */
const HELD = 1;
/** It is complete, and waits to be published. */
const DONE = 2;
/** It was put back, but the ring cannot be rewound to it. It waits in the pool for the next `take`. */
const PUT_BACK = 3;

class Request extends Element {
  state = FREE;
  /** Counts up in the order of the ring. */
  sequence = 0;
  /** The pool's `takenCount` just before the device got it. */
  takenAt = 0;
  /** False if it comes from an earlier run. */
  fromRing = true;
  /** With IN_ORDER, its neighbours among the requests that are not ready to be published. */
  older: Request | undefined;
  newer: Request | undefined;
  chain = new ElementChain(this);

  constructor(readonly pool: RequestPool, transfers: Transfers) {
    super(transfers);
  }
}

/** A request that stays taken while its ring is stopped. It is plain data, so that it can migrate. */
export interface KeptRequest {
  readonly id: number;
  readonly slots: number;
  /** Its memory, by guest-physical address. */
  readonly spans: readonly Span[];
  /** How many of those bytes are readable. */
  readonly readable: number;
  /** Present if it is complete, and waits only for an earlier request. */
  readonly usedLength: number | undefined;
  /** What the inflight record holds of it, for the next record. It is empty unless the ring is packed and has one. */
  readonly descriptors: Uint8Array;
}

/** What a pool needs of its ring. */
export type PoolRing = Omit<
  Ring,
  "base" | "attach" | "hasAvailable" | "enableKicks" | "reportWrites" | "finishRun"
>;

/** The requests of one running ring, from the moment they are taken until the driver has them back. */
export class RequestPool {
  readonly #ring: PoolRing;
  readonly #log: DirtyLog;
  readonly #inOrder: boolean;
  readonly #transfers: Transfers;
  readonly #all: Request[] = [];
  readonly #free: Request[] = [];
  #freeCount = 0;
  readonly #done: Request[] = [];
  #doneCount = 0;
  /** Use it through `#sortPutBack`. Sorting at each `putBack` would take seconds for a full ring of the largest size. */
  readonly #putBack: Request[] = [];
  #putBackSorted = true;
  #heldCount = 0;
  #segmentCount = 0;
  #nextSequence = 0;
  /** Buffers have been consumed, and the driver may be waiting for an interrupt. */
  #consumed = false;
  /** With IN_ORDER, the ends of the list of requests that are not ready to be published. */
  #oldest: Request | undefined;
  #newest: Request | undefined;

  constructor(ring: PoolRing, log: DirtyLog, inOrder: boolean, transfers = new Transfers()) {
    this.#transfers = transfers;
    this.#ring = ring;
    this.#log = log;
    this.#inOrder = inOrder;
  }

  /** How many requests the device has. */
  get heldCount(): number {
    return this.#heldCount;
  }

  /** How many requests the device has taken so far and not put back. */
  get takenCount(): number {
    return this.#nextSequence - this.#putBack.length;
  }

  /** No request can be taken until one is published. A correct driver cannot have more out than its ring has entries. */
  get full(): boolean {
    return (this.#freeCount === 0 && this.#all.length === this.#ring.size) || this.#segmentCount >= MAX_POOL_SEGMENTS;
  }

  /** Whether buffers may go straight from the ring back to the driver, with no request made of them. */
  get allowsDirect(): boolean {
    return this.#freeCount === this.#all.length && !this.#log.active;
  }

  get hasCompleted(): boolean {
    return this.#doneCount > 0;
  }

  get needsPublish(): boolean {
    return this.#consumed || this.#doneCount > 0;
  }

  peek(buffers: PeekedBuffers, most: number): void {
    if (this.allowsDirect) this.#ring.peek(buffers, most);
  }

  consume(buffers: PeekedBuffers, count: number): void {
    this.#ring.consume(buffers, count);
    this.#nextSequence += count;
    this.#consumed = true;
  }

  /** Throws whatever the ring throws. */
  take(): Chain | undefined {
    const { takenCount } = this;
    const request = this.#putBack.length > 0 ? this.#sortPutBack().pop() : this.#takeFromRing();
    if (request === undefined) return undefined;
    this.#heldCount++;
    request.state = HELD;
    request.takenAt = takenCount;
    return request.chain.open(0, request.readable, request.readable, request.length);
  }

  #takeFromRing(): Request | undefined {
    if (this.full) return undefined;
    const request = this.#nextFree();
    if (!this.#ring.take(request)) return undefined;
    this.#use(request, true);
    return request;
  }

  #nextFree(): Request {
    if (this.#freeCount === 0) this.#all.push(this.#free[this.#freeCount++] = new Request(this, this.#transfers));
    return this.#free[this.#freeCount - 1];
  }

  /** Takes the result of `#nextFree` into use. */
  #use(request: Request, fromRing: boolean): void {
    this.#freeCount--;
    this.#segmentCount += request.segmentCount;
    request.sequence = this.#nextSequence++;
    request.fromRing = fromRing;
    if (!this.#inOrder) return;
    request.older = this.#newest;
    request.newer = undefined;
    if (this.#newest === undefined) this.#oldest = request;
    else this.#newest.newer = request;
    this.#newest = request;
  }

  /** Whether the device has `chain` from this pool. */
  holds(chain: Chain): boolean {
    const request = requestOf(chain);
    return request.chain === chain && request.state === HELD && request.pool === this;
  }

  complete(chain: Chain): void {
    const request = this.#release(chain);
    this.#finish(request, request.written);
  }

  /** Whether putting `chain` back would leave it on the ring, because nothing later has been taken. */
  canRewind(chain: Chain): boolean {
    return this.#isLatest(requestOf(chain));
  }

  #isLatest(request: Request | undefined): boolean {
    return request !== undefined && request.fromRing && request.sequence === this.#nextSequence - 1;
  }

  /** The next `take` gives the oldest request that has been put back. */
  putBack(chain: Chain): void {
    const request = this.#release(chain);
    if (this.#log.active) request.markWritten(this.#log);
    request.written = 0;
    if (!this.#isLatest(request)) return this.#addPutBack(request);
    this.#rewind(request);
    if (this.#putBack.length === 0) return;
    // Older requests that waited in the pool may be the latest now.
    const waiting = this.#sortPutBack();
    let count = 0;
    while (this.#isLatest(waiting[count])) this.#rewind(waiting[count++]);
    waiting.splice(0, count);
  }

  #addPutBack(request: Request): void {
    request.state = PUT_BACK;
    this.#putBack.push(request);
    this.#putBackSorted = false;
  }

  /** The requests in the state PUT_BACK, the newest first. */
  #sortPutBack(): Request[] {
    if (!this.#putBackSorted) this.#putBack.sort((a, b) => b.sequence - a.sequence);
    this.#putBackSorted = true;
    return this.#putBack;
  }

  #rewind(request: Request): void {
    this.#ring.putBack(request);
    this.#nextSequence--;
    this.#recycle(request);
    if (!this.#inOrder) return;
    if (request === this.#oldest) this.#oldest = this.#newest = undefined;
    else (this.#newest = request.older!).newer = undefined;
  }

  /** Completes a request with length 0. Its holder may still use the chain, so the chain is never reused. */
  fail(chain: Chain): void {
    const request = this.#release(chain);
    request.chain = new ElementChain(request);
    this.#finish(request, 0);
  }

  /** Takes a request away from the device. It goes back on the ring if it can, and otherwise fails. */
  revoke(chain: Chain): void {
    if (!this.canRewind(chain)) return this.fail(chain);
    const request = requestOf(chain);
    this.putBack(chain);
    request.chain = new ElementChain(request);
  }

  /** At a stop, gives the state PUT_BACK to the requests that a crashed back end left and the device has not taken. */
  collectUnfinished(): void {
    try {
      for (let request; this.#ring.hasUnfinished && (request = this.#takeFromRing());) {
        request.fromRing = false;
        this.#addPutBack(request);
      }
    } catch {
      // What cannot be read now stays in the inflight record.
    }
  }

  /** Completes with length 0 the requests that were put back and are not on the ring. Returns their count. */
  failPutBack(): number {
    const requests = this.#sortPutBack().splice(0).reverse();
    for (const request of requests) this.#finish(request, 0);
    return requests.length;
  }

  /** The chains that the device has taken since `takenCount` was `since` and still has, the newest first. */
  heldChains(since = 0): Chain[] {
    return this.#all.filter(({ state, takenAt }) => state === HELD && takenAt >= since)
      .sort((a, b) => b.sequence - a.sequence)
      .map(({ chain }) => chain);
  }

  /** What the next run must {@link restore}, the oldest first. The device holds nothing, and all is published. */
  kept(): KeptRequest[] {
    return this.#all.filter(({ state }) => state !== FREE).sort((a, b) => a.sequence - b.sequence).map((request) => {
      const { id, slots, readable, state, usedLength } = request;
      if (this.#log.active) request.markWritten(this.#log);
      const [spans, descriptors] = [request.spans(), this.#ring.recordedDescriptors(request)];
      return { id, slots, readable, spans, descriptors, usedLength: state === DONE ? usedLength : undefined };
    });
  }

  /** Takes on an earlier run's requests, before any other. Throws a `GuestError` if their memory is gone. */
  restore(kept: readonly KeptRequest[], memory: GuestMemory): void {
    for (const { id, slots, spans, readable, usedLength, descriptors } of kept) {
      if (this.full || slots < 1) throw keptRequestsMismatch();
      const request = Object.assign(this.#nextFree(), { id, slots });
      request.clear();
      for (const span of spans) {
        request.begin(request.length >= readable);
        this.restoreSpan(request, memory, span);
      }
      this.#ring.adopt(request, descriptors);
      this.#use(request, false);
      if (usedLength === undefined) this.#addPutBack(request);
      else this.#finish(request, usedLength);
    }
  }

  protected restoreSpan(element: Element, memory: GuestMemory, { address, length }: Span): void {
    element.appendRange(memory, address, length);
  }

  /** Closes the device's chains, and leaves the ring as it is. The pool is of no further use. */
  abandon(): void {
    for (const chain of this.heldChains()) this.#release(chain).state = FREE;
  }

  #release(chain: Chain): Request {
    const request = requestOf(chain);
    request.chain.close();
    this.#heldCount--;
    return request;
  }

  #finish(request: Request, usedLength: number): void {
    request.usedLength = usedLength;
    request.state = DONE;
    if (!this.#inOrder) return void (this.#done[this.#doneCount++] = request);
    for (; this.#oldest?.state === DONE; this.#oldest = this.#oldest.newer) {
      this.#done[this.#doneCount++] = this.#oldest;
    }
    if (this.#oldest === undefined) this.#newest = undefined;
  }

  #recycle(request: Request): void {
    request.state = FREE;
    this.#segmentCount -= request.segmentCount;
    if (request.segmentCount > SHRINK_ABOVE_SEGMENTS && this.#all.length > SHRINK_ABOVE_REQUESTS) request.shrink();
    this.#free[this.#freeCount++] = request;
  }

  /** Hands the completed requests to the driver, and says whether it wants to be notified. */
  publish(): boolean {
    const count = this.#doneCount;
    this.#consumed = false;
    if (count === 0) return this.#ring.needsNotification();
    if (this.#log.active) { for (let i = 0; i < count; i++) this.#done[i].markWritten(this.#log); }
    const notify = this.#ring.publish(this.#done, count);
    for (let i = 0; i < count; i++) this.#recycle(this.#done[i]);
    this.#doneCount = 0;
    return notify;
  }

  relocate(memory: GuestMemory): void {
    for (const request of this.#all) if (request.state !== FREE) request.relocate(memory);
  }
}

function requestOf(chain: Chain): Request {
  return (chain as ElementChain).element as Request;
}
