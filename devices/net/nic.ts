/**
 * The virtio-net device of one connection. It decides what each queue is for, holds the configuration space and the
 * driver's settings, and keeps the receiver and the transmitter in line with them.
 */
import {
  type BurstHandler,
  bytes,
  checkRange,
  type Connection,
  type Device,
  type HookResult,
  le16,
  le64,
  type Message,
  type Queue,
  struct,
  VHOST_USER_PROTOCOL_F_MTU,
  VHOST_USER_PROTOCOL_F_RARP,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../../mod.ts";
import { Burst } from "./burst.ts";
import { runCommand } from "./control_commands.ts";
import { type ControlSettings, decodeSettings, encodeSettings } from "./control_settings.ts";
import type { PortCounters } from "./counters.ts";
import * as F from "./features.ts";
import { LEGACY_NET_HEADER, NET_HEADER } from "./frame.ts";
import { FrontEndProfile } from "./front_end_profile.ts";
import { macAddress } from "./headers.ts";
import { MAX_MTU, MIN_MTU } from "./port.ts";
import { rarpRequest } from "./rarp.ts";
import { ReceiveFilter } from "./receive_filter.ts";
import type { Receiver } from "./receiver.ts";
import { type BurstSink, Transmitter } from "./transmitter.ts";

const VIRTIO_ID_NET = 1;

/** virtio 1.4, 5.1.4 Device configuration layout. The later fields belong to features that are not offered. */
const VirtioNetConfig = struct({ mac: macAddress, status: le16, max_virtqueue_pairs: le16, mtu: le16 });
const VIRTIO_NET_S_LINK_UP = 1;
const VIRTIO_NET_S_ANNOUNCE = 2;

/** The payloads of the vhost-user messages that the device handles itself. */
const U64 = struct({ value: le64 });
const SendRarp = struct({ mac: macAddress, padding: bytes(2) });

/** vhost-user has 8 bits for a queue's index. */
const MAX_QUEUES = 256;
const CONTROL_QUEUE_WITHOUT_MQ = 2;
/** After this many control commands, other queues are served first. */
const COMMANDS_PER_CALL = 8;

/** What a port gives the device of each of its connections. None of the callbacks throws. */
export interface NicOptions {
  readonly features: bigint;
  readonly mtu: number;
  readonly pairs: number;
  readonly mac: number | undefined;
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

export class Nic implements Device, BurstSink {
  readonly deviceId = VIRTIO_ID_NET;
  readonly features: bigint;
  readonly protocolFeatures = VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_MTU;
  /** Pair N has its receive queue at index 2N and its transmit queue at 2N + 1. The control queue follows the pairs. */
  readonly queues: readonly BurstHandler[];
  readonly requiredQueues = 2;
  readonly #connection: Connection;
  readonly #options: NicOptions;
  readonly #receiver: Receiver;
  readonly #transmitter: Transmitter;
  readonly #frontEnd = new FrontEndProfile();
  #settings: ControlSettings = {};
  /** It is present while the front end has handed it over and enabled it. */
  #controlQueue: Queue | undefined;
  /** One more than the highest pair on which the driver has sent. */
  #pairsSeen = 1;
  /** The guest has been asked to announce itself, and has not acknowledged that yet. */
  #announcePending = false;
  #hasReportedFixedOffloads = false;

  constructor(connection: Connection, options: NicOptions, linkUp: boolean) {
    const { features, mtu, pairs, counters, receiver } = this.#options = options;
    this.#connection = connection;
    this.#receiver = receiver;
    // Buffers always go back in order, since QEMU can resume a killed back end's rings in no other way.
    this.features = features | VIRTIO_F_IN_ORDER;
    receiver.format.mtu = mtu;
    receiver.flows.clear();
    const transmitter = this.#transmitter = new Transmitter(counters, mtu, this);
    transmitter.linkUp = linkUp;
    const receiveOrControl: BurstHandler = {
      onAvailable: (queue) => queue === this.#controlQueue ? this.#serveCommands(queue) : options.onRoom(),
    };
    const length = Math.min(2 * pairs + (features & F.VIRTIO_NET_F_CTRL_VQ ? 1 : 0), MAX_QUEUES);
    this.queues = Array.from({ length }, (_, index) => index % 2 ? transmitter : receiveOrControl);
  }

  #has(feature: bigint): boolean {
    return (this.#connection.features & feature) !== 0n;
  }

  /** The most pairs that leave room for the control queue, both in this device and in the front end. */
  get #maxPairs(): number {
    return Math.max(1, Math.floor(((this.#frontEnd.queueCount ?? this.queues.length) - 1) / 2));
  }

  get config(): Uint8Array {
    const { linkUp, format } = this.#transmitter;
    const announce = this.#announcePending && this.#has(F.VIRTIO_NET_F_GUEST_ANNOUNCE);
    return VirtioNetConfig.encode({
      mac: this.#settings.mac ?? this.#options.mac,
      status: (linkUp ? VIRTIO_NET_S_LINK_UP : 0) | (announce ? VIRTIO_NET_S_ANNOUNCE : 0),
      max_virtqueue_pairs: this.#maxPairs,
      mtu: format.mtu,
    });
  }

  onFeatures(): void {
    this.#updateDataPath();
  }

  onQueueEnable(): void {
    this.#updateDataPath();
    if (this.#hasReportedFixedOffloads || !this.#frontEnd.emulatesNic || this.#receiver.format.offloads === 0) return;
    this.#hasReportedFixedOffloads = true;
    this.#options.onFixedOffloads();
  }

  onQueueDisable(): void {
    this.#updateDataPath();
  }

  onReset(): void {
    this.#replaceSettings({});
  }

  onClose(): void {
    this.#options.onClose();
  }

  saveState(): Uint8Array {
    return encodeSettings(this.#settings);
  }

  loadState(state: Uint8Array): void {
    this.#replaceSettings(decodeSettings(state, this.#maxPairs));
    // The guest is now on another port, and only the guest knows all of its addresses and VLANs.
    this.#announcePending = true;
    this.#connection.notifyConfigChange();
  }

  #replaceSettings(settings: ControlSettings): void {
    this.#settings = settings;
    this.#frontEnd.markDriverKnown();
    this.#announcePending = false;
    this.#pairsSeen = 1;
    this.#receiver.flows.clear();
    this.#updateDataPath();
  }

  beforeMessage({ name, payload }: Message): HookResult {
    if (name === "GET_QUEUE_NUM" && this.#frontEnd.emulatesNic) {
      // QEMU's NIC reads the answer as a count of pairs. Other front ends get the default answer, a count of queues.
      return { reply: U64.encode({ value: this.#options.pairs }) };
    }
    if (name !== "NET_SET_MTU" && name !== "SEND_RARP") return undefined;
    if (payload.length !== U64.size) {
      throw new RangeError(`the payload has ${payload.length} bytes instead of ${U64.size}`);
    }
    if (name === "SEND_RARP") this.#sendRarp(SendRarp.decode(payload).mac);
    else this.#setMtu(Number(U64.decode(payload).value));
    return "handled";
  }

  afterMessage(message: Message): void {
    this.#frontEnd.observe(message, this.#connection.features);
    if (this.#frontEnd.resumesDriver) this.#settings.incomplete = true;
  }

  #setMtu(mtu: number): void {
    this.#transmitter.format.mtu = this.#receiver.format.mtu = checkRange("MTU", mtu, MIN_MTU, MAX_MTU);
  }

  #sendRarp(mac: number): void {
    if (!this.#transmitter.linkUp) return;
    const burst = new Burst();
    burst.push(rarpRequest(mac));
    this.#options.onFrames(burst);
  }

  setLink(up: boolean): void {
    this.#transmitter.linkUp = up;
    this.#connection.notifyConfigChange();
    this.#updateDataPath();
  }

  deliver(frames: Burst, pair: number): void {
    if (pair >= this.#pairsSeen) {
      this.#pairsSeen = pair + 1;
      this.#updateDataPath();
    }
    if (this.#receiver.queues.length > 1) this.#receiver.flows.learn(frames, pair);
    this.#options.onFrames(frames);
  }

  #serveCommands(queue: Queue): void {
    const mayBeReceiveQueue = this.#has(F.VIRTIO_NET_F_MQ) && queue.index + 1 < this.queues.length;
    for (let count = 0, request; count < COMMANDS_PER_CALL && (request = queue.take()); count++) {
      if (mayBeReceiveQueue && request.readable === 0) {
        queue.putBack(request);
        break;
      }
      const refusal = runCommand(request, {
        negotiated: this.#connection.features,
        maxPairs: this.#maxPairs,
        settings: this.#settings,
        onAnnounceAck: () => this.#announcePending = false,
      });
      queue.complete(request);
      if (refusal) this.#options.report(refusal);
      else this.#updateDataPath();
    }
  }

  /**
   * With VIRTIO_NET_F_MQ, the control queue's index depends on the count of pairs that the driver has read, and the front
   * end may have shown it a count of its own. So the control queue is recognized as the last enabled queue, if that has
   * an even index. A receive queue looks the same until its transmit queue is enabled, but its buffers have nothing to read.
   */
  #findControlQueue(enabled: readonly Queue[]): Queue | undefined {
    if (!this.#has(F.VIRTIO_NET_F_CTRL_VQ)) return undefined;
    if (!this.#has(F.VIRTIO_NET_F_MQ)) return enabled.find(({ index }) => index === CONTROL_QUEUE_WITHOUT_MQ);
    const last = enabled.at(-1);
    return last && last.index > 0 && last.index % 2 === 0 ? last : undefined;
  }

  /** How many pairs may receive frames. */
  #pairsInUse(): number {
    if (!this.#has(F.VIRTIO_NET_F_MQ)) return 1;
    // A front end that keeps the control queue enables only the rings in use. One that hands it over enables all rings.
    return this.#settings.pairs ?? (this.#controlQueue ? this.#pairsSeen : this.#options.pairs);
  }

  /** The negotiated features, less the receive offloads that are switched off. */
  #offloadsInUse(): bigint {
    const { offloads, incomplete } = this.#settings;
    if (offloads !== undefined) return this.#connection.features & BigInt(offloads);
    // The driver may have told an earlier back end to switch them off. Frames without offloads are safe either way.
    const mayBeOff = incomplete && this.#controlQueue && this.#has(F.VIRTIO_NET_F_CTRL_GUEST_OFFLOADS);
    return mayBeOff ? 0n : this.#connection.features;
  }

  /** Brings the receiver and the transmitter in line with the features, the enabled queues and the settings. */
  #updateDataPath(): void {
    const { features, queues } = this.#connection;
    const receiver = this.#receiver;
    const transmitter = this.#transmitter;
    const enabled = queues.filter(({ enabled }) => enabled);
    const control = this.#findControlQueue(enabled);
    if (control !== this.#controlQueue) control?.wake();
    this.#controlQueue = control;

    const hasNumBuffers = this.#has(VIRTIO_F_VERSION_1 | VIRTIO_F_RING_PACKED | F.VIRTIO_NET_F_MRG_RXBUF);
    transmitter.format.headerSize = receiver.format.headerSize = hasNumBuffers ? NET_HEADER : LEGACY_NET_HEADER;
    transmitter.format.offloads = F.offloadsOf(features, F.FROM_GUEST);
    receiver.format.offloads = F.offloadsOf(this.#offloadsInUse(), F.TO_GUEST);
    receiver.mergeable = this.#has(F.VIRTIO_NET_F_MRG_RXBUF);
    receiver.filter = ReceiveFilter.of(this.#settings, features, this.#options.mac);
    const end = transmitter.linkUp ? 2 * this.#pairsInUse() : 0;
    receiver.queues = enabled.filter((queue) => queue.index % 2 === 0 && queue.index < end && queue !== control);
    this.#options.onQueuesChange();
  }
}
