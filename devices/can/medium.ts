import type { CanFrame } from "./frame.ts";

/** The most frames that wait for one receiver. Past this it misses frames, as a real controller does in an overrun. */
export const MAX_UNREAD_FRAMES = 65536;

/** Something on a bus: a guest's controller or a script. Its frames stay with it until the bus can take them. */
export interface Station {
  /** Whether it wants to hear that a frame has been on the wire, rather than just accepted. */
  readonly wantsConfirmation: boolean;
  /** Its next frame. It stays the same until it is taken. */
  peek(): CanFrame | undefined;
  /** Hands that frame over. The result is to be told how it went. */
  take(): (sent: boolean) => void;
  /** The frame is shared, and must not be changed. */
  receive(frame: CanFrame): void;
  setBusOff(off: boolean): void;
  report(error: Error): void;
}

/** A station's place on a bus. */
export interface Link extends Disposable {
  readonly carriesFd: boolean;
  /** The station may have a frame to send. */
  wake(): void;
}

export type Medium = (station: Station) => Link;

/** Frames in order, for a receiver that may be slow. */
export class Inbox {
  readonly #onOverrun: (error: Error) => void;
  #frames: CanFrame[] = [];
  #first = 0;
  #overrun = false;

  constructor(onOverrun: (error: Error) => void) {
    this.#onOverrun = onOverrun;
  }

  get length(): number {
    return this.#frames.length - this.#first;
  }

  push(frame: CanFrame): void {
    if (this.length < MAX_UNREAD_FRAMES) return void this.#frames.push(frame);
    if (this.#overrun) return;
    this.#overrun = true;
    this.#onOverrun(new Error(`Frames are being lost: ${MAX_UNREAD_FRAMES} wait for the receiver already`));
  }

  shift(): CanFrame {
    const frame = this.#frames[this.#first++];
    if (2 * this.#first >= this.#frames.length) {
      this.#frames = this.#frames.slice(this.#first);
      this.#first = 0;
    }
    if (this.length === 0) this.#overrun = false;
    return frame;
  }

  clear(): void {
    this.#frames = [];
    this.#first = 0;
    this.#overrun = false;
  }
}
