/**
 * User-mode Linux, from arch/um/drivers/virtio_uml.c. The guest's kernel is the front end, so every feature reaches the
 * driver and the rings are packed. Its pause is a suspend to RAM. It has no snapshot or migration.
 */
import { eventfd } from "../../ffi/kernel/eventfd.ts";
import { socketPair } from "../../ffi/libc/socket.ts";
import * as exercises from "./support/exercises.ts";
import type { Guest, Monitor } from "./support/guest.ts";
import { RESERVED } from "./support/memory.ts";
import { replay } from "./support/replay.ts";
import { F, P, Wire } from "./support/wire.ts";

const MAX_QUEUES = 64;

class UserModeLinux implements Monitor {
  wire: Wire;
  features: bigint;
  queueSizes: number[];
  #hasConfig: boolean;

  constructor(readonly guest: Guest) {}

  async connect(path: string) {
    const wire = this.wire = this.guest.owned.use(new Wire(path));
    await wire.setOwner();
    this.features = await wire.getFeatures();
    const wanted = P.MQ | P.REPLY_ACK | P.BACKEND_REQ | P.CONFIG | P.INBAND_NOTIFICATIONS;
    const protocolFeatures = await wire.getProtocolFeatures() & wanted;
    this.#hasConfig = (protocolFeatures & P.CONFIG) !== 0n;
    // Even the request that negotiates acks asks for one.
    wire.needReply = "for acks";
    await wire.setProtocolFeatures(protocolFeatures);
    await this.#sendSocket((fd) => wire.setBackendReqFd(fd));
    // Older kernels do not ask, and take any count up to their own limit.
    this.queueSizes = Array(Math.min(await wire.getQueueNum(), MAX_QUEUES)).fill(256);
  }

  /** It needs SIGIO, which an eventfd does not raise, so it listens on sockets. Returns its own end. */
  async #sendSocket(send) {
    const [ours, theirs] = socketPair().map((fd) => this.guest.owned.use(fd));
    ours.setNonblocking();
    await send(theirs);
    theirs.close();
    return ours;
  }

  /** It always reads from offset 0. */
  async readConfig(offset: number, length: number) {
    return this.#hasConfig ? (await this.wire.getConfig(0, offset + length, 0)).slice(offset) : new Uint8Array(length);
  }

  writeConfig(offset: number, bytes: Uint8Array) {
    return this.wire.setConfig(offset, bytes, 0);
  }

  /** The next driver is offered only what this one has accepted. */
  onFeaturesOk() {
    return this.wire.setFeatures(this.features = this.guest.features | F.PROTOCOL_FEATURES);
  }

  /** The rings run from here on, before DRIVER_OK. */
  async onQueues() {
    const { wire, guest } = this;
    const { fd, size } = guest.memory.region;
    // Older kernels send the whole structure, which has room for two regions.
    const region = { fd, guestAddress: RESERVED, userAddress: RESERVED, offset: RESERVED, size: size - RESERVED };
    await wire.setMemTable(region, 2);
    for (const queue of guest.queues) {
      queue.callFd = await this.#sendSocket((fd) => wire.setVringCall(queue.index, fd));
      await wire.setVringNum(queue.index, queue.size);
      await wire.setVringBase(queue.index, 0);
      await wire.setVringAddr(queue, { logAddress: -1 });
    }
    for (const queue of guest.queues) {
      await wire.setVringKick(queue.index, queue.kickFd = guest.owned.use(eventfd()));
      await wire.setVringEnable(queue.index, 1);
    }
  }

  /** The reset itself sends nothing. This is the deletion of the queues that follows it. */
  async reset() {
    const { queues } = this.guest;
    for (const { index } of queues.toReversed()) await this.wire.setVringEnable(index, 0);
    await this.wire.getFeatures();
    for (const { callFd, kickFd } of queues) for (const fd of [callFd, kickFd]) fd.close();
  }

  async suspend() {
    for (const { index } of this.guest.queues) await this.wire.setVringEnable(index, 0);
  }

  async resume() {
    for (const { index } of this.guest.queues) await this.wire.setVringEnable(index, 1);
  }
}

const DEVICES = [
  ["vsock", exercises.vsock],
  ["net", exercises.net],
  ["net with an address", exercises.netWithMac],
  ["net with one pair", exercises.netWithOnePair],
  ["CAN", exercises.can],
  ["input", exercises.input],
  ["GPU", exercises.gpu],
  ["block", exercises.block],
  ["rng", exercises.rng],
];

for (const [name, exercise] of DEVICES) {
  replay(`user-mode Linux starts, suspends and resets ${name}`, exercise, async (vm) => {
    const monitor = new UserModeLinux(vm.guest);
    await vm.start(monitor);
    await vm.pause(() => monitor.suspend(), () => monitor.resume());
    await vm.reset(() => monitor.reset());
  });
}
