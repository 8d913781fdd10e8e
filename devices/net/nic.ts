/** The virtio-net device of one connection: what each queue is for, the configuration space, and the driver's settings. */
import {
  type BurstHandler,
  checkRange,
  type Connection,
  type Device,
  type HookResult,
  type Message,
  type Queue,
  VHOST_USER_PROTOCOL_F_MTU,
  VHOST_USER_PROTOCOL_F_RARP,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../../mod.ts";
import { Burst } from "./burst.ts";
import { type ControlTarget, runCommand } from "./control_commands.ts";
import { addressOf, type ControlSettings, decodeSettings, encodeSettings } from "./control_settings.ts";
import type { PortCounters } from "./counters.ts";
import * as F from "./features.ts";
import { createFrame, type Format, LEGACY_NET_HEADER, NET_HEADER, type PortFrame } from "./frame.ts";
import { FrontEndProfile } from "./front_end_profile.ts";
import { MAX_MTU, MIN_MTU } from "./port.ts";
import { ReceiveFilter } from "./receive_filter.ts";
import type { Receiver } from "./receiver.ts";
import { type TransmitOwner, Transmitter } from "./transmitter.ts";

/** vhost-user has 8 bits for a queue's index. */
const MAX_QUEUES = 256;
const COMMANDS_PER_CALL = 8;
const VIRTIO_NET_S_LINK_UP = 1;
const VIRTIO_NET_S_ANNOUNCE = 2;

/** What a port gives the device of each of its connections. No callback throws. */
export interface NicOptions {
  readonly features: bigint;
  readonly mtu: number;
  readonly pairs: number;
  readonly mac: Uint8Array | undefined;
  readonly counters: PortCounters;
  /** The device keeps this up to date with what the driver has negotiated and set. */
  readonly receiver: Receiver;
  report(error: Error): void;
  onFrames(frames: Burst): void;
  onRoom(): void;
  /** The receiver's queues may have changed. */
  onQueuesChange(): void;
  onFixedOffloads(): void;
  onClose(): void;
}

export class Nic implements Device, TransmitOwner, ControlTarget {
  readonly features: bigint;
  readonly protocolFeatures = VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_MTU;
  readonly queues: readonly BurstHandler[];
  readonly requiredQueues = 2;
  readonly counters: PortCounters;
  readonly inFormat: Format;
  linkUp: boolean;
  settings: ControlSettings = {};
  announcing = false;
  readonly #connection: Connection;
  readonly #options: NicOptions;
  readonly #receiver: Receiver;
  readonly #frontEnd = new FrontEndProfile();
  /** Present while the front end has handed it over and enabled it. */
  #controlQueue: Queue | undefined;
  /** One more than the highest pair on which the driver has sent. */
  #pairsSeen = 1;
  /** The settings date from a reset or a loaded state, so it no longer matters how the connection began. */
  #settingsReplaced = false;
  #toldOfFixedOffloads = false;

  constructor(connection: Connection, options: NicOptions, linkUp: boolean) {
    const { features, mtu, pairs, counters, receiver } = this.#options = options;
    this.#connection = connection;
    this.#receiver = receiver;
    this.linkUp = linkUp;
    this.counters = counters;
    // Buffers always go back in order, since QEMU can resume a killed back end's rings in no other way.
    this.features = features | VIRTIO_F_IN_ORDER;
    this.inFormat = { headerSize: NET_HEADER, offloads: 0, mtu };
    receiver.format.mtu = mtu;
    receiver.flows.clear();
    const transmitter = new Transmitter(this);
    const receiveOrControl: BurstHandler = {
      onAvailable: (queue) => queue === this.#controlQueue ? this.#serveCommands(queue) : options.onRoom(),
    };
    const length = Math.min(2 * pairs + (features & F.VIRTIO_NET_F_CTRL_VQ ? 1 : 0), MAX_QUEUES);
    this.queues = Array.from({ length }, (_, index) => index % 2 ? transmitter : receiveOrControl);
  }

  get negotiated(): bigint {
    return this.#connection.features;
  }

  /** As many as leave room for the control queue, in this device and in the front end. */
  get maxPairs(): number {
    return Math.max(1, (this.#frontEnd.queueCount ?? this.queues.length) - 1 >> 1);
  }

  /** `struct virtio_net_config`, up to `mtu`. */
  get config(): Uint8Array {
    const announce = this.announcing && this.negotiated & F.VIRTIO_NET_F_GUEST_ANNOUNCE;
    const config = new DataView(new ArrayBuffer(12));
    config.setBigUint64(0, BigInt(this.settings.mac ?? this.#portMac ?? 0) << 16n);
    config.setUint16(6, (this.linkUp ? VIRTIO_NET_S_LINK_UP : 0) | (announce ? VIRTIO_NET_S_ANNOUNCE : 0), true);
    config.setUint16(8, this.maxPairs, true);
    config.setUint16(10, this.inFormat.mtu, true);
    return new Uint8Array(config.buffer);
  }

  get #portMac(): number | undefined {
    return this.#options.mac && addressOf(this.#options.mac);
  }

  onFeatures(): void {
    this.#update();
  }

  onQueueEnable(): void {
    this.#update();
    if (this.#toldOfFixedOffloads || !this.#frontEnd.emulatesNic || this.#receiver.format.offloads === 0) return;
    this.#toldOfFixedOffloads = true;
    this.#options.onFixedOffloads();
  }

  onQueueDisable(): void {
    this.#update();
  }

  onReset(): void {
    this.#replaceSettings({});
  }

  onClose(): void {
    this.#options.onClose();
  }

  saveState(): Uint8Array {
    return encodeSettings(this.settings);
  }

  loadState(state: Uint8Array): void {
    this.#replaceSettings(decodeSettings(state, this.maxPairs));
    // The guest is now on another port, and only it knows all of its addresses and VLANs.
    this.announcing = true;
    this.#connection.notifyConfigChange();
  }

  #replaceSettings(settings: ControlSettings): void {
    this.settings = settings;
    this.#settingsReplaced = true;
    this.announcing = false;
    this.#pairsSeen = 1;
    this.#receiver.flows.clear();
    this.#update();
  }

  beforeMessage({ name, payload }: Message): HookResult {
    if (name === "GET_QUEUE_NUM" && this.#frontEnd.emulatesNic) {
      // QEMU takes the answer for a count of pairs. Other monitors count queues, as core does.
      return { reply: new Uint8Array(BigUint64Array.of(BigInt(this.#options.pairs)).buffer) };
    }
    if (name !== "NET_SET_MTU" && name !== "SEND_RARP") return undefined;
    if (payload.length !== 8) throw new RangeError(`the payload has ${payload.length} bytes instead of 8`);
    if (name === "SEND_RARP") {
      this.#sendRarp(payload.subarray(0, 6));
    } else {
      const mtu = Number(new DataView(payload.buffer, payload.byteOffset).getBigUint64(0, true));
      this.inFormat.mtu = this.#receiver.format.mtu = checkRange("MTU", mtu, MIN_MTU, MAX_MTU);
    }
    return "handled";
  }

  afterMessage(message: Message): void {
    this.#frontEnd.see(message, this.negotiated);
    if (this.#frontEnd.resumesDriver && !this.#settingsReplaced) this.settings.incomplete = true;
  }

  /** After a migration, a broadcast in the guest's name shows every switch where it now is (RFC 903). */
  #sendRarp(mac: Uint8Array): void {
    const bytes = new Uint8Array(60);
    bytes.fill(0xff, 0, 6).set([...mac, 0x80, 0x35, 0, 1, 0x08, 0x00, 6, 4, 0, 3, ...mac, 0, 0, 0, 0, ...mac], 6);
    const burst = new Burst();
    burst.push(createFrame(bytes) as PortFrame);
    if (this.linkUp) this.#options.onFrames(burst);
  }

  setLink(up: boolean): void {
    this.linkUp = up;
    this.#connection.notifyConfigChange();
    this.#update();
  }

  deliver(frames: Burst, pair: number): void {
    if (pair >= this.#pairsSeen) {
      this.#pairsSeen = pair + 1;
      this.#update();
    }
    if (this.#receiver.queues.length > 1) this.#receiver.flows.learn(frames, pair);
    this.#options.onFrames(frames);
  }

  #serveCommands(queue: Queue): void {
    const mayBeReceiveQueue = this.negotiated & F.VIRTIO_NET_F_MQ && queue.index + 1 < this.queues.length;
    for (let count = 0, request; count < COMMANDS_PER_CALL && (request = queue.take()); count++) {
      if (mayBeReceiveQueue && request.readable === 0) {
        queue.putBack(request);
        break;
      }
      const refusal = runCommand(request, this);
      queue.complete(request);
      if (refusal) this.#options.report(refusal);
      else this.#update();
    }
  }

  /**
   * With VIRTIO_NET_F_MQ the control queue follows the pairs that the driver has read of, which may be the front end's
   * own count. So it is known as the last queue, if that has no partner. A receive queue looks the same for a moment
   * while its pair starts, but its buffers have nothing to read.
   */
  #findControlQueue(enabled: readonly Queue[]): Queue | undefined {
    if (!(this.negotiated & F.VIRTIO_NET_F_CTRL_VQ)) return undefined;
    if (!(this.negotiated & F.VIRTIO_NET_F_MQ)) return enabled.find(({ index }) => index === 2);
    const last = enabled.at(-1);
    return last && last.index > 0 && last.index % 2 === 0 ? last : undefined;
  }

  /** How many pairs may be given frames. */
  #pairsInUse(): number {
    if (!(this.negotiated & F.VIRTIO_NET_F_MQ)) return 1;
    // A front end that keeps the control queue enables the rings that are in use. One that hands it over enables them all.
    return this.settings.pairs ?? (this.#controlQueue ? this.#pairsSeen : this.#options.pairs);
  }

  /** The features whose receive offloads are switched on. */
  #offloadsInUse(): bigint {
    const { negotiated, settings: { offloads, incomplete } } = this;
    if (offloads !== undefined) return negotiated & BigInt(offloads);
    // A guest that has switched them off may drop such frames, and every guest takes plain ones.
    return incomplete && this.#controlQueue && negotiated & F.VIRTIO_NET_F_CTRL_GUEST_OFFLOADS ? 0n : negotiated;
  }

  /** Brings the data path in line with the features, the enabled queues and the settings. */
  #update(): void {
    const { negotiated, inFormat } = this;
    const receiver = this.#receiver;
    const enabled = this.#connection.queues.filter(({ enabled }) => enabled);
    const control = this.#findControlQueue(enabled);
    if (control !== this.#controlQueue) control?.wake();
    this.#controlQueue = control;

    const modern = negotiated & (VIRTIO_F_VERSION_1 | VIRTIO_F_RING_PACKED | F.VIRTIO_NET_F_MRG_RXBUF);
    inFormat.headerSize = receiver.format.headerSize = modern ? NET_HEADER : LEGACY_NET_HEADER;
    inFormat.offloads = F.offloadsOf(negotiated, F.FROM_GUEST);
    receiver.format.offloads = F.offloadsOf(this.#offloadsInUse(), F.TO_GUEST);
    receiver.mergeable = (negotiated & F.VIRTIO_NET_F_MRG_RXBUF) !== 0n;
    receiver.filter = ReceiveFilter.of(this.settings, negotiated, this.#portMac);
    const end = this.linkUp ? 2 * this.#pairsInUse() : 0;
    receiver.queues = enabled.filter((queue) => queue.index % 2 === 0 && queue.index < end && queue !== control);
    this.#options.onQueuesChange();
  }
}
