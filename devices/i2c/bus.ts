import { checkRange, checkType } from "../../mod.ts";
import { chipTarget, type I2cChip } from "./chip.ts";
import { HostAdapter } from "./host_adapter.ts";
import { Router, type Target } from "./router.ts";

export const MAX_ADDRESS = 0x7f;

/** A bus's router is kept here so that it is not a public member. */
const routers = new WeakMap<I2cBus, Router>();

/**
 * An I2C bus for any number of guests. Each 7-bit address has a virtual chip, a chip of the host, or nothing.
 *
 * @example
 * ```ts
 * import { I2cBus } from "@vhostkit/vhostkit/i2c";
 *
 * const bus = new I2cBus();
 * using counter = bus.attach(0x20, { read: () => [new Date().getSeconds()] });
 * ```
 */
export class I2cBus {
  readonly #router = new Router();

  /** Makes a bus with nothing on it. */
  constructor() {
    routers.set(this, this.#router);
  }

  /** Puts a virtual chip on the bus. Dispose of the result to unplug it. */
  attach(address: number, chip: I2cChip): Disposable {
    const functions = [chip?.read, chip?.write].filter((member) => member !== undefined);
    const isChip = functions.length > 0 && functions.every((member) => typeof member === "function");
    checkType("attach a chip", "chip", chip, isChip, "an object with the functions `read` or `write`");
    this.#checkFree([address]);
    return this.#occupy([address], chipTarget(chip));
  }

  /**
   * Lets guests reach these addresses, and no others, on an adapter of the host. Throws if the adapter cannot be opened
   * or a driver of the host has one of the addresses. Dispose of the result to close the adapter.
   *
   * @param adapter Its number, its name as `i2cdetect -l` shows it, or the absolute path of its node.
   */
  passThrough(adapter: number | string, addresses: readonly number[]): Disposable {
    const isAdapter = typeof adapter === "string" || Number.isInteger(adapter);
    checkType("pass an adapter through", "adapter", adapter, isAdapter, "a number, a name or a path");
    checkType("pass an adapter through", "addresses", addresses, Array.isArray(addresses), "an array");
    this.#checkFree(addresses);
    const host = new HostAdapter(adapter, addresses);
    const owned = this.#occupy(addresses, host.target);
    owned.use(host);
    return owned;
  }

  #checkFree(addresses: readonly number[]): void {
    for (const address of addresses) {
      if (this.#router.targets.has(checkRange("I2C address", address, 0, MAX_ADDRESS))) {
        throw new RangeError(`Cannot use I2C address 0x${address.toString(16)}: the bus has a chip there already`);
      }
    }
  }

  #occupy(addresses: readonly number[], target: Target): DisposableStack {
    const owned = new DisposableStack();
    for (const address of addresses) {
      this.#router.targets.set(address, target);
      owned.defer(() => this.#router.targets.delete(address));
    }
    return owned;
  }
}

export function routerOf(bus: I2cBus): Router | undefined {
  return routers.get(bus);
}
