import { Burst, BURST_SIZE } from "./burst.ts";
import { PortFrame } from "./frame.ts";
import type { Port } from "./port.ts";

/** The most that waits for one port. */
export const MAX_WAITING_FRAMES = 1024;
export const MAX_WAITING_BYTES = 2 ** 20;
/** A wait shorter than this is spent going round the reactor, since a timer would overshoot it. */
const TIMER_THRESHOLD_MS = 2;

export interface RetryPolicy {
  readonly tries: number;
  readonly delayMs: number;
}

/**
 * The way out through one port. A frame that finds the port full waits here for its further tries. It waits as a copy, so
 * its sender has the buffer back at once and the switch goes on with everything else.
 */
export class Egress {
  /** The frames of the current burst that go this way. */
  readonly burst = new Burst();
  readonly #port: Port;
  readonly #stripTag: boolean;
  readonly #policy: RetryPolicy;
  /** Those from `#first` up to `#end` wait. The frames and their bytes are used afresh once none does. */
  readonly #copies: PortFrame[] = [];
  /** The last round in which each is tried. */
  readonly #lastRounds: number[] = [];
  #first = 0;
  #end = 0;
  #bodies: Uint8Array | undefined;
  #bodiesUsed = 0;
  readonly #retrying = new Burst();
  #round = 0;
  #nextRoundAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(port: Port, stripTag: boolean, policy: RetryPolicy) {
    this.#port = port;
    this.#stripTag = stripTag;
    this.#policy = policy;
  }

  flush(): void {
    const { burst } = this;
    // Frames do not overtake those that wait.
    const given = this.#giveWaiting() ? this.#port.give(burst, this.#stripTag) : 0;
    for (let i = given; i < burst.length; i++) this.#hold(burst.at(i));
    burst.clear();
  }

  #hold(frame: PortFrame): void {
    const { tries, delayMs } = this.#policy;
    const { up, counters: { drops } } = this.#port;
    // The port may have gone down over a malformed buffer just now.
    if (!up) return void drops.down++;
    if (tries === 0) return void drops.full++;
    if (this.#first >= this.#end) {
      this.#first =
        this.#end =
        this.#bodiesUsed =
        this.#round =
          0;
      this.#nextRoundAt = performance.now() + delayMs;
      this.#port.wake();
    }
    if (this.#end === MAX_WAITING_FRAMES || this.#bodiesUsed + frame.bodyLength > MAX_WAITING_BYTES) {
      return void drops.full++;
    }
    frame.copyInto(
      this.#copies[this.#end] ??= new PortFrame(),
      this.#bodies ??= new Uint8Array(MAX_WAITING_BYTES),
      this.#bodiesUsed,
    );
    this.#bodiesUsed += frame.bodyLength;
    this.#lastRounds[this.#end++] = this.#round + tries;
  }

  /** Tries the frames that wait. Only one try in each delay counts against them. */
  retry(): void {
    if (this.#giveWaiting()) return;
    const now = performance.now();
    if (now >= this.#nextRoundAt) {
      this.#round++;
      this.#nextRoundAt = now + this.#policy.delayMs;
      for (; this.#first < this.#end && this.#lastRounds[this.#first] <= this.#round; this.#first++) {
        this.#port.counters.drops.full++;
      }
      if (this.#first === this.#end) return;
    }
    if (this.#nextRoundAt - now < TIMER_THRESHOLD_MS) return this.#port.wake();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#port.wake(), this.#nextRoundAt - now);
  }

  /** Returns whether none waits any more. */
  #giveWaiting(): boolean {
    const retrying = this.#retrying;
    while (this.#first < this.#end) {
      retrying.clear();
      for (let i = this.#first; i < this.#end && retrying.length < BURST_SIZE; i++) retrying.push(this.#copies[i]);
      // They are set aside first, so that none is counted twice if the port goes down during the call.
      const after = this.#first += retrying.length;
      const left = retrying.length - this.#port.give(retrying, this.#stripTag);
      if (left === 0) continue;
      if (this.#port.up) this.#first = after - left;
      else this.#port.counters.drops.down += left;
      break;
    }
    return this.#first >= this.#end;
  }

  /** The port has gone down. */
  dropAll(): void {
    clearTimeout(this.#timer);
    this.#port.counters.drops.down += this.#end - this.#first;
    this.#first = this.#end;
  }
}
