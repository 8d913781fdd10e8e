import type { Frame, PortFrame } from "./frame.ts";

/** A list of frames. An array is one. */
export interface Frames extends Iterable<Frame> {
  /** How many there are. */
  readonly length: number;
  /** The frame at `index`, which must be from 0 to below `length`. */
  at(index: number): Frame | undefined;
}

/** The most frames that a port reads at once. */
export const BURST_SIZE = 64;

/** A list that is cleared and filled again without allocating. */
export class Burst implements Frames {
  length = 0;
  readonly #frames: PortFrame[] = [];

  at(index: number): PortFrame {
    return this.#frames[index];
  }

  push(frame: PortFrame): void {
    // A store costs more than a comparison, and senders reuse their frame objects, so the entry is often right already.
    if (this.#frames[this.length] !== frame) this.#frames[this.length] = frame;
    this.length++;
  }

  clear(): void {
    this.length = 0;
  }

  *[Symbol.iterator](): Iterator<PortFrame> {
    for (let i = 0; i < this.length; i++) yield this.#frames[i];
  }
}
