/**
 * crosvm (commit f1e797a6), from devices/src/virtio/vhost_user_frontend/ and third_party/vmm_vhost/.
 * Its rings are split and have 32,768 entries. It has snapshots but no live migration, and no device type for CAN.
 */
import assert from "node:assert/strict";
import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { pipe } from "../../ffi/libc/fd.ts";
import { socketPair } from "../../ffi/libc/socket.ts";
import * as exercises from "./support/exercises.ts";
import type { Guest, Monitor } from "./support/guest.ts";
import { replay } from "./support/replay.ts";
import { F, P, Wire } from "./support/wire.ts";

const FEATURES = F.DEVICE_SPECIFIC | F.VERSION_1 | F.EVENT_IDX | F.SUSPEND | F.PROTOCOL_FEATURES;
/** It negotiates acks and never asks for one. */
const PROTOCOL_FEATURES = P.CONFIG | P.MQ | P.BACKEND_REQ | P.DEVICE_STATE | P.REPLY_ACK;

class Crosvm implements Monitor {
  wire: Wire;
  features: bigint;
  protocolFeatures: bigint;
  queueSizes: number[];
  #sentFeatures: bigint;
  /** Where each ring stopped. */
  #bases: number[] = [];

  constructor(readonly guest: Guest) {}

  async connect(path: string) {
    const wire = this.wire = this.guest.owned.use(new Wire(path));
    await wire.setOwner();
    this.features = await wire.getFeatures() & FEATURES;
    this.#sentFeatures = F.PROTOCOL_FEATURES;
    await wire.setProtocolFeatures(this.protocolFeatures = await wire.getProtocolFeatures() & PROTOCOL_FEATURES);
    const [, theirs] = socketPair().map((fd) => this.guest.owned.use(fd));
    await wire.setBackendReqFd(theirs);
    this.queueSizes = Array(await wire.getQueueNum()).fill(32768);
  }

  /** It asks whether or not CONFIG was negotiated. */
  readConfig(offset: number, length: number) {
    return this.wire.getConfig(offset, length, 1);
  }

  writeConfig(offset: number, bytes: Uint8Array) {
    return this.wire.setConfig(offset, bytes, 0);
  }

  /** It does not repeat the features, even after a reset. */
  async #setFeatures() {
    const features = this.guest.features | F.PROTOCOL_FEATURES;
    if (features !== this.#sentFeatures) await this.wire.setFeatures(this.#sentFeatures = features);
  }

  onDriverOk() {
    this.#bases = [];
    return this.wake();
  }

  async wake() {
    const { wire, guest } = this;
    await this.#setFeatures();
    await wire.setMemTable(guest.memory.region);
    for (const queue of guest.queues) {
      await wire.setVringNum(queue.index, queue.size);
      await wire.setVringAddr(queue);
      await wire.setVringBase(queue.index, this.#bases[queue.index] ?? 0);
      await wire.setVringCall(queue.index, queue.callFd ??= guest.owned.use(eventfd()));
      await wire.setVringKick(queue.index, queue.kickFd ??= guest.owned.use(eventfd()));
      await wire.setVringEnable(queue.index, 1);
    }
  }

  /** A reset sends just the same. */
  async sleep() {
    for (const { index } of this.guest.queues) {
      await this.wire.setVringEnable(index, 0);
      assert.ok((this.#bases[index] = await this.wire.getVringBase(index)) <= 0xffff);
    }
  }

  async snapshot() {
    assert.ok(this.protocolFeatures & P.DEVICE_STATE, "crosvm takes no snapshot without DEVICE_STATE");
    await this.sleep();
    const state = await this.wire.saveState(pipe());
    // The interrupts that have been raised are part of a snapshot.
    this.guest.takeInterrupts();
    return state;
  }

  /** Goes on from a snapshot that was just taken, as a new process with new memory and fds. */
  async restore(path: string, state: Uint8Array) {
    const { guest } = this;
    this.wire[Symbol.dispose]();
    guest.memory = guest.owned.use(guest.memory.clone());
    for (const queue of guest.queues) queue.callFd = queue.kickFd = undefined;
    await this.connect(path);
    assert.equal(guest.features & ~this.features, 0n);
    await this.#setFeatures();
    await this.wire.loadState(pipe(), state);
    await this.wake();
    for (const { kickFd } of guest.queues) signal(kickFd.raw);
  }
}

const DEVICES = [
  ["vsock", exercises.vsock],
  ["net", exercises.net],
  ["net with an address", exercises.netWithMac],
  ["net with one pair", exercises.netWithOnePair],
  ["input", exercises.input],
  ["block", exercises.block],
  ["rng", exercises.rng],
];

for (const [name, exercise] of DEVICES) {
  replay(`crosvm starts, suspends, snapshots, restores and resets ${name}`, exercise, async (vm) => {
    const monitor = new Crosvm(vm.guest);
    await vm.start(monitor);
    await vm.pause(() => monitor.sleep(), () => monitor.wake());
    await vm.inFlight(async () => {
      await monitor.snapshot();
      await monitor.wake();
    });
    await vm.inFlight(async () => {
      const state = await monitor.snapshot();
      // A snapshot is restored once the old VM has ended. Until then its disk is locked.
      await vm.endBackEnd();
      await monitor.restore(await vm.newBackEnd(), state);
    });
    await vm.reset(() => monitor.sleep());
  });
}

replay("crosvm starts, suspends and resets a GPU, and refuses to snapshot it", exercises.gpu, async (vm) => {
  const monitor = new Crosvm(vm.guest);
  await vm.start(monitor);
  await vm.pause(() => monitor.sleep(), () => monitor.wake());
  await vm.reset(() => monitor.sleep());
  assert.equal(monitor.protocolFeatures & P.DEVICE_STATE, 0n);
});
