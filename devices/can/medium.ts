import { errorReporter } from "../../mod.ts";
import { Fifo } from "./fifo.ts";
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
  /** The host's controller has left the bus, or its interface is down or gone. */
  busOff(): void;
  report(error: Error): void;
}

/** A station's place on a bus. */
export interface Link extends Disposable {
  readonly carriesFd: boolean;
  /** The station may have a frame to send. */
  wake(): void;
}

export type Medium = (station: Station) => Link;

/** Calls `onError` afterwards, so that it cannot take a station off the bus between a `peek` and its `take`. */
export function reporter(onError: ((error: Error) => void) | undefined): (error: unknown) => void {
  const report = errorReporter(onError);
  return (error) => queueMicrotask(() => report(error));
}

/** Frames in order, for a receiver that may be slow. An overrun is reported once, until the receiver has caught up. */
export class Inbox extends Fifo<CanFrame> {
  readonly #onOverrun: (error: Error) => void;
  #overrun = false;

  constructor(onOverrun: (error: Error) => void) {
    super();
    this.#onOverrun = onOverrun;
  }

  override push(frame: CanFrame): void {
    if (this.length === 0) this.#overrun = false;
    if (this.length < MAX_UNREAD_FRAMES) return super.push(frame);
    if (this.#overrun) return;
    this.#overrun = true;
    this.#onOverrun(new Error(`Frames are being lost: ${MAX_UNREAD_FRAMES} wait for the receiver already`));
  }
}
