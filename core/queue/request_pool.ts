import type { DirtyLog } from "../memory/dirty_log.ts";
import type { GuestMemory } from "../memory/guest_memory.ts";
import type { Chain } from "./chain.ts";
import { Element } from "./element.ts";
import { ElementChain } from "./element_chain.ts";
import type { Ring } from "./ring.ts";

const FREE = 0;
/** The device has it. */
const HELD = 1;
/** It waits to be published. */
const DONE = 2;

class Request extends Element {
  state = FREE;
  /** Counts up in the order of taking. */
  sequence = 0;
  chain = new ElementChain(this);

  constructor(readonly pool: RequestPool) {
    super();
  }
}

/** The requests of one running ring, from the moment they are taken until the driver has them back. */
export class RequestPool {
  readonly #ring: Ring;
  readonly #log: DirtyLog;
  readonly #all: Request[] = [];
  readonly #free: Request[] = [];
  #freeCount = 0;
  readonly #done: Request[] = [];
  #doneCount = 0;
  #heldCount = 0;
  #nextSequence = 0;
  /** With IN_ORDER: requests by sequence modulo the ring's size, and the next one that may be published. */
  readonly #order: Request[] | undefined;
  #nextInOrder = 0;

  constructor(ring: Ring, log: DirtyLog, inOrder: boolean) {
    this.#ring = ring;
    this.#log = log;
    this.#order = inOrder ? new Array(ring.size) : undefined;
  }

  /** How many requests the device has. */
  get held(): number {
    return this.#heldCount;
  }

  /** The sequence number that the next request will get. */
  get nextSequence(): number {
    return this.#nextSequence;
  }

  /** An honest driver cannot have more requests out than its ring has entries, and no other one gets to. */
  get full(): boolean {
    return this.#freeCount === 0 && this.#all.length === this.#ring.size;
  }

  /** Whether buffers may go straight from the ring back to the driver, with no request made of them. */
  get allowsDirect(): boolean {
    return this.#freeCount === this.#all.length && !this.#log.active;
  }

  get hasCompleted(): boolean {
    return this.#doneCount > 0;
  }

  /** Throws whatever the ring throws. */
  take(): Chain | undefined {
    if (this.#freeCount === 0) {
      if (this.full) return undefined;
      this.#all.push(this.#free[this.#freeCount++] = new Request(this));
    }
    const request = this.#free[this.#freeCount - 1];
    if (!this.#ring.take(request)) return undefined;
    this.#freeCount--;
    this.#heldCount++;
    request.state = HELD;
    request.sequence = this.#nextSequence++;
    if (this.#order) this.#order[request.sequence % this.#order.length] = request;
    return request.chain.open(0, request.readable, request.readable, request.length);
  }

  /** Whether the device has `chain` from this pool. */
  holds(chain: Chain): boolean {
    const request = (chain as ElementChain).element as Request;
    return request.chain === chain && request.state === HELD && request.pool === this;
  }

  complete(chain: Chain): void {
    const request = this.#release(chain);
    this.#finish(request, request.written);
  }

  /** Whether `chain` is the latest one taken. */
  canPutBack(chain: Chain): boolean {
    return ((chain as ElementChain).element as Request).sequence === this.#nextSequence - 1;
  }

  putBack(chain: Chain): void {
    const request = this.#release(chain);
    if (this.#log.active) request.markWritten(this.#log);
    this.#ring.putBack(request);
    this.#nextSequence--;
    this.#recycle(request);
  }

  /** Completes a request with length 0. Its holder may still use the chain, so the chain is never reused. */
  fail(chain: Chain): void {
    const request = this.#release(chain);
    request.chain = new ElementChain(request);
    this.#finish(request, 0);
  }

  /** The chains that the device has, from sequence number `first` on, the newest first. */
  heldChains(first = 0): Chain[] {
    return this.#all.filter(({ state, sequence }) => state === HELD && sequence >= first)
      .sort((a, b) => b.sequence - a.sequence)
      .map(({ chain }) => chain);
  }

  /** Cuts the device off from its chains, and leaves the ring as it is. The pool is of no further use. */
  abandon(): void {
    for (const chain of this.heldChains()) this.#release(chain).state = FREE;
  }

  #release(chain: Chain): Request {
    const request = (chain as ElementChain).element as Request;
    request.chain.close();
    this.#heldCount--;
    return request;
  }

  #finish(request: Request, usedLength: number): void {
    request.usedLength = usedLength;
    request.state = DONE;
    const order = this.#order;
    if (order === undefined) return void (this.#done[this.#doneCount++] = request);
    while (this.#nextInOrder < this.#nextSequence && order[this.#nextInOrder % order.length].state === DONE) {
      this.#done[this.#doneCount++] = order[this.#nextInOrder++ % order.length];
    }
  }

  #recycle(request: Request): void {
    request.state = FREE;
    this.#free[this.#freeCount++] = request;
  }

  /** Hands the completed requests to the driver, and says whether it wants to be notified. */
  publish(): boolean {
    const count = this.#doneCount;
    if (this.#log.active) { for (let i = 0; i < count; i++) this.#done[i].markWritten(this.#log); }
    const notify = this.#ring.publish(this.#done, count);
    for (let i = 0; i < count; i++) this.#recycle(this.#done[i]);
    this.#doneCount = 0;
    return notify;
  }

  relocate(memory: GuestMemory): void {
    for (const request of this.#all) if (request.state === HELD) request.relocate(memory);
  }
}
