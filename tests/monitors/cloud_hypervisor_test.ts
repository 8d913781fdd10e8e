/**
 * cloud-hypervisor after v53.0 (commit ae44c297), from virtio-devices/src/vhost_user/ and vmm/src/lib.rs.
 * Its rings are split. Its generic device passes on no feature of a device's own, which leaves CAN with no kind of frame.
 */
import assert from "node:assert/strict";
import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { socketPair } from "../../ffi/libc/socket.ts";
import { SharedMemory } from "../../mod.ts";
import { assertBytes, fromHex, u16 } from "../support/mod.ts";
import * as exercises from "./support/exercises.ts";
import type { Guest, Monitor } from "./support/guest.ts";
import { type Memory, PAGE } from "./support/memory.ts";
import { type Replay, replay } from "./support/replay.ts";
import { bits, F, type Inflight, P, Wire } from "./support/wire.ts";

const FEATURES = F.INDIRECT_DESC | F.EVENT_IDX | F.VERSION_1 | F.IN_ORDER | F.ORDER_PLATFORM | F.NOTIFICATION_DATA
  | F.PROTOCOL_FEATURES | F.LOG_ALL;
const PROTOCOL_FEATURES = P.CONFIG | P.MQ | P.CONFIGURE_MEM_SLOTS | P.REPLY_ACK | P.INFLIGHT_SHMFD | P.LOG_SHMFD
  | P.DEVICE_STATE;

/** `--generic-vhost-user`, and all that `--disk` and `--net` have in common with it. */
class CloudHypervisor implements Monitor {
  wire: Wire;
  features = FEATURES;
  protocolFeatures = PROTOCOL_FEATURES | P.BACKEND_REQ;
  /** The configuration space, if the monitor keeps one of its own. */
  protected config: Uint8Array | undefined;
  #backendFeatures: bigint;
  #inflight: Inflight | undefined;
  /** Where each ring stopped for a snapshot. */
  #bases: number[] | undefined;
  #log: SharedMemory | undefined;

  constructor(readonly guest: Guest, public queueSizes: number[]) {}

  /** The queues that the back end is given. */
  protected get queues() {
    return this.guest.queues;
  }

