import { guarded } from "../../mod.ts";
import type { Frames } from "./burst.ts";
import type { PortCounters } from "./counters.ts";

export const DEFAULT_MTU = 1500;
export const MIN_MTU = 68;
export const MAX_MTU = 65535;

/** The callbacks through which a port reports to a program. What a callback throws goes to `onError`. */
export interface PortListener {
  /** A burst has come in. The list and its frames last until the call returns. Clone a frame to keep it. */
  onFrames(frames: Frames): void;
  /** The port may have room again after {@link Port.give} stopped early, or {@link Port.wake} was called. */
  onRoom?(): void;
  /** {@link Port.up} has changed. */
  onLink?(up: boolean): void;
}

/** Wraps the callbacks, and fills in those that are missing. What they throw or reject with goes to `report`. */
export function guardListener(listener: PortListener, report: (error: unknown) => void): Required<PortListener> {
  return {
    onFrames: guarded((frames) => listener.onFrames(frames), report),
    onRoom: guarded(() => listener.onRoom?.(), report),
    onLink: guarded((up) => listener.onLink?.(up), report),
  };
}

/** Somewhere that frames come from and go to: a guest, or a TAP interface. */
export interface Port extends AsyncDisposable {
  /** Whether frames can pass now. For a guest that means that its driver runs. */
  readonly up: boolean;
  /** Its counters, which keep counting. */
  readonly counters: PortCounters;
  /**
   * Sends frames in order, and returns how many it has sent or dropped. It stops at the first for which there is no room.
   * A frame that can never go out is counted as dropped. Offloads that the port lacks are done in software.
   *
   * @param stripTag Send the frames without their tags.
   */
  give(frames: Frames, stripTag?: boolean): number;
  /** Has `onRoom` called soon, if the port is up. */
  wake(): void;
  /** Closes the port. It is safe to repeat. */
  shutdown(): Promise<void>;
}
