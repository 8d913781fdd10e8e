/** A served disk with the built-in driver. The requests are written from the specification, with none of the device's code. */
import { DiskImage, RamDisk, serveBlock } from "../../../devices/block/mod.ts";
import { Driver } from "../../../mod.ts";
import { blockRequest, readBlocks, writeBlocks } from "../../support/block_requests.ts";
import { cat, tempDir, u32, u64 } from "../../support/mod.ts";

export const [OK, IOERR, UNSUPP] = [0, 1, 2];
export const [IN, OUT, FLUSH, GET_ID, DISCARD, WRITE_ZEROES] = [0, 1, 4, 8, 11, 13];
export const [F_RO, F_FLUSH, F_CONFIG_WCE, F_DISCARD, F_WRITE_ZEROES] = [5n, 9n, 11n, 13n, 14n].map((bit) => 1n << bit);
export const WRITEBACK = 32;
export const MIB = 2 ** 20;
export const SIZE = 4 * MIB;

export const range = (sector, sectors, flags = 0) => cat(u64(sector), u32(sectors, flags));

export class Bench extends AsyncDisposableStack {
  dir = this.use(tempDir());
  path = this.dir.join("image");
  errors = [];

  async image(options = {}) {
    Deno.writeFileSync(this.path, new Uint8Array(), { append: true });
    if (Deno.statSync(this.path).size === 0) Deno.truncateSync(this.path, SIZE);
    return this.use(await DiskImage.open(this.path, options));
  }

  serve(storage, options = {}) {
    const socketPath = this.dir.join(crypto.randomUUID());
    const onError = ({ message }) => this.errors.push(message);
    return Object.assign(this.use(serveBlock({ socketPath, storage, onError, ...options })), { socketPath });
  }

  async attach({ socketPath }, options = {}) {
    const driver = this.use(await Driver.attach(socketPath, { queueCount: 2, features: F_FLUSH, ...options }));
    const status = async (type, ...data) => (await blockRequest(driver.queues[0], type, 0, data, 0)).status;
    return Object.assign(driver, {
      read: (sector, length) => readBlocks(driver.queues[1], sector, length),
      write: (sector, data) => writeBlocks(driver.queues[0], sector, data),
      flush: () => status(FLUSH),
      discard: (...ranges) => status(DISCARD, ...ranges),
      zero: (...ranges) => status(WRITE_ZEROES, ...ranges),
      config: async () => new DataView((await driver.frontend.readConfig(0, 60)).slice().buffer),
    });
  }

  start(storage, options = {}, driverOptions = {}) {
    return this.attach(this.serve(storage, options), driverOptions);
  }
}

/** Notes its calls. Those of a method in `held` wait until the test settles them. */
export class WatchedDisk extends RamDisk {
  calls = [];
  held = new Set();
  waiting = [];

  constructor() {
    super(SIZE);
  }

  async #note(name) {
    this.calls.push(name);
    if (this.held.has(name)) await new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }

  /** The calls since the last time, as one line. */
  news() {
    return this.calls.splice(0).join(" ");
  }

  async read(position, into) {
    await this.#note("read");
    super.read(position, into);
  }

  async write(position, data) {
    await this.#note("write");
    super.write(position, data);
  }

  flush() {
    return this.#note("flush");
  }
}
