/** How a bus and the stations on it talk to each other. */
import type { CanFrame } from "./frame.ts";

/** A guest's controller or a script's node. It keeps its frames until the bus takes them, one at a time. */
export interface Station {
  /** Whether a frame counts as sent only once it has been on the wire, and not when the host's kernel accepts it. */
  readonly wantsConfirmation: boolean;
  /** Returns the station's next frame, and the same one again until {@link take} is called. */
  peek(): CanFrame | undefined;
  /** Takes the frame that {@link peek} returned. The bus calls the result to say whether the frame was sent. */
  take(): (sent: boolean) => void;
  /** Gives the station a frame from the bus. Other stations get the same object, so it must not be changed. */
  receive(frame: CanFrame): void;
  /** The host's controller is bus-off, or its interface is down or gone. */
  busOff(): void;
  report(error: Error): void;
}

/** A station's connection to a bus. Disposing of it takes the station off the bus. */
export interface Link extends Disposable {
  /** Whether the bus carries CAN FD frames. */
  readonly supportsCanFd: boolean;
  /** Tells the bus that the station may have a frame to send. */
  wake(): void;
}

/** What carries a bus's frames: this process or a SocketCAN interface. Calling it connects a station. */
export type Medium = (station: Station) => Link;
