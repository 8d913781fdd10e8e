/** The share of its time for which one port may pause the uplinks in the long run. */
export const PAUSE_SHARE = 0.1;
/** No timer is shorter. */
const MIN_PAUSE_MS = 1;

/** A port whose frames can be left in the kernel's queue. It reads again once each `pause` has had its `resume`. */
export interface Uplink {
  pause(): void;
  resume(): void;
}

/**
 * Pauses uplinks for one receiver. A pause also delays the frames for every other port, so the time comes out of a token
 * bucket, which holds `maxPauseMs` and fills at {@link PAUSE_SHARE}.
 */
export class Backpressure {
  readonly #maxPauseMs: number;
  readonly #paused = new Set<Uplink>();
  #creditMs: number;
  /** When the credit was last brought up to date. */
  #creditAt = performance.now();
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(maxPauseMs: number) {
    this.#creditMs = this.#maxPauseMs = maxPauseMs;
  }

  /** Pauses `uplink` until `release`, or until the credit runs out. */
  apply(uplink: Uplink): void {
    if (this.#paused.has(uplink)) return;
    if (this.#paused.size === 0) {
      this.#updateCredit(PAUSE_SHARE);
      if (this.#creditMs < MIN_PAUSE_MS) return;
      this.#timer = setTimeout(() => this.release(), this.#creditMs);
    }
    this.#paused.add(uplink);
    uplink.pause();
  }

  release(): void {
    if (this.#paused.size === 0) return;
    clearTimeout(this.#timer);
    this.#updateCredit(PAUSE_SHARE - 1);
    for (const uplink of this.#paused) uplink.resume();
    this.#paused.clear();
  }

  #updateCredit(rate: number): void {
    const now = performance.now();
    this.#creditMs = Math.min(this.#maxPauseMs, this.#creditMs + (now - this.#creditAt) * rate);
    this.#creditAt = now;
  }
}
