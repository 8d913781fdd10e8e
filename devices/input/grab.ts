import type { Evdev } from "../../ffi/kernel/evdev.ts";
import { SystemError } from "../../mod.ts";

/** Keeps a device's events from the host, for as long as a guest wants them. */
export class Grab {
  readonly #evdev: Evdev;
  readonly #onError: (error: Error) => void;
  /** It is "refused" if another program had the device at the last try. */
  #state: "released" | "taken" | "refused" = "released";

  constructor(evdev: Evdev, onError: (error: Error) => void) {
    this.#evdev = evdev;
    this.#onError = onError;
  }

  /**
   * Returns `false` if a key is down, whose event may then have been discarded. After a grab the host would never see
   * that key go up, and would repeat it. Often it is the Enter that started the VM.
   */
  takeUnlessKeysAreDown(): boolean {
    if (this.#state === "taken") return true;
    try {
      if (this.#evdev.pressedKeys().length > 0) return false;
      this.#evdev.grab();
      this.#state = "taken";
    } catch (error) {
      const isNews = this.#state !== "refused";
      this.#state = "refused";
      // The next read reports a device that has been unplugged.
      if (isNews && !SystemError.is(error, "ENODEV")) this.#onError(error as Error);
    }
    return true;
  }

  release(): void {
    if (this.#state === "taken") this.#evdev.ungrab();
    this.#state = "released";
  }
}
