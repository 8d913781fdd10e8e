/** A guest that knows its device only by its registers. The offsets are the specification's, not the product's. */
import assert from "node:assert/strict";
import { Allocator } from "../../core/frontend/allocator.ts";
import { RingQueue } from "../../core/frontend/driver_queue.ts";
import { MmioDevice, SharedMemory } from "../../mod.ts";

/** Above 4 GiB, so that the high half of each address register matters. */
const RAM_ADDRESS = 5 * 2 ** 30;

export class MmioGuest {
  memory = new SharedMemory(16 * 2 ** 20, RAM_ADDRESS);
  device;
  queues = [];
  errors = [];
  /** The interrupt status that the handler found, each time. */
  causes = [];
  line = false;

  static async connect(socketPath, options) {
    const guest = new MmioGuest();
    guest.device = await MmioDevice.connect(socketPath, {
      memory: [guest.memory],
      onInterrupt: (asserted) => (guest.line = asserted) && guest.#handleInterrupt(),
      onError: (error) => guest.errors.push(error.message),
      ...options,
    });
    return guest;
  }

  read(offset, size = 4) {
    return this.device.read(offset, size);
  }

  write(offset, value, size = 4) {
    return this.device.write(offset, size, value);
  }

  async #handleInterrupt() {
    const cause = await this.read(0x60);
    if (cause === 0) return;
    await this.write(0x64, cause);
    this.causes.push(cause);
    if (cause & 1) { for (const queue of this.queues) queue.processUsed(); }
  }

  async offeredFeatures() {
    let features = 0n;
    for (const word of [0, 1]) {
      await this.write(0x14, word);
      features |= BigInt(await this.read(0x10)) << BigInt(32 * word);
    }
    return features;
  }

  /** virtio 1.4, 3.1.1, up to FEATURES_OK. Returns whether the device accepted. */
  async negotiate(features) {
    for (const status of [0, 1, 3]) await this.write(0x70, status);
    for (const word of [0, 1]) {
      await this.write(0x24, word);
      await this.write(0x20, Number(features >> BigInt(32 * word) & 0xffffffffn));
    }
    await this.write(0x70, 11);
    return await this.read(0x70) === 11;
  }

  async setUpQueue(index, size, descriptors, driver, device) {
    await this.write(0x30, index);
    await this.write(0x38, size);
    for (const [offset, address] of [[0x80, descriptors], [0x90, driver], [0xa0, device]]) {
      await this.write(offset, address % 2 ** 32);
      await this.write(offset + 4, Math.floor(address / 2 ** 32));
    }
    await this.write(0x44, 1);
  }

  async boot(features, queueCount = 1, size = 64) {
    this.queues = [];
    assert.ok(await this.negotiate(features));
    const allocator = new Allocator(this.memory);
    for (let index = 0; index < queueCount; index++) {
      const queue = new RingQueue(allocator, size, features);
      const { descriptors, driver, device } = queue.parts;
      await this.setUpQueue(index, size, descriptors.address, driver.address, device.address);
      queue.notify = () => this.write(0x50, index);
      this.queues.push(queue);
    }
    await this.write(0x70, 15);
  }

  [Symbol.dispose]() {
    this.queues = [];
    this.device[Symbol.dispose]();
    this.memory[Symbol.dispose]();
  }
}
