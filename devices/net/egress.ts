import { Backlog } from "./backlog.ts";
import { Backpressure, type Uplink } from "./backpressure.ts";
import { Burst } from "./burst.ts";
import type { PortFrame } from "./frame.ts";
import type { Port } from "./port.ts";

/** A port that takes none of its waiting frames for this long, or for the longest pause if that is more, is stuck. */
export const STUCK_AFTER_MS = 1000;
/** A wait shorter than this is spent going round the reactor, since a timer would overshoot it. */
const TIMER_THRESHOLD_MS = 2;

export interface RetryPolicy {
  readonly tries: number;
  readonly delayMs: number;
  readonly maxPauseMs: number;
}

/**
 * The way out through one port. A frame that finds the port full waits here for its further tries. It waits as a copy, so
 * its sender has the buffer back at once and the switch goes on with everything else.
 *
 * An uplink sends far faster than a guest posts buffers, so its frames use up no tries unless the port is stuck. When they
 * fill half of the backlog, the uplink is paused and the rest stay in the kernel's queue.
 */
export class Egress {
  /** The frames of the current burst that go this way. */
  readonly burst = new Burst();
  readonly #port: Port;
  readonly #stripTag: boolean;
  readonly #policy: RetryPolicy;
  readonly #backlog = new Backlog();
  readonly #backpressure: Backpressure;
  readonly #retrying = new Burst();
  #round = 0;
  #nextRoundAt = 0;
  /** When the port counts as stuck, unless it takes a frame first. */
  #stuckAt = 0;
  /** The port's count of frames when that time was set. */
  #framesOut = -1;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(port: Port, stripTag: boolean, policy: RetryPolicy) {
    this.#port = port;
    this.#stripTag = stripTag;
    this.#policy = policy;
    this.#backpressure = new Backpressure(policy.maxPauseMs);
  }

  /** Sends the burst, which came from `uplink` or else from a guest. */
  flush(uplink: Uplink | undefined): void {
    const { burst } = this;
    // Frames do not overtake those that wait.
    const given = this.#giveWaiting() ? this.#port.give(burst, this.#stripTag) : 0;
    if (given < burst.length) {
      for (let i = given; i < burst.length; i++) this.#hold(burst.at(i), uplink !== undefined);
      if (uplink && this.#backlog.overHalfFull && !this.#isStuck(performance.now())) this.#backpressure.apply(uplink);
    }
    burst.clear();
  }

  #hold(frame: PortFrame, fromUplink: boolean): void {
    const { tries, delayMs } = this.#policy;
    const { up, counters: { drops } } = this.#port;
    // The port may have gone down over a malformed buffer just now.
    if (!up) return void drops.down++;
    if (tries === 0) return void drops.full++;
    if (this.#backlog.length === 0) {
      this.#round = 0;
      this.#nextRoundAt = performance.now() + delayMs;
      this.#port.wake();
    }
    if (!this.#backlog.push(frame, this.#round + tries, fromUplink)) drops.full++;
  }

  /** Call it only when the port is full. */
  #isStuck(now: number): boolean {
    const { framesOut } = this.#port.counters;
    if (framesOut !== this.#framesOut) {
      this.#framesOut = framesOut;
      this.#stuckAt = now + Math.max(STUCK_AFTER_MS, this.#policy.maxPauseMs);
    }
    return now >= this.#stuckAt;
  }

  /** Tries the frames that wait. Only one try in each delay counts against them. */
  retry(): void {
    const backlog = this.#backlog;
    if (this.#giveWaiting()) return;
    const now = performance.now();
    const stuck = this.#isStuck(now);
    if (backlog.oldest.fromUplink && !stuck) return this.#wakeIn(this.#stuckAt - now);
    if (now >= this.#nextRoundAt) {
      this.#round++;
      this.#nextRoundAt = now + this.#policy.delayMs;
      while (backlog.length > 0 && backlog.oldest.lastRound <= this.#round && (stuck || !backlog.oldest.fromUplink)) {
        backlog.remove(1);
        this.#port.counters.drops.full++;
      }
      this.#afterRemoval();
    }
    if (backlog.length > 0) this.#wakeIn(this.#nextRoundAt - now);
  }

  #wakeIn(delayMs: number): void {
    if (delayMs < TIMER_THRESHOLD_MS) return this.#port.wake();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#port.wake(), delayMs);
  }

  /** Returns whether none waits any more. */
  #giveWaiting(): boolean {
    const backlog = this.#backlog;
    const retrying = this.#retrying;
    const before = backlog.length;
    while (backlog.length > 0) {
      // They are taken out first, so that none is counted twice if the port goes down during the call.
      backlog.take(retrying);
      const left = retrying.length - this.#port.give(retrying, this.#stripTag);
      if (left === 0) continue;
      if (this.#port.up) backlog.putBack(left);
      else this.#port.counters.drops.down += left;
      break;
    }
    if (backlog.length < before) this.#afterRemoval();
    return backlog.length === 0;
  }

  #afterRemoval(): void {
    if (!this.#backlog.overHalfFull) this.#backpressure.release();
    if (this.#backlog.length === 0) clearTimeout(this.#timer);
  }

  /** The port has gone down. Its next guest does not start out stuck. */
  dropAll(): void {
    this.#port.counters.drops.down += this.#backlog.length;
    this.#backlog.remove(this.#backlog.length);
    this.#afterRemoval();
    this.#framesOut = -1;
  }
}
