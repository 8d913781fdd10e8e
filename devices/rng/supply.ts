/** One socket's entropy, fetched on demand and within a rate. It outlasts front ends, so reconnecting gains nothing. */
import { type Chain, checkType, inContext } from "../../mod.ts";
import type { EntropySource } from "./source.ts";

/** The most for one request. It is also the most that `crypto.getRandomValues` gives at once. */
const MAX_REQUEST_BYTES = 64 * 1024;
/** A source that has nothing is asked again after 1 ms, and then after twice as long each time, up to this. */
const MAX_RETRY_MS = 250;

export interface Rate {
  readonly maxBytes: number;
  readonly periodMs: number;
}

export class Supply implements Disposable {
  /** Called when it is worth trying {@link fill} again. */
  onReady: (() => void) | undefined;
  readonly #source: EntropySource;
  readonly #rate: Rate;
  readonly #report: (error: unknown) => void;
  #state: "idle" | "reading" | "sleeping" | "ended" = "idle";
  #timer: ReturnType<typeof setTimeout> | undefined;
  #fetched: Uint8Array = new Uint8Array();
  #periodEnd = 0;
  #quota = 0;
  #retryMs = 1;
  /** The source has failed and has given nothing since, so another failure is no news. */
  #failing = false;

  constructor(source: EntropySource, rate: Rate, report: (error: unknown) => void) {
    this.#source = source;
    this.#rate = rate;
    this.#report = report;
  }

  /** Writes at least one byte to a request that has room, or else returns `false` and calls {@link onReady} later. */
  fill(request: Chain): boolean {
    const count = Math.min(this.#fetched.length, request.writable);
    if (count === 0) {
      if (this.#state === "idle") this.#fetch(Math.min(request.writable, MAX_REQUEST_BYTES));
      return false;
    }
    request.write(this.#fetched, 0, count);
    this.#fetched = this.#fetched.subarray(count);
    return true;
  }

  async #fetch(wanted: number): Promise<void> {
    if (this.#renewQuota() === 0) return this.#sleep(Math.ceil(this.#periodEnd - performance.now()));
    this.#state = "reading";
    const bytes = await this.#read(Math.min(wanted, this.#quota));
    if (this.#state !== "reading") return;
    if (bytes.length === 0) {
      this.#sleep(this.#retryMs);
      this.#retryMs = Math.min(2 * this.#retryMs, MAX_RETRY_MS);
      return;
    }
    // Bytes count in the period in which they arrive.
    this.#quota = this.#renewQuota() - bytes.length;
    this.#fetched = bytes;
    this.#retryMs = 1;
    this.#failing = false;
    this.#wake();
  }

  #renewQuota(): number {
    const now = performance.now();
    if (now >= this.#periodEnd) [this.#periodEnd, this.#quota] = [now + this.#rate.periodMs, this.#rate.maxBytes];
    return this.#quota;
  }

  async #read(length: number): Promise<Uint8Array> {
    try {
      const bytes = await this.#source.read(length);
      const fits = bytes instanceof Uint8Array && bytes.length <= length;
      checkType("use the source", "read()", bytes, fits, `a Uint8Array of at most ${length} bytes`);
      // The source may reuse its array.
      return new Uint8Array(bytes);
    } catch (error) {
      if (!this.#failing && this.#state !== "ended") this.#report(inContext("The guest waits for entropy", error));
      this.#failing = true;
      return new Uint8Array();
    }
  }

  #sleep(delayMs: number): void {
    this.#state = "sleeping";
    this.#timer = setTimeout(() => this.#wake(), delayMs);
  }

  #wake(): void {
    this.#state = "idle";
    this.onReady?.();
  }

  [Symbol.dispose](): void {
    this.#state = "ended";
    clearTimeout(this.#timer);
  }
}
