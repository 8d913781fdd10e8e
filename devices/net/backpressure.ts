/** In the long run, one port may keep the uplinks paused for this share of the time. */
export const PAUSE_SHARE = 0.1;
/** A timer cannot measure a shorter pause. */
const MIN_PAUSE_MS = 1;

/** A TAP port. While it is paused, its frames stay in the kernel's queue. Each `pause` needs its own `resume`. */
export interface Uplink {
  pause(): void;
  resume(): void;
}

/**
 * Pauses uplinks on behalf of one full port. A pause also delays the frames for every other port, so a token bucket limits
 * the time spent in pauses. The bucket holds `maxPauseMs` and fills at {@link PAUSE_SHARE}.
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
