/**
 * Firecracker 1.17.0-dev (commit 81b38b9d), from src/vmm/src/devices/virtio/vhost_user.rs and block/vhost_user/.
 * It has a vhost-user disk and no other such device. It can neither reset that, nor snapshot a VM that has one.
 */
import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { block } from "./support/exercises.ts";
import type { Guest, Monitor } from "./support/guest.ts";
import { replay } from "./support/replay.ts";
import { bits, F, P, Wire } from "./support/wire.ts";

const VIRTIO_BLK_F_RO = bits(5);
const VIRTIO_BLK_F_FLUSH = bits(9);

class Firecracker implements Monitor {
  readonly queueSizes = [256];
  wire: Wire;
  features: bigint;
  #config: Uint8Array;

  constructor(readonly guest: Guest, readonly cacheType: string) {}

  async connect(path: string) {
    const wire = this.wire = this.guest.owned.use(new Wire(path));
    const wanted = F.VERSION_1 | F.EVENT_IDX | F.PROTOCOL_FEATURES | VIRTIO_BLK_F_RO
      | (this.cacheType === "Writeback" ? VIRTIO_BLK_F_FLUSH : 0n);
    await wire.setOwner();
    this.features = await wire.getFeatures() & wanted;
    await wire.setProtocolFeatures(await wire.getProtocolFeatures() & P.CONFIG);
    await this.updateConfig();
  }

  /** PATCH /drives does this too. */
  async updateConfig() {
    this.#config = await this.wire.getConfig(0, 60, 1);
  }

  readConfig(offset: number, length: number) {
    return Promise.resolve(this.#config.slice(offset, offset + length));
  }

  async onDriverOk() {
    const { wire, guest } = this;
    const [queue] = guest.queues;
    await wire.setFeatures(guest.features | F.PROTOCOL_FEATURES);
    await wire.setMemTable(guest.memory.region);
    await wire.setVringNum(0, queue.size);
    await wire.setVringAddr(queue);
    await wire.setVringBase(0, queue.availIdx);
    await wire.setVringCall(0, queue.callFd = guest.owned.use(eventfd()));
    await wire.setVringKick(0, queue.kickFd = guest.owned.use(eventfd()));
    await wire.setVringEnable(0, 1);
  }

  /** A pause stops only the CPUs. The back end sees nothing of it but this kick at its end. */
  resume() {
    signal(this.guest.queues[0].kickFd.raw);
    return Promise.resolve();
  }
}

for (const cacheType of ["Unsafe", "Writeback"]) {
  replay(`Firecracker starts, pauses and updates a disk with cache_type ${cacheType}`, block, async (vm) => {
    const monitor = new Firecracker(vm.guest, cacheType);
    await vm.start(monitor);
    await vm.inFlight(() => monitor.resume());
    await vm.inFlight(() => monitor.updateConfig());
  });
}
