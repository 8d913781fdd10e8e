/**
 * libkrun 1.18.0 (commit 6ed74fac), from src/devices/src/virtio/vhost_user/device.rs and mmio.rs.
 * It passes on every feature, so its guests use packed rings. It has no pause, snapshot or migration.
 */
import { eventfd } from "../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import * as exercises from "./support/exercises.ts";
import type { Guest, Monitor } from "./support/guest.ts";
import { replay } from "./support/replay.ts";
import { F, P, Wire } from "./support/wire.ts";

class Libkrun implements Monitor {
  wire: Wire;
  features: bigint;
  #hasConfig: boolean;
  /** They outlast a reset. */
  #kickFds: Fd[];

  /** With no `queueSizes`, it asks the back end how many queues there are. */
  constructor(readonly guest: Guest, public queueSizes?: number[]) {}

  async connect(path: string) {
    const wire = this.wire = this.guest.owned.use(new Wire(path));
    this.features = await wire.getFeatures() & ~F.PROTOCOL_FEATURES;
    const protocolFeatures = await wire.getProtocolFeatures() & (P.CONFIG | P.MQ);
    await wire.setProtocolFeatures(protocolFeatures);
    this.#hasConfig = (protocolFeatures & P.CONFIG) !== 0n;
    this.queueSizes ??= Array(await wire.getQueueNum()).fill(256);
    this.#kickFds = this.queueSizes.map(() => this.guest.owned.use(eventfd()));
  }

  async readConfig(offset: number, length: number) {
    return this.#hasConfig ? await this.wire.getConfig(offset, length, 0) : new Uint8Array(length);
  }

  writeConfig(offset: number, bytes: Uint8Array) {
    return this.wire.setConfig(offset, bytes, 0);
  }

  async onDriverOk() {
    const { wire, guest } = this;
    await wire.setOwner();
    await wire.setMemTable(guest.memory.region);
    await wire.setFeatures(guest.features | F.PROTOCOL_FEATURES);
    const callFd = guest.owned.use(eventfd());
    for (const [index, kickFd] of this.#kickFds.entries()) {
      // A queue that the driver has left alone is set up all the same, with size 0 at guest address 0.
      const queue = guest.queues[index] ?? { index, size: 0, descriptors: 0, driver: 0, device: 0 };
      Object.assign(queue, { kickFd, callFd });
      await wire.setVringNum(index, queue.size);
      await wire.setVringBase(index, 0);
      await wire.setVringAddr(queue);
      await wire.setVringKick(index, kickFd);
      await wire.setVringCall(index, callFd);
      await wire.setVringEnable(index, 1);
    }
  }

  async reset() {
    for (const index of this.queueSizes.keys()) await this.wire.setVringEnable(index, 0);
  }
}

/** The sizes are those of libkrun.h, for the devices that it names. */
const DEVICES = [
  ["vsock", exercises.vsock, [128, 128, 128]],
  ["CAN", exercises.can, [64, 64, 64]],
  ["input", exercises.input, [1024, 1024]],
  ["rng", exercises.rng, [256]],
  ["net", exercises.net],
  ["net with an address", exercises.netWithMac],
  ["net with one pair", exercises.netWithOnePair],
  ["GPU", exercises.gpu],
  ["block", exercises.block],
];

for (const [name, exercise, queueSizes] of DEVICES) {
  replay(`libkrun starts and resets ${name}`, exercise, async (vm) => {
    const monitor = new Libkrun(vm.guest, queueSizes);
    await vm.start(monitor);
    await vm.reset(() => monitor.reset());
  });
}
