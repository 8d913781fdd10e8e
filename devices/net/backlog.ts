import { type Burst, BURST_SIZE } from "./burst.ts";
import { PortFrame } from "./frame.ts";

/** The most frames, and the most bytes of them, that wait for one port. */
export const MAX_WAITING_FRAMES = 1024;
export const MAX_WAITING_BYTES = 2 ** 20;

export class WaitingFrame {
  readonly frame = new PortFrame();
  /** Where its body starts, in bytes since the backlog was last empty. */
  start = 0;
  /** The last round of retries before it is dropped. */
  lastRound = 0;
  fromUplink = false;
}

/** Copies of the frames that wait for one port, oldest first. The entries and the bodies each have a ring buffer. */
export class Backlog {
  length = 0;
  readonly #entries: WaitingFrame[] = [];
  #first = 0;
  #bodies: Uint8Array | undefined;
  /** Where the newest body ends, counted as {@link WaitingFrame.start} is. */
  #end = 0;

  /** The backlog must not be empty. */
  get oldest(): WaitingFrame {
    return this.#entries[this.#first];
  }

  get overHalfFull(): boolean {
    return this.length > MAX_WAITING_FRAMES / 2
      || (this.length > 0 && this.#end - this.oldest.start > MAX_WAITING_BYTES / 2);
  }

  /** Adds a copy of `frame`, and returns whether there was room for it. */
  push(frame: PortFrame, lastRound: number, fromUplink: boolean): boolean {
    if (this.length === 0) this.#first = this.#end = 0;
    // A body is kept in one piece, so a body that would cross the end of the ring buffer goes at its start.
    const roomBeforeWrap = MAX_WAITING_BYTES - this.#end % MAX_WAITING_BYTES;
    const start = frame.bodyLength > roomBeforeWrap ? this.#end + roomBeforeWrap : this.#end;
    const end = start + frame.bodyLength;
    if (this.length === MAX_WAITING_FRAMES) return false;
    if (this.length > 0 && end - this.oldest.start > MAX_WAITING_BYTES) return false;
    const entry = this.#entries[(this.#first + this.length) % MAX_WAITING_FRAMES] ??= new WaitingFrame();
    frame.copyInto(entry.frame, this.#bodies ??= new Uint8Array(MAX_WAITING_BYTES), start % MAX_WAITING_BYTES);
    entry.start = start;
    entry.lastRound = lastRound;
    entry.fromUplink = fromUplink;
    this.#end = end;
    this.length++;
    return true;
  }

  /** Moves the oldest frames to `burst`. They last until the next `push`. */
  take(burst: Burst): void {
    burst.clear();
    for (; this.length > 0 && burst.length < BURST_SIZE; this.remove(1)) burst.push(this.oldest.frame);
  }

  /** Undoes `take` for the last `count` of its frames. */
  putBack(count: number): void {
    this.#first = (this.#first + MAX_WAITING_FRAMES - count) % MAX_WAITING_FRAMES;
    this.length += count;
  }

  /** Removes the `count` oldest frames. */
  remove(count: number): void {
    this.#first = (this.#first + count) % MAX_WAITING_FRAMES;
    this.length -= count;
  }
}
