import { Fifo } from "./fifo.ts";
import type { CanFrame } from "./frame.ts";

/** The most frames that wait for one receiver. Past this it misses frames, as a real controller does in an overrun. */
export const MAX_UNREAD_FRAMES = 65536;

/** The frames that a receiver has not read. An overrun is reported once, and again only after it has been emptied. */
export class Inbox extends Fifo<CanFrame> {
  readonly #onOverrun: (error: Error) => void;
  #overrunReported = false;

  constructor(onOverrun: (error: Error) => void) {
    super();
    this.#onOverrun = onOverrun;
  }

  override push(frame: CanFrame): void {
    if (this.length === 0) this.#overrunReported = false;
    if (this.length < MAX_UNREAD_FRAMES) return super.push(frame);
    if (this.#overrunReported) return;
    this.#overrunReported = true;
    this.#onOverrun(new Error(`Frames are being lost: ${MAX_UNREAD_FRAMES} wait for the receiver already`));
  }
}
