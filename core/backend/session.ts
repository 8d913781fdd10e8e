import { guard, inContext, ProtocolError } from "../errors.ts";
import { DirtyLog } from "../memory/dirty_log.ts";
import { GuestMemory } from "../memory/guest_memory.ts";
import { Iotlb } from "../memory/iotlb.ts";
import type { Region } from "../memory/region.ts";
import { SpanBuffer } from "../memory/scattered_buffer.ts";
import {
  FEATURE_NAMES,
  nameBits,
  VHOST_F_LOG_ALL,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { MAX_QUEUES } from "../protocol/payloads.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import { BackendChannel, type ChannelOwner } from "./backend_channel.ts";
import type { Connection, Device, Queue } from "./device.ts";
import { HandedVring } from "./handed_vring.ts";
import { InflightRegion } from "./inflight_region.ts";
import { type FeatureOptions, makeOffer, type Offer } from "./offer.ts";
import { Postcopy } from "./postcopy.ts";
import { isEngine, withinEngineLimits } from "./ring_engine.ts";
import type { RingSettings } from "./ring_settings.ts";
import type { StateTransfer } from "./state_transfer.ts";
import { Vring } from "./vring.ts";

const DEFAULT_STOP_TIMEOUT_MS = 30_000;

/** Some QEMU devices pass on the driver's features unmasked. The driver then uses these whether offered or not. */
const ALWAYS_HONOURED = VIRTIO_F_VERSION_1 | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX | VIRTIO_F_IN_ORDER;
/** If one of these was switched off on purpose, carrying on would misread every ring. */
const NEVER_ASSUMED = VIRTIO_F_RING_PACKED | VIRTIO_F_ACCESS_PLATFORM;

export interface SessionOptions {
  readonly createDevice: (connection: Connection) => Device;
  readonly features: FeatureOptions;
  readonly poll: boolean;
  readonly report: (error: Error) => void;
  readonly trace?: (line: string) => void;
  /** Asks the transport to hang up. It disposes of the session later, never from inside this call. */
  readonly hangUp: () => void;
}

/** All the state of one connection. It knows nothing of the socket. */
export class Session implements ChannelOwner, AsyncDisposable {
  readonly report: (error: Error) => void;
  readonly trace: ((line: string) => void) | undefined;
  readonly poll: boolean;
  readonly memory = new GuestMemory();
  readonly iotlb = new Iotlb(this.memory);
  readonly log = new DirtyLog();
  readonly inflight = new InflightRegion();
  readonly postcopy = new Postcopy();
  readonly backendChannel = new BackendChannel(this);
  readonly device: Device;
  readonly offer: Offer;
  readonly vrings: readonly RingSettings[] = [];
  /** An engine maps memory for itself, so the files must stay open. */
  readonly keepsFiles: boolean;
  readonly maxQueueSize: number;
  readonly stopTimeoutMs: number;
  features = 0n;
  protocolFeatures = 0n;
  status = 0n;
  stateTransfer: StateTransfer | undefined;
  /** QEMU 7.2 adds and removes each region once for every pair of a NIC's queues. */
  repeatsRegions = false;
  #negotiating = false;
  /** SET_OWNER has come. */
  #owned = false;
  readonly #closing = new AbortController();
  #queues: readonly Queue[] = [];
  #ready = false;

  constructor({ createDevice, features, poll, report, trace, hangUp }: SessionOptions) {
    this.report = report;
    this.trace = trace;
    this.poll = poll;
    const [getFeatures, getQueues] = [() => this.features, () => this.#queues];
    const device = this.device = createDevice({
      get features() {
        return getFeatures();
      },
      get queues() {
        return getQueues();
      },
      bufferAt: (spans) => {
        if (!(this.features & VIRTIO_F_ACCESS_PLATFORM)) return new SpanBuffer(spans, this.memory, this.log);
        throw new Deno.errors.NotSupported("Cannot reach memory by its address: the guest is behind an IOMMU");
      },
      notifyConfigChange: () => {
        if (this.protocolFeatures & VHOST_USER_PROTOCOL_F_CONFIG) this.backendChannel.notifyConfigChange();
      },
      close: hangUp,
    });
    let handlers;
    try {
      checkCount("queues", (handlers = withinEngineLimits(device.queues)).length, MAX_QUEUES);
      checkCount("entries in a ring", this.maxQueueSize = device.maxQueueSize ?? MAX_RING_SIZE, MAX_RING_SIZE);
      checkCount("required queues", device.requiredQueues ?? 1, handlers.length);
      this.offer = makeOffer(device, features);
    } catch (error) {
      this.#tell("onClose");
      throw error;
    }
    // When QEMU reconnects a vsock or GPU device, it goes on with what it negotiated with the last back end.
    this.protocolFeatures = this.offer.protocolFeatures & VHOST_USER_PROTOCOL_F_REPLY_ACK;
    this.stopTimeoutMs = device.stopTimeoutMs ?? DEFAULT_STOP_TIMEOUT_MS;
    this.keepsFiles = handlers.some(isEngine);
    this.vrings = handlers.map((handler, index) =>
      isEngine(handler) ? new HandedVring(this, index, handler) : new Vring(this, index, handler)
    );
    this.#queues = this.vrings.map(({ queue }) => queue);
  }

  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  get closed(): boolean {
    return this.closing.aborted;
  }

  get acks(): boolean {
    return (this.protocolFeatures & VHOST_USER_PROTOCOL_F_REPLY_ACK) !== 0n;
  }

  get suspended(): boolean {
    return !this.vrings.some((vring) => vring.started);
  }

  vring(index: number): RingSettings {
    if (index < this.vrings.length) return this.vrings[index];
    throw new ProtocolError(`there is no queue ${index}, as the device has ${this.vrings.length}`);
  }

  /** Makes a change while no copy engine or ring engine is at work on `vrings`. */
  async holding<T>(vrings: readonly RingSettings[], change: () => T | Promise<T>): Promise<T | undefined> {
    const waits = vrings.flatMap((vring) => vring.hold() ?? []);
    if (waits.length > 0) await Promise.all(waits);
    if (this.closed) return undefined;
    try {
      return await change();
    } finally {
      if (!this.closed) { for (const vring of vrings) vring.release(); }
    }
  }

  /** The front end is a new one, and so gets no acks until it has negotiated them. */
  beginNegotiation(): void {
    if (!this.#negotiating) this.protocolFeatures = 0n;
    this.#negotiating = true;
  }

  setFeatures(acked: bigint): void {
    const unwanted = acked & NEVER_ASSUMED & ~this.offer.features;
    if (unwanted) throw new ProtocolError(`${nameBits(unwanted, FEATURE_NAMES).join(" and ")} was not offered`);
    const features = acked & (this.offer.features | ALWAYS_HONOURED);
    const changed = features !== this.features;
    this.features = features;
    this.log.active = (features & VHOST_F_LOG_ALL) !== 0n;
    if (changed) this.#tell("onFeatures", features);
    if (!(features & VHOST_USER_F_PROTOCOL_FEATURES)) { for (const vring of this.vrings) vring.setEnabled(true); }
  }

  /** Takes over `regions`, unless it throws. */
  installRegions(regions: readonly Region[], replacesTable: boolean): void {
    if (replacesTable) this.memory.replace(regions);
    else this.memory.add(regions);
    this.memoryChanged();
  }

  memoryChanged(): void {
    this.iotlb.clear();
    // A device's callback for one queue may use another, so none may be left on the old memory by then.
    for (const vring of this.vrings) vring.leaveMemory();
    for (const vring of this.vrings) vring.memoryChanged();
    this.#tell("onMemoryChange");
  }

  queueChanged(queue: Queue): void {
    if (!queue.enabled) this.#updateReady();
    this.#tell(queue.enabled ? "onQueueEnable" : "onQueueDisable", queue);
    // Only now, since the callback may have come upon a malformed chain.
    this.#updateReady();
  }

  #updateReady(): void {
    const ready = this.#queues.slice(0, this.device.requiredQueues).every(({ enabled }) => enabled);
    if (ready === this.#ready) return;
    this.#ready = ready;
    this.#tell(ready ? "onReady" : "onStop");
  }

  /** QEMU makes a reboot look like a pause, until a ring starts at another place than it stopped. */
  driverRestarted(): void {
    for (const vring of this.vrings) vring.forgetEnding();
    this.#tell("onReset");
  }

  /** A front end that sets up running rings anew has reset the device without saying so. */
  dropOldDriver(): void {
    for (const vring of this.vrings) vring.dropOldDriver();
    this.inflight.clear();
  }

  /**
   * QEMU keeps the socket open when a device is removed, and takes nothing back. The next device on it shows only by
   * claiming the connection again.
   */
  setOwner(): void {
    this.beginNegotiation();
    if (this.#owned && this.suspended) this.#forgetDevice();
    this.#owned = true;
  }

  #forgetDevice(): void {
    for (const vring of this.vrings) for (const notifier of [vring.call, vring.error]) notifier.replace(undefined);
    for (const part of [this.stateTransfer, this.postcopy, this.inflight, this.log]) part?.[Symbol.dispose]();
    this.stateTransfer = undefined;
    this.repeatsRegions = false;
    // A device that has never had memory has had no driver either.
    if (this.memory.regions.length === 0) return;
    this.reset();
    this.installRegions([], true);
  }

  reset(): void {
    for (const vring of this.vrings) vring.reset();
    this.inflight.clear();
    this.iotlb.clear();
    this.features = this.status = 0n;
    this.log.active = false;
    this.driverRestarted();
  }

  #tell<K extends keyof Device & `on${string}`>(name: K, ...args: Parameters<NonNullable<Device[K]>>): void {
    const callback = this.device[name];
    if (!callback) return;
    guard(() => Reflect.apply(callback, this.device, args), (error) => this.report(inContext(`${name} failed`, error)));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closing.abort();
    for (const vring of this.vrings) vring[Symbol.dispose]();
    // Only now, since the device's callbacks for one queue may have started copies on another.
    const waits = this.vrings.flatMap((vring) => vring.hold()?.catch(this.report) ?? []);
    if (waits.length > 0) await Promise.all(waits);
    for (const vring of this.vrings) vring.release();
    for (const part of [this.backendChannel, this.stateTransfer, this.postcopy, this.inflight, this.log, this.memory]) {
      part?.[Symbol.dispose]();
    }
    this.#tell("onClose");
  }
}

function checkCount(what: string, count: number, limit: number): void {
  if (!Number.isInteger(count) || count < 1 || count > limit) {
    throw new RangeError(`Cannot serve a device with ${count} ${what}: it must be from 1 to ${limit}`);
  }
}
