/** A guest's socket as a port. The port outlasts its connections, and each connection gets a new `Nic`. */
import { checkRange, errorReporter, guarded, serve, type Server, type SocketOptions } from "../../mod.ts";
import type { Frames } from "./burst.ts";
import { type PortCounters, zeroCounters } from "./counters.ts";
import { featuresToOffer } from "./features.ts";
import { Nic, type NicOptions } from "./nic.ts";
import { DEFAULT_MTU, guardListener, MAX_MTU, MIN_MTU, type Port, type PortListener } from "./port.ts";
import { Receiver } from "./receiver.ts";

export const DEFAULT_QUEUE_PAIRS = 16;
export const MAX_QUEUE_PAIRS = 128;

/** How a guest's network device is served. Switch offloads or mergeable buffers off with `disableFeatures`. */
export interface GuestPortOptions extends SocketOptions {
  /**
   * The largest packet in either direction. A front end may set another for its guest, as QEMU's `host_mtu` does.
   * @default 1500
   */
  mtu?: number;
  /**
   * The most pairs of queues that a guest may use. With 1 the device has just two queues, and no control queue.
   * @default 16
   */
  queuePairs?: number;
  /**
   * The guest's address, such as `"52:54:00:12:34:56"`, which goes in the device's configuration space. Without one, the
   * guest makes up an address. QEMU's `virtio-net-pci` ignores it, because that device has a configuration space of its own.
   */
  mac?: string;
  /**
   * Called when the guest accepts receive offloads behind a front end that would not tell the back end if the guest switched
   * them off. TCP stalls while such a guest has an XDP program attached. This is called at most once for a connection.
   */
  onFixedOffloads?(): void;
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

class VirtioPort implements GuestPort {
  readonly counters: PortCounters = zeroCounters();
  readonly finished: Promise<void>;
  up = false;
  readonly #listener: Required<PortListener>;
  readonly #receiver: Receiver;
  readonly #server: Server;
  /** What `setLink` last set. The port is `up` only if a receive queue is in use as well. */
  #linkUp = true;
  /** The device of the current connection. */
  #nic: Nic | undefined;

  constructor(options: GuestPortOptions & PortListener) {
    const report = errorReporter(options.onError);
    const listener = this.#listener = guardListener(options, report);
    const mtu = checkRange("MTU", options.mtu ?? DEFAULT_MTU, MIN_MTU, MAX_MTU);
    const pairs = checkRange("queue pairs", options.queuePairs ?? DEFAULT_QUEUE_PAIRS, 1, MAX_QUEUE_PAIRS);
    const mac = parseMac(options.mac ?? "")?.address;
    if (options.mac !== undefined && mac === undefined) {
      throw new TypeError(`Cannot use MAC address "${options.mac}": it must be unicast, like 52:54:00:12:34:56`);
    }
    this.#receiver = new Receiver(this.counters, mtu);
    const nicOptions: NicOptions = {
      features: featuresToOffer(options, pairs, mac !== undefined),
      mtu,
      pairs,
      mac,
      counters: this.counters,
      receiver: this.#receiver,
      report,
      onFrames: listener.onFrames,
      onRoom: listener.onRoom,
      onQueuesChange: () => this.#updateLink(),
      onClose: () => this.#nic = undefined,
      onFixedOffloads: guarded(() => options.onFixedOffloads?.(), report),
    };
    this.#server = serve({
      ...options,
      device: (connection) => this.#nic = new Nic(connection, nicOptions, this.#linkUp),
    });
    this.finished = this.#server.finished;
  }

  #updateLink(): void {
    const up = this.#receiver.queues.length > 0;
    // Frames that wait for a queue that has just been disabled need another try.
    this.wake();
    if (up === this.up) return;
    this.up = up;
    this.#listener.onLink(up);
  }

  give(frames: Frames, stripTag = false): number {
    return this.#receiver.give(frames, stripTag);
  }

  wake(): void {
    this.#receiver.queues[0]?.wake();
  }

  setLink(up: boolean): void {
    if (up === this.#linkUp) return;
    this.#linkUp = up;
    this.#nic?.setLink(up);
  }

  shutdown(): Promise<void> {
    return this.#server.shutdown();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}

/** Returns `undefined` unless `text` is a unicast address. */
export function parseMac(text: string): { address: number } | undefined {
  const isUnicast = /^[\da-f][02468ace](:[\da-f]{2}){5}$/i.test(text);
  return isUnicast ? { address: parseInt(text.replaceAll(":", ""), 16) } : undefined;
}
