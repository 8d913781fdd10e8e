import {
  type Connection,
  type Device,
  type HookResult,
  type Message,
  serve,
  type Server,
  type SocketOptions,
  VHOST_USER_PROTOCOL_F_MTU,
  VHOST_USER_PROTOCOL_F_RARP,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../../mod.ts";
import { checkRange, shield } from "../common.ts";
import { Burst, type Frames } from "./burst.ts";
import { type PortCounters, zeroCounters } from "./counters.ts";
import * as F from "./features.ts";
import { createFrame, type Format, LEGACY_NET_HEADER, NET_HEADER, type PortFrame } from "./frame.ts";
import { DEFAULT_MTU, guardListener, MAX_MTU, MIN_MTU, type Port, type PortListener } from "./port.ts";
import { Receiver } from "./receiver.ts";
import { type TransmitOwner, Transmitter } from "./transmitter.ts";

export const DEFAULT_QUEUE_PAIRS = 16;
export const MAX_QUEUE_PAIRS = 128;
const MAX_QUEUE_SIZE = 4096;
const VIRTIO_NET_S_LINK_UP = 1;

/** How a guest's network device is served. Switch offloads or mergeable buffers off with `disableFeatures`. */
export interface GuestPortOptions extends SocketOptions {
  /**
   * The largest packet in either direction. A front end may set another for its guest, as QEMU's `host_mtu` does.
   * @default 1500
   */
  mtu?: number;
  /**
   * The most pairs of queues that a guest may use. More than one needs a front end that has a control queue.
   * @default 16
   */
  queuePairs?: number;
  /**
   * An address such as `"52:54:00:12:34:56"`. With it the device has a configuration space that holds the address, the
   * link status and the MTU, for a front end that has none of its own. QEMU has its own.
   */
  mac?: string;
}

/** A virtio-net device, as a port. */
export interface GuestPort extends Port, Server {
  /** Pulls or plugs the cable. A guest that reads the device's configuration space sees its carrier change. */
  setLink(up: boolean): void;
  /** Removes the socket at once and hangs up on the front end. */
  shutdown(): Promise<void>;
}

/**
 * Serves a virtio-net device, for a data plane of your own. Throws if the options are wrong or the socket cannot be set up.
 *
 * @example A cable between two guests
 * ```ts
 * import { type GuestPort, serveNet } from "@vhostkit/vhostkit/net";
 *
 * const socketPath = () => `/tmp/${crypto.randomUUID()}.sock`;
 * await using left: GuestPort = serveNet({ socketPath: socketPath(), onFrames: (frames) => right.give(frames) });
 * await using right: GuestPort = serveNet({ socketPath: socketPath(), onFrames: (frames) => left.give(frames) });
 * ```
 */
export function serveNet(options: GuestPortOptions & PortListener): GuestPort {
  return new VirtioPort(options);
}

class VirtioPort implements GuestPort, TransmitOwner {
  readonly counters: PortCounters = zeroCounters();
  readonly inFormat: Format;
  readonly finished: Promise<void>;
  linkUp = true;
  up = false;
  readonly #listener: Required<PortListener>;
  readonly #receiver: Receiver;
  readonly #server: Server;
  readonly #mtu: number;
  readonly #pairs: number;
  readonly #mac: Uint8Array | undefined;
  readonly #features: bigint;
  #connection: Connection | undefined;

  constructor(options: GuestPortOptions & PortListener) {
    const disabled = options.disableFeatures ?? 0n;
    this.#listener = guardListener(options, shield(options.onError));
    this.#mtu = checkRange("MTU", options.mtu ?? DEFAULT_MTU, MIN_MTU, MAX_MTU);
    this.#pairs = checkRange("queue pairs", options.queuePairs ?? DEFAULT_QUEUE_PAIRS, 1, MAX_QUEUE_PAIRS);
    this.#mac = parseMac(options.mac ?? "");
    if (options.mac !== undefined && !this.#mac) {
      throw new TypeError(`Cannot use MAC address "${options.mac}": it must be unicast, like 52:54:00:12:34:56`);
    }
    // Buffers always go back in order, since QEMU can resume a killed back end's rings in no other way.
    this.#features = F.offloadFeatures(disabled) | F.VIRTIO_NET_F_MRG_RXBUF | F.VIRTIO_NET_F_MTU | VIRTIO_F_IN_ORDER
      | (this.#pairs > 1 ? F.VIRTIO_NET_F_MQ : 0n) | (this.#mac ? F.VIRTIO_NET_F_MAC | F.VIRTIO_NET_F_STATUS : 0n);
    this.inFormat = { headerSize: NET_HEADER, offloads: 0, mtu: this.#mtu };
    this.#receiver = new Receiver(this.counters, this.#mtu);
    this.#server = serve({ ...options, device: (connection) => this.#createDevice(connection) });
    this.finished = this.#server.finished;
  }

  #createDevice(connection: Connection): Device {
    this.#connection = connection;
    this.inFormat.mtu = this.#receiver.format.mtu = this.#mtu;
    const receiver = { onAvailable: () => this.#listener.onRoom() };
    const transmitter = new Transmitter(this);
    const getConfig = () => this.#config();
    return {
      features: this.#features,
      protocolFeatures: VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_MTU,
      queues: Array.from({ length: 2 * this.#pairs }, (_, index) => index % 2 ? transmitter : receiver),
      maxQueueSize: MAX_QUEUE_SIZE,
      get config() {
        return getConfig();
      },
      onFeatures: (features) => this.#setFeatures(features),
      onQueueEnable: () => {
        // A driver that accepts no feature changes none, so nothing else tells of it.
        this.#setFeatures(connection.features);
        this.#update();
      },
      onQueueDisable: () => this.#update(),
      onClose: () => this.#connection = undefined,
      beforeMessage: (message) => this.#handle(message),
    };
  }

  #config(): Uint8Array | undefined {
    if (!this.#mac) return undefined;
    const fields = Uint16Array.of(this.linkUp ? VIRTIO_NET_S_LINK_UP : 0, this.#pairs, this.inFormat.mtu);
    return Uint8Array.of(...this.#mac, ...new Uint8Array(fields.buffer));
  }

  #setFeatures(features: bigint): void {
    const modern = features & (VIRTIO_F_VERSION_1 | VIRTIO_F_RING_PACKED | F.VIRTIO_NET_F_MRG_RXBUF);
    this.inFormat.headerSize = this.#receiver.format.headerSize = modern ? NET_HEADER : LEGACY_NET_HEADER;
    this.inFormat.offloads = F.offloadsOf(features, F.FROM_GUEST);
    this.#receiver.format.offloads = F.offloadsOf(features, F.TO_GUEST);
    this.#receiver.mergeable = (features & F.VIRTIO_NET_F_MRG_RXBUF) !== 0n;
  }

  #handle({ name, payload }: Message): HookResult {
    // QEMU and DPDK both count pairs here.
    if (name === "GET_QUEUE_NUM") return { reply: new Uint8Array(BigUint64Array.of(BigInt(this.#pairs)).buffer) };
    if (name !== "NET_SET_MTU" && name !== "SEND_RARP") return undefined;
    if (payload.length !== 8) throw new RangeError(`the payload has ${payload.length} bytes instead of 8`);
    if (name === "SEND_RARP") {
      this.#announce(payload.subarray(0, 6));
    } else {
      const mtu = Number(new DataView(payload.buffer, payload.byteOffset).getBigUint64(0, true));
      this.inFormat.mtu = this.#receiver.format.mtu = checkRange("MTU", mtu, MIN_MTU, MAX_MTU);
    }
    return "handled";
  }

  /** After a migration, a broadcast in the guest's name shows every switch where it now is (RFC 903). */
  #announce(mac: Uint8Array): void {
    const bytes = new Uint8Array(60);
    bytes.fill(0xff, 0, 6).set([...mac, 0x80, 0x35, 0, 1, 0x08, 0x00, 6, 4, 0, 3, ...mac, 0, 0, 0, 0, ...mac], 6);
    const burst = new Burst();
    burst.push(createFrame(bytes) as PortFrame);
    if (this.linkUp) this.deliver(burst);
  }

  #update(): void {
    const queues = this.linkUp ? this.#connection?.queues ?? [] : [];
    this.#receiver.queues = queues.filter(({ index, enabled }) => enabled && index % 2 === 0);
    const up = this.#receiver.queues.length > 0;
    // Frames may be waiting for a queue that has just gone.
    this.wake();
    if (up === this.up) return;
    this.up = up;
    this.#listener.onLink(up);
  }

  deliver(frames: Burst): void {
    this.#listener.onFrames(frames);
  }

  give(frames: Frames, stripTag = false): number {
    return this.#receiver.give(frames, stripTag);
  }

  wake(): void {
    this.#receiver.queues[0]?.wake();
  }

  setLink(up: boolean): void {
    if (up === this.linkUp) return;
    this.linkUp = up;
    this.#connection?.notifyConfigChange();
    this.#update();
  }

  shutdown(): Promise<void> {
    return this.#server.shutdown();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}

/** Returns `undefined` unless `text` is a unicast address. */
export function parseMac(text: string): Uint8Array | undefined {
  return /^[\da-f][02468ace](:[\da-f]{2}){5}$/i.test(text) ? Uint8Array.fromHex(text.replaceAll(":", "")) : undefined;
}