  get #ackedFeatures() {
    return (this.guest.features | F.PROTOCOL_FEATURES) & this.#backendFeatures;
  }

  async #open(path: string) {
    this.wire = this.guest.owned.use(new Wire(path));
    await this.wire.setOwner();
    this.#backendFeatures = await this.wire.getFeatures();
  }

  async #setProtocolFeatures() {
    await this.wire.setProtocolFeatures(this.protocolFeatures);
    this.wire.needReply = "always";
  }

  async connect(path: string) {
    await this.#open(path);
    this.features &= this.#backendFeatures;
    this.protocolFeatures &= await this.wire.getProtocolFeatures();
    await this.#setProtocolFeatures();
    const count = await this.wire.getQueueNum();
    assert.ok(this.queueSizes.length <= count, `It needs ${this.queueSizes.length} queues, and is offered ${count}`);
  }

  async readConfig(offset: number, length: number) {
    return this.config?.slice(offset, offset + length) ?? await this.wire.getConfig(offset, length, 0);
  }

  writeConfig(offset: number, bytes: Uint8Array) {
    return this.wire.setConfig(offset, bytes, 1);
  }

  /** Each activation has a new inflight region. */
  onDriverOk() {
    this.#inflight = undefined;
    return this.#setUp();
  }

  async #setUp() {
    const { wire, guest, queues } = this;
    await wire.setFeatures(this.#ackedFeatures);
    await wire.setMemTable(guest.memory.region);
    for (const { index, size } of queues) await wire.setVringNum(index, size);
    if (!this.#inflight) {
      const { description, fd } = await wire.getInflightFd(queues.length, queues[0].size);
      this.#inflight = { description, fd: guest.owned.use(Fd.duplicate(fd.raw)) };
    }
    await wire.setInflightFd(this.#inflight);
    for (const queue of queues) {
      await wire.setVringAddr(queue);
      // Unless it has stopped the ring itself, it takes all that is available for done.
      await wire.setVringBase(queue.index, this.#bases?.[queue.index] ?? queue.availIdx);
      await wire.setVringCall(queue.index, queue.callFd ??= guest.owned.use(eventfd()));
      await wire.setVringKick(queue.index, queue.kickFd ??= guest.owned.use(eventfd()));
    }
    this.#bases = undefined;
    await this.#enable(1);
    if (this.protocolFeatures & P.BACKEND_REQ) {
      await wire.setBackendReqFd(socketPair().map((fd) => guest.owned.use(fd))[1]);
    }
  }

  async #enable(enable: 0 | 1) {
    for (const { index } of this.queues) await this.wire.setVringEnable(index, enable);
  }

  async reset() {
    for (const { index } of this.queues) {
      await this.wire.setVringEnable(index, 0);
      await this.wire.getVringBase(index);
    }
  }

  pause() {
    return this.#enable(0);
  }

  /** It kicks each queue and interrupts the guest for each, whether or not there is cause. */
  async resume() {
    for (const { kickFd, callFd } of this.queues) for (const fd of [kickFd, callFd]) signal(fd.raw);
    await (this.#bases ? this.#setUp() : this.#enable(1));
  }

  /** The VM must be paused. */
  async snapshot() {
    assert.ok(this.protocolFeatures & P.DEVICE_STATE, "Without DEVICE_STATE it loses the requests in flight");
    this.#bases = [];
    for (const { index } of this.queues) this.#bases[index] = await this.wire.getVringBase(index);
    return await this.wire.saveState(socketPair());
  }

  /** Goes on from a snapshot as a new process. The state goes in before the features and the memory. */
  async restore(path: string, state: Uint8Array, memory: Memory) {
    this.wire[Symbol.dispose]();
    this.guest.memory = memory;
    for (const queue of this.queues) queue.callFd = queue.kickFd = undefined;
    await this.#open(path);
    await this.#setProtocolFeatures();
    await this.wire.loadState(socketPair(), state);
    await this.onDriverOk();
    await this.resume();
  }

  /** The back end has gone, and the guest has run on. The inflight region is the one from before. */
  async reconnect(path: string) {
    await this.#open(path);
    await this.#setProtocolFeatures();
    await this.#setUp();
  }

  async startDirtyLog() {
    assert.ok(this.features & F.LOG_ALL && this.protocolFeatures & P.LOG_SHMFD, "It refuses to migrate without a log");
    await this.takeDirtyLog();
    await this.wire.setFeatures(this.#ackedFeatures | F.LOG_ALL);
    for (const queue of this.queues) await this.wire.setVringAddr(queue, { logged: true, logAddress: queue.device });
  }

  /** It never clears a log. It gives the back end a new one, and then reads the old. */
  async takeDirtyLog() {
    const old = this.#log;
    await this.wire.setLogBase(
      this.#log = this.guest.owned.use(new SharedMemory(this.guest.memory.region.size / PAGE / 8)),
    );
    return old?.bytes;
  }

  async stopDirtyLog() {
    for (const queue of this.queues) await this.wire.setVringAddr(queue);
    await this.wire.setFeatures(this.#ackedFeatures);
  }
}

/** `--disk vhost_user=on,num_queues=2`. */
class Disk extends CloudHypervisor {
  override features = FEATURES | bits(1, 2, 4, 5, 6, 9, 10, 11, 12, 13, 14);
  override protocolFeatures = PROTOCOL_FEATURES;

  override async connect(path: string) {
    await super.connect(path);
    this.config = await this.wire.getConfig(0, 60, 1);
    this.config.set(u16(this.queueSizes.length), 34);
  }
}

/** `--net vhost_user=on`. It negotiates the control queue with the back end, and then serves that queue itself. */
class Net extends CloudHypervisor {
  override features = FEATURES | bits(0, 1, 3, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15, 17, 21, 22);
  override protocolFeatures = PROTOCOL_FEATURES;
  readonly keepsControlQueue = true;

  protected override get queues() {
    return this.guest.queues.slice(0, this.guest.queues.length & ~1);
  }

  override async connect(path: string) {
    const [MAC, STATUS, CTRL_VQ, GUEST_ANNOUNCE] = [5, 16, 17, 21].map((bit) => bits(bit));
    await super.connect(path);
    this.config = this.protocolFeatures & P.CONFIG ? await this.wire.getConfig(0, 17, 1) : new Uint8Array(17);
    if (!(this.features & MAC)) this.config.set(fromHex("2e0000000001"));
    if (!(this.protocolFeatures & P.CONFIG)) this.features &= ~bits(3);
    this.config.set(u16(1, this.queueSizes.length / 2), 6);
    this.features |= MAC;
    if (!(this.features & CTRL_VQ)) return;
    this.features |= STATUS | GUEST_ANNOUNCE;
    this.queueSizes = [...this.queueSizes, this.queueSizes[0]];
  }
}

/** Copies the memory while the guest runs, and after that only the pages that the guest or the log says are dirty. */
async function migrate(vm: Replay, monitor: CloudHypervisor) {
  const source = vm.guest.memory;
  await monitor.startDirtyLog();
  const target = vm.guest.owned.use(source.clone());
  source.dirtyPages.clear();
  async function copyDirtyPages() {
    const log = await monitor.takeDirtyLog();
    target.top = source.top;
    for (let page = 0; page * PAGE < source.top; page++) {
      const dirty = source.dirtyPages.delete(page) || log[page >> 3] & 1 << page % 8;
      if (dirty) target.write(page * PAGE, source.read(page * PAGE, PAGE));
    }
  }
  await vm.exchange();
  await copyDirtyPages();
  await vm.exchange();
  await vm.inFlight(async () => {
    await monitor.pause();
    await copyDirtyPages();
    const state = await monitor.snapshot();
    await copyDirtyPages();
    assertBytes(target.inUse, source.inUse);
    await monitor.restore(await vm.newBackEnd(), state, target);
  });
}

const DEVICES = [
  ["net", exercises.net, Net, [256, 256]],
  ["net with an address and two pairs", exercises.netWithMac, Net, [256, 256, 256, 256]],
  ["net with one pair", exercises.netWithOnePair, Net, [256, 256]],
  ["block", exercises.block, Disk, [128, 128]],
  ["vsock", exercises.vsock, CloudHypervisor, [128, 256, 64]],
  ["input", exercises.input, CloudHypervisor, [64, 64]],
  ["rng", exercises.rng, CloudHypervisor, [256]],
];

for (const [name, exercise, Device, queueSizes] of DEVICES) {
  replay(`cloud-hypervisor starts, pauses, snapshots, migrates and resets ${name}`, exercise, async (vm) => {
    const monitor = new Device(vm.guest, queueSizes);
    await vm.start(monitor);
    await vm.pause(() => monitor.pause(), () => monitor.resume());
    await vm.inFlight(async () => {
      await monitor.pause();
      await monitor.snapshot();
      await monitor.resume();
    });
    // A migration that is called off.
    await vm.inFlight(() => monitor.startDirtyLog());
    await vm.inFlight(() => monitor.stopDirtyLog());
    // Its end is a snapshot and a restore.
    await migrate(vm, monitor);
    await vm.reset(() => monitor.reset());
  });

  replay(
    `cloud-hypervisor reconnects to ${name}, which serves what the guest asked meanwhile`,
    exercise,
    async (vm) => {
      const monitor = new Device(vm.guest, queueSizes);
      await vm.start(monitor);
      await vm.endBackEnd();
      await vm.inFlight(async () => await monitor.reconnect(await vm.newBackEnd()));
    },
  );
}

replay("cloud-hypervisor starts, pauses and resets a GPU, and refuses to migrate it", exercises.gpu, async (vm) => {
  const monitor = new CloudHypervisor(vm.guest, [256, 64]);
  await vm.start(monitor);
  await vm.pause(() => monitor.pause(), () => monitor.resume());
  await vm.reset(() => monitor.reset());
  assert.equal(monitor.features & F.LOG_ALL, 0n);
});
