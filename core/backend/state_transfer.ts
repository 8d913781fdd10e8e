import type { Fd } from "../../ffi/fd.ts";
import { AsyncFd } from "../async_fd.ts";
import { toError } from "../errors.ts";
import { MAX_STATE_BYTES } from "../protocol/payloads.ts";
import type { Device } from "./device.ts";

/** The front end asks for the result only after the end of the stream, so this is time for the device alone. */
const CHECK_TIMEOUT_MS = 30_000;

/** One saving or loading of a device's own state. It runs beside the main socket, which stays served. */
export class StateTransfer implements Disposable {
  readonly #stream: AsyncFd;
  readonly #outcome = Promise.withResolvers<Error | undefined>();

  /** Takes over `fd`. */
  constructor(device: Device, fd: Fd, saving: boolean) {
    this.#stream = new AsyncFd(fd);
    this.#run(device, saving).then(() => undefined, toError).then(this.#outcome.resolve);
  }

  async #run(device: Device, saving: boolean): Promise<void> {
    using stream = this.#stream;
    if (saving) await stream.writeAll(await device.saveState!());
    else await device.loadState!(await stream.readAll(MAX_STATE_BYTES));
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
