import type { Fd } from "../../ffi/fd.ts";
import { AsyncFd } from "../async_fd.ts";
import { toError } from "../errors.ts";
import { MAX_STATE_BYTES } from "../protocol/payloads.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import type { Device } from "./device.ts";
import { decodeState, encodeState } from "./migration_state.ts";
import type { RingSettings } from "./ring_settings.ts";

/** The front end asks for the result only after the end of the stream, so this is time for the device alone. */
const CHECK_TIMEOUT_MS = 30_000;

/** One saving or loading of a device's own state. It runs beside the main socket, which stays served. */
export class StateTransfer implements Disposable {
  readonly #stream: AsyncFd;
  readonly #outcome = Promise.withResolvers<Error | undefined>();

  /** Takes over `fd`. */
  constructor(device: Device, vrings: readonly RingSettings[], fd: Fd, saving: boolean) {
    this.#stream = new AsyncFd(fd);
    this.#run(device, vrings, saving).then(() => undefined, toError).then(this.#outcome.resolve);
  }

  async #run(device: Device, vrings: readonly RingSettings[], saving: boolean): Promise<void> {
    using stream = this.#stream;
    if (saving) {
      const own = device.saveState ? await device.saveState() : new Uint8Array();
      return await stream.writeAll(encodeState({ kept: vrings.map(({ kept }) => kept), device: own }));
    }
    // The rings will start where the loaded state has them. Taking that for a reboot would wipe the state.
    for (const vring of vrings) vring.forgetEnding();
    const state = decodeState(await stream.readAll(MAX_STATE_BYTES), vrings.length * MAX_RING_SIZE);
    if (state.kept.length > vrings.length) throw new RangeError("the state has requests of a queue that is not there");
    if (device.loadState) await device.loadState(state.device);
    else if (state.device.length > 0) {
      throw new RangeError(`the device has no state, and got ${state.device.length} bytes`);
    }
    vrings.forEach((vring, index) => vring.kept = state.kept[index] ?? []);
  }

  /** Waits for the end, and returns the error if there was one. */
  async outcome(): Promise<Error | undefined> {
    const timer = setTimeout(() => this[Symbol.dispose](), CHECK_TIMEOUT_MS);
    return await this.#outcome.promise.finally(() => clearTimeout(timer));
  }

  [Symbol.dispose](): void {
    this.#outcome.resolve(new Error("the transfer of the device's state did not finish"));
    this.#stream[Symbol.dispose]();
  }
}
