import { Backlog } from "./backlog.ts";
import { Backpressure, type Uplink } from "./backpressure.ts";
import { Burst } from "./burst.ts";
import type { PortFrame } from "./frame.ts";
import type { Port } from "./port.ts";

/** A full port is stuck once it has accepted no frame for this long, or for `maxPauseMs` if that is longer. */
export const STUCK_AFTER_MS = 1000;
/** A timer would overshoot a wait that is shorter than this, so such a wait is spent in busy polling. */
const TIMER_THRESHOLD_MS = 2;

export interface RetryPolicy {
  readonly tries: number;
  readonly delayMs: number;
  readonly maxPauseMs: number;
}

/**
 * Sends frames out through one port. A frame that finds the port full is copied to a backlog and retried, so its sender
 * gets the buffer back at once and the switch goes on with other work. Retries happen in rounds, one in each `delayMs`,
 * and a frame is dropped after `tries` rounds.
 *
 * An uplink sends far faster than a guest posts buffers, so its frames are dropped only when the port is stuck. When the
 * backlog is over half full, the uplink is paused and its further frames stay in the kernel's queue.
 */
export class Egress {
  /** The frames of the current burst that are for this port. */
  readonly burst = new Burst();
  readonly #port: Port;
  readonly #stripTag: boolean;
  readonly #policy: RetryPolicy;
  readonly #backlog = new Backlog();
  readonly #backpressure: Backpressure;
  readonly #retrying = new Burst();
  #round = 0;
  #nextRoundAt = 0;
  /** When the port counts as stuck, unless it accepts a frame first. */
  #stuckAt = 0;
  /** The port's `framesOut` when `#stuckAt` was set, or -1. */
  #lastFramesOut = -1;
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
    // New frames must not overtake those in the backlog.
    const given = this.#drainBacklog() ? this.#port.give(burst, this.#stripTag) : 0;
    if (given < burst.length) {
      for (let i = given; i < burst.length; i++) this.#enqueue(burst.at(i), uplink !== undefined);
      if (uplink && this.#backlog.overHalfFull && !this.#isStuck(performance.now())) this.#backpressure.apply(uplink);
    }
    burst.clear();
  }

  #enqueue(frame: PortFrame, fromUplink: boolean): void {
    const { tries, delayMs } = this.#policy;
    const { up, counters: { drops } } = this.#port;
    // The port may have just gone down because of a malformed buffer.
    if (!up) return void drops.down++;
    if (tries === 0) return void drops.full++;
    if (this.#backlog.length === 0) {
      this.#round = 0;
      this.#nextRoundAt = performance.now() + delayMs;
      this.#port.wake();
    }
    if (!this.#backlog.push(frame, this.#round + tries, fromUplink)) drops.full++;
  }

  /** This starts the clock if the port has accepted a frame since the last call, so call it only when the port is full. */
  #isStuck(now: number): boolean {
    const { framesOut } = this.#port.counters;
    if (framesOut !== this.#lastFramesOut) {
      this.#lastFramesOut = framesOut;
      this.#stuckAt = now + Math.max(STUCK_AFTER_MS, this.#policy.maxPauseMs);
    }
    return now >= this.#stuckAt;
  }

  /** Tries to send the backlog. It may be called at any time, and starts a new round only when one is due. */
  retry(): void {
    const backlog = this.#backlog;
    if (this.#drainBacklog()) return;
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

  /** Sends as much of the backlog as the port accepts. Returns whether the backlog is now empty. */
  #drainBacklog(): boolean {
    const backlog = this.#backlog;
    const retrying = this.#retrying;
    const before = backlog.length;
    while (backlog.length > 0) {
      // The frames are taken out first, so that none is counted twice if the port goes down during the call.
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

  /** Drops the backlog because the port has gone down. The port no longer counts as stuck. */
  dropAll(): void {
    this.#port.counters.drops.down += this.#backlog.length;
    this.#backlog.remove(this.#backlog.length);
    this.#afterRemoval();
    this.#lastFramesOut = -1;
  }
}
