import type { Incoming } from "../channel.ts";
import type { Lifecycle } from "../device/lifecycle.ts";
import { reportBroken } from "../device/signals.ts";
import type { RingLocation, Translator } from "../device/virtqueue.ts";
import { GuestError, ProtocolError } from "../errors.ts";
import { resolveArea, VHOST_ACCESS_RO } from "../memory/address_space.ts";
import type { Iotlb } from "../memory/iotlb.ts";
import {
  VHOST_USER_PROTOCOL_F_DEVICE_STATE,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN,
  VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
} from "../protocol/features.ts";
import { VHOST_USER_NEED_REPLY } from "../protocol/header.ts";
import { inflightArea, VHOST_VRING_F_LOG, type VringAddress } from "../protocol/payloads.ts";
import { DESCRIPTOR_SIZE, sizeFault, WRAP } from "../queue/layout.ts";
import { packedStartingBase } from "../queue/packed_ring.ts";
import type { BackendChannel } from "./backend_channel.ts";
import { type Handlers, optionalFd, Refusal, Reply } from "./handlers.ts";
import { InbandNotifications } from "./inband_notifications.ts";
import { InflightRegion } from "./inflight_region.ts";
import type { Negotiation } from "./negotiation.ts";
import { Vring } from "./vring.ts";

export interface RingRequestsOptions {
  readonly lifecycle: Lifecycle;
  readonly negotiation: Negotiation;
  readonly iotlb: Iotlb;
  readonly translate: Translator;
  readonly channel: BackendChannel;
  report(error: Error): void;
}

/** The requests by which a front end sets up, starts and stops rings. It works out from them when a driver is new. */
export class RingRequests implements Disposable {
  readonly vrings: readonly Vring[];
  readonly #options: RingRequestsOptions;
  readonly #lifecycle: Lifecycle;
  readonly #inflight = new InflightRegion();
  readonly #inband: InbandNotifications;

