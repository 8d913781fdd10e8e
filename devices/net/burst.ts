import type { Frame, PortFrame } from "./frame.ts";

/** Some frames in order. An array will do. */
export interface Frames extends Iterable<Frame> {
  /** How many there are. */
  readonly length: number;
  /** The one at `index`, which must be from 0 to below `length`. */
  at(index: number): Frame | undefined;
}

/** How many frames a port takes in at once. */
export const BURST_SIZE = 64;

/** A list that is cleared and filled again without allocating. */
export class Burst implements Frames {
  length = 0;
  readonly #frames: PortFrame[] = [];

  at(index: number): PortFrame {
    return this.#frames[index];
  }

  push(frame: PortFrame): void {
    // A store costs more than a comparison, and a sender's frames tend to come to the same places.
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
