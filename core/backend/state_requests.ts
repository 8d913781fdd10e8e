import { checkType } from "../arguments.ts";
import { AsyncFd } from "../async_fd.ts";
import type { Device } from "../device/device.ts";
import { toError } from "../errors.ts";
import { MAX_STATE_BYTES, NO_FD, STATE_LOAD, STATE_PHASE_STOPPED, STATE_SAVE } from "../protocol/payloads.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import { type Handlers, Refusal } from "./handlers.ts";
import { decodeState, encodeState } from "./migration_state.ts";
import type { RingRequests } from "./ring_requests.ts";

/** The front end asks for the result only after the end of the stream, so this is time for the device alone. */
const CHECK_TIMEOUT_MS = 30_000;

type Rings = Pick<RingRequests, "vrings" | "expectSuspended">;

/** The requests that save and load a device's state. The state moves over an fd of its own, while requests go on. */
export class StateRequests implements Disposable {
  readonly #device: Device;
  readonly #rings: Rings;
  /** The latest transfer. Its outcome is the error that ended it, if one did. */
  #transfer: { readonly stream: AsyncFd; readonly outcome: PromiseWithResolvers<Error | undefined> } | undefined;

  constructor(device: Device, rings: Rings) {
    this.#device = device;
    this.#rings = rings;
  }

  readonly handlers: Handlers = {
    SET_DEVICE_STATE_FD: ({ direction, phase }, message) => {
      if (direction !== STATE_SAVE && direction !== STATE_LOAD) throw new Refusal(`direction ${direction} is unknown`);
      if (phase !== STATE_PHASE_STOPPED) throw new Refusal(`phase ${phase} is unknown`);
      this.#rings.expectSuspended();
      this[Symbol.dispose]();
      const { stream, outcome } = this.#transfer = {
        stream: new AsyncFd(message.takeFd()),
        outcome: Promise.withResolvers(),
      };
      const transfer = direction === STATE_SAVE ? this.#save(stream) : this.#load(stream);
      transfer.finally(() => stream[Symbol.dispose]()).then(() => undefined, toError).then(outcome.resolve);
      return NO_FD;
    },
    CHECK_DEVICE_STATE: async () => {
      if (!this.#transfer) throw new Refusal("no state has been transferred");
      const timer = setTimeout(() => this.#cancel(), CHECK_TIMEOUT_MS);
      const cause = await this.#transfer.outcome.promise;
      clearTimeout(timer);
      if (cause) throw new Refusal(cause.message, { cause });
      return 0n;
    },
  };

  async #save(stream: AsyncFd): Promise<void> {
    const device = this.#device.saveState ? await this.#device.saveState() : new Uint8Array();
    checkType("save the state", "saveState()", device, device instanceof Uint8Array, "a Uint8Array");
    await stream.writeAll(encodeState({ kept: this.#rings.vrings.map(({ kept }) => kept), device }));
    for (const vring of this.#rings.vrings) vring.keptUnsaved = false;
  }

  async #load(stream: AsyncFd): Promise<void> {
    const { vrings } = this.#rings;
    // The rings will start where the loaded state has them. Taking that for a reboot would wipe the state.
    for (const vring of vrings) vring.forgetLastRun();
    const { kept, device } = decodeState(await stream.readAll(MAX_STATE_BYTES), vrings.length * MAX_RING_SIZE);
    if (kept.length > vrings.length) throw new RangeError("the state has requests of a queue that is not there");
    if (this.#device.loadState) await this.#device.loadState(device);
    else if (device.length > 0) throw new RangeError(`the device has no state, and got ${device.length} bytes`);
    for (const vring of vrings) vring.kept = kept[vring.index] ?? [];
  }

  #cancel(): void {
    this.#transfer?.outcome.resolve(new Error("the transfer of the device's state did not finish"));
    this.#transfer?.stream[Symbol.dispose]();
  }

  /** Ends the transfer under way, and forgets the last one. The front end may begin another. */
  [Symbol.dispose](): void {
    this.#cancel();
    this.#transfer = undefined;
  }
}