  constructor(options: RingRequestsOptions) {
    this.#options = options;
    this.#lifecycle = options.lifecycle;
    this.vrings = options.lifecycle.virtqueues.map((virtqueue) => new Vring(virtqueue));
    this.#inband = new InbandNotifications(options.channel, options.report);
    // Unless its feature is enabled, each of these requests is left to the device's hooks.
    const { enabled } = options.negotiation.offer;
    if (enabled & VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS) {
      this.handlers = { ...this.handlers, VRING_KICK: ({ index }) => this.#kick(this.#vring(index)) };
    }
    if (enabled & VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN) {
      this.handlers = { ...this.handlers, GET_VRING_BASE_SKIP_DRAIN: ({ index }) => this.#stop(index, true) };
    }
  }

  readonly handlers: Handlers = {
    GET_QUEUE_NUM: () => BigInt(this.vrings.length),
    SET_VRING_NUM: ({ index, num }, message) => this.#setUpAnew(index, (vring) => this.#setSize(vring, num, message)),
    SET_VRING_BASE: ({ index, num }) => this.#setUpAnew(index, (vring) => void (vring.base = num)),
    // This also comes while the ring runs, to switch logging on or off.
    SET_VRING_ADDR: (addresses) =>
      this.#change(addresses.index, (vring) => {
        vring.addresses = addresses;
        vring.newlyAddressed = true;
        if (vring.virtqueue.running) vring.virtqueue.relocate(this.#locate(addresses));
        else this.#runIfComplete(vring);
      }),
    SET_VRING_KICK: ({ index, hasFd }, message) =>
      this.#change(index, (vring) => {
        vring.virtqueue.setKick(optionalFd(message, hasFd));
        this.#start(vring);
      }),
    SET_VRING_CALL: ({ index, hasFd }, message) =>
      this.#change(index, ({ call, virtqueue }) => {
        call.replace(optionalFd(message, hasFd));
        // A completion may have been signalled on the old fd after its reader left.
        if (virtqueue.running) call.send();
      }),
    SET_VRING_ERR: ({ index, hasFd }, message) =>
      this.#change(index, ({ error }) => error.replace(optionalFd(message, hasFd))),
    SET_VRING_ENABLE: ({ index, num }) => {
      if (num > 1) throw new ProtocolError(`${num} is neither 0 nor 1`);
      return num ? this.#change(index, (vring) => this.#enable(vring)) : this.#vring(index).virtqueue.disable();
    },
    // A front end without SKIP_DRAIN accepts GET_VRING_BASE_INFLIGHT only if no stop has to wait.
    GET_VRING_BASE: ({ index }) =>
      this.#stop(index, !this.#options.negotiation.hasEnabled(VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN)),
    RESET_OWNER: async () => void await Promise.all(this.vrings.map(({ virtqueue }) => virtqueue.disable())),

    GET_INFLIGHT_FD: async (shape, message) => {
      await this.#expectNoDriver();
      const [description, fd] = this.#inflight.create(shape, this.#has(VIRTIO_F_RING_PACKED));
      // The message is disposed of after its reply has gone out, and the fd with it.
      message.fds.push(fd);
      return new Reply(inflightArea.encode(description), [fd.raw]);
    },
    SET_INFLIGHT_FD: async (description, message) => {
      await this.#expectNoDriver();
      using fd = message.takeFd();
      this.#inflight.use(description, fd);
    },
  };

  /** The specification's word for a device none of whose rings is started. */
  get suspended(): boolean {
    return !this.vrings.some(({ started }) => started);
  }

  expectSuspended(): void {
    if (!this.suspended) throw new Refusal("a queue is still started");
  }

  #has(feature: bigint): boolean {
    return (this.#lifecycle.features & feature) !== 0n;
  }

  #vring(index: number): Vring {
    if (index < this.vrings.length) return this.vrings[index];
    throw new ProtocolError(`there is no queue ${index}, as the device has ${this.vrings.length}`);
  }

  #change(index: number, change: (vring: Vring) => void): Promise<void> {
    const vring = this.#vring(index);
    return this.#lifecycle.whileLocked(() => change(vring), [vring.virtqueue]);
  }

  get #isInband(): boolean {
    return this.#options.negotiation.hasEnabled(VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS);
  }

  #start(vring: Vring): void {
    vring.started = true;
    this.#runIfComplete(vring);
    this.#options.channel.resume();
  }

  #startInband(vring: Vring): void {
    this.#inband.prepare(vring);
    this.#start(vring);
  }

  /** In band, user-mode Linux kicks a ring only when it first uses it. The device would not be ready until then. */
  #enable(vring: Vring): void {
    if (this.#isInband && !vring.started && vring.newlyAddressed) this.#startInband(vring);
    vring.virtqueue.enable();
  }

  async #kick(vring: Vring): Promise<void> {
    if (!this.#isInband) throw new Refusal("INBAND_NOTIFICATIONS was not negotiated");
    if (!vring.started) await this.#change(vring.index, () => this.#startInband(vring));
    this.#inband.kick(vring);
  }

  /** A front end that sets the size or the base of a running ring has reset the device without saying so. */
  async #setUpAnew(index: number, change: (vring: Vring) => void): Promise<void> {
    if (this.#vring(index).virtqueue.running) await this.#dropOldDriver();
    await this.#change(index, change);
  }

  /** cloud-hypervisor resets a device by disabling its rings, and brings the inflight region as it starts it again. */
  async #expectNoDriver(): Promise<void> {
    const running = this.#lifecycle.virtqueues.filter(({ running }) => running);
    if (running.length > 0 && !running.some(({ enabled }) => enabled)) await this.#dropOldDriver();
    this.expectSuspended();
  }

  #dropOldDriver(): Promise<void> {
    return this.#lifecycle.whileLocked(() => {
      for (const vring of this.vrings) vring.abandon();
      this.#inflight.clear();
    });
  }

  #setSize(vring: Vring, size: number, message: Incoming): void {
    // Even a size that is refused is stored. A front end that cannot be told must not get a ring of the old size.
    vring.size = size;
    this.#runIfComplete(vring);
    // libkrun also sets up the rings that the driver does not use, with size 0.
    if (size === 0 && !(message.flags & VHOST_USER_NEED_REPLY)) return;
    // Until the features are known, the ring may turn out to be packed, and so have any size.
    const fault = sizeFault(
      size,
      this.#has(VIRTIO_F_RING_PACKED) || !this.#lifecycle.features,
      vring.virtqueue.maxSize,
    );
    if (fault) throw new Refusal(`queue ${vring.index} cannot run, as ${fault}`);
  }

  #runIfComplete(vring: Vring): void {
    const { virtqueue, started, size, addresses, call, error, index } = vring;
    if (virtqueue.running || !started || !size || !addresses) return;
    const { negotiation, iotlb, translate, report } = this.#options;
    const packed = this.#has(VIRTIO_F_RING_PACKED);
    try {
      if (this.#isInband) this.#inband.relaySignals(vring);
      const fault = sizeFault(size, packed, virtqueue.maxSize);
      if (fault) throw new GuestError(fault);
      const location = this.#locate(addresses);
      const base = packed ? findPackedBase(vring.base ?? WRAP, size, location) : vring.base ?? 0;
      if (vring.isNewDriver(base)) {
        for (const each of this.vrings) each.forgetLastRun();
        this.#lifecycle.driverRestarted();
      }
      virtqueue.start({
        ...{ size, base, location, call, error, kept: vring.kept },
        ...this.#has(VIRTIO_F_ACCESS_PLATFORM) ? { buffers: iotlb, translate } : { buffers: this.#lifecycle.memory },
        inOrder: (negotiation.offer.features & VIRTIO_F_IN_ORDER) !== 0n,
        inflight: this.#inflight.recordOf(index, size, packed),
        leavesInflight: negotiation.hasEnabled(VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT),
      });
      vring.kept = [];
    } catch (cause) {
      reportBroken(index, cause, error, report);
    }
  }

  #locate({ descriptors, available, used, flags, log }: VringAddress): RingLocation {
    const parts = { descriptors: Number(descriptors), driver: Number(available), device: Number(used) };
    // Behind an IOMMU the log address is an I/O virtual one, and QEMU looks for the guest-physical page.
    if (this.#has(VIRTIO_F_ACCESS_PLATFORM)) return { ...parts, space: this.#options.iotlb, logAddress: "physical" };
    const logAddress = flags & VHOST_VRING_F_LOG ? Number(log) : undefined;
    return { ...parts, space: this.#lifecycle.memory.userSpace, logAddress };
  }

  async #stop(index: number, skipDrain: boolean): Promise<{ index: number; num: number }> {
    const vring = this.#vring(index);
    // Kept requests migrate in the device's state.
    const migrating = this.#lifecycle.log.active;
    const position = await vring.virtqueue.stop(
      !migrating || this.#options.negotiation.has(VHOST_USER_PROTOCOL_F_DEVICE_STATE),
      skipDrain,
    );
    vring.started = false;
    if (position) vring.stoppedAt(position.base, position.kept);
    if (position) vring.keptUnsaved = migrating;
    // QEMU passes on no invalidations while the device is suspended.
    if (this.suspended) this.#options.iotlb.clear();
    return { index, num: vring.base ?? 0 };
  }

  /** Forgets what the front end has said of the rings, whose queues have been reset. */
  reset(): void {
    for (const vring of this.vrings) vring.reset();
    this.#inflight.clear();
  }

  /** Closes the fds and unmaps the inflight region. The front end may send new ones. */
  [Symbol.dispose](): void {
    // QEMU negotiates DEVICE_STATE for every device, and asks only a file system for it.
    for (const { index, kept } of this.vrings.filter(({ kept, keptUnsaved }) => keptUnsaved && kept.length > 0)) {
      this.#options.report(
        new Error(`Queue ${index} lost ${kept.length} requests: the migration did not fetch the device's state`),
      );
    }
    for (const part of [...this.vrings, this.#inflight, this.#inband]) part[Symbol.dispose]();
  }
}

function findPackedBase(base: number, size: number, { space, descriptors }: RingLocation): number {
  try {
    return packedStartingBase(base, resolveArea(space, descriptors, size * DESCRIPTOR_SIZE, VHOST_ACCESS_RO));
  } catch {
    // The ring is not in memory yet. It makes the same check once it is.
    return base;
  }
}
