import { Burst, type Frames } from "./burst.ts";
import type { PortFrame } from "./frame.ts";
import type { Port } from "./port.ts";

/** The most frames that wait for one port. A power of two. */
export const MAX_WAITING = 1024;
/** A wait shorter than this is spent going round the reactor, since a timer would overshoot it. */
const TIMER_THRESHOLD_MS = 2;

export interface RetryPolicy {
  readonly tries: number;
  readonly delayMs: number;
}

/**
 * The way out through one port. A frame that finds it full waits here for its further tries, still in its sender's
 * memory, while the switch goes on with everything else.
 */
export class Egress implements Frames {
  /** The frames of the current burst that go this way. */
  readonly burst = new Burst();
  readonly #port: Port;
  readonly #stripTag: boolean;
  readonly #policy: RetryPolicy;
  /** A ring of the frames that wait, and the last round in which each is tried. */
  readonly #waiting: PortFrame[] = [];
  readonly #lastRounds: number[] = [];
  #first = 0;
  length = 0;
  #round = 0;
  #nextRoundAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(port: Port, stripTag: boolean, policy: RetryPolicy) {
    this.#port = port;
    this.#stripTag = stripTag;
    this.#policy = policy;
  }

  at(index: number): PortFrame {
    return this.#waiting[(this.#first + index) % MAX_WAITING];
  }

  *[Symbol.iterator](): Iterator<PortFrame> {
    for (let i = 0; i < this.length; i++) yield this.at(i);
  }

  flush(): void {
    const { burst } = this;
    if (this.length > 0) this.#giveWaiting();
    // Frames do not overtake those that wait.
    const given = this.length === 0 ? this.#port.give(burst, this.#stripTag) : 0;
    for (let i = given; i < burst.length; i++) this.#hold(burst.at(i));
    burst.clear();
  }

  #hold(frame: PortFrame): void {
    const { tries, delayMs } = this.#policy;
    if (tries === 0 || this.length === MAX_WAITING) return void this.#port.counters.drops.full++;
    // The port may have gone down over a malformed buffer just now.
    if (!this.#port.up) return void this.#port.counters.drops.down++;
    if (this.length === 0) {
      this.#first = this.#round = 0;
      this.#nextRoundAt = performance.now() + delayMs;
      this.#port.wake();
    }
    const slot = (this.#first + this.length++) % MAX_WAITING;
    frame.retain();
    this.#waiting[slot] = frame;
    this.#lastRounds[slot] = this.#round + tries;
  }

  /** Tries the frames that wait. Only one try in each delay counts against them. */
  retry(): void {
    if (this.length > 0) this.#giveWaiting();
    if (this.length === 0) return;
    const now = performance.now();
    if (now >= this.#nextRoundAt) {
      this.#round++;
      this.#nextRoundAt = now + this.#policy.delayMs;
      while (this.length > 0 && this.#lastRounds[this.#first] <= this.#round) {
        this.#port.counters.drops.full++;
        this.#shift();
      }
    }
    if (this.length === 0) return;
    if (this.#nextRoundAt - now < TIMER_THRESHOLD_MS) return this.#port.wake();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#port.wake(), this.#nextRoundAt - now);
  }

  #giveWaiting(): void {
    const given = this.#port.give(this, this.#stripTag);
    for (let i = 0; i < given && this.length > 0; i++) this.#shift();
  }

  #shift(): void {
    const frame = this.#waiting[this.#first];
    this.#first = (this.#first + 1) % MAX_WAITING;
    this.length--;
    frame.release();
  }

  /** The port has gone down. */
  dropAll(): void {
    clearTimeout(this.#timer);
    this.#port.counters.drops.down += this.length;
    while (this.length > 0) this.#shift();
  }
}
