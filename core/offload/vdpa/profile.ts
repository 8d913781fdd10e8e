/** What is offered of a vDPA device, and the little that depends on its type. */
import type { VhostVdpa } from "../../../ffi/kernel/vdpa.ts";
import { GuestError } from "../../errors.ts";
import {
  TRANSPORT_FEATURES,
  VHOST_F_LOG_ALL,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_VERSION_1,
} from "../../protocol/features.ts";
import { MAX_QUEUES } from "../../protocol/payloads.ts";

const VIRTIO_ID_NET = 1;
const VIRTIO_ID_BLOCK = 2;

/** A ring's position is read from its used index, and the relay drives split rings. So packed rings are left out. */
const RING_FEATURES = VIRTIO_F_VERSION_1 | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX;

const VIRTIO_BLK_S_IOERR = 1;

const VIRTIO_NET_F_MAC = 1n << 5n;
const VIRTIO_NET_F_CTRL_VQ = 1n << 17n;
const VIRTIO_NET_F_MQ = 1n << 22n;
const VIRTIO_NET_F_HASH_REPORT = 1n << 57n;
/** CTRL_VQ and all that needs it: virtio 1.4, 5.1.3.1 Feature bit requirements. */
const NET_CONTROL_FEATURES = [2n, 17n, 18n, 19n, 20n, 21n, 22n, 23n, 50n, 51n, 52n, 53n, 57n, 60n]
  .reduce((mask, bit) => mask | 1n << bit, 0n);
const NET_QUEUES_PER_PAIR = 2;
const MAC_SIZE = 6;

/** A network card's address as text, unless it has none. */
export function readMac(vdpa: VhostVdpa): string | undefined {
  if (vdpa.deviceId !== VIRTIO_ID_NET || !(vdpa.features & VIRTIO_NET_F_MAC)) return undefined;
  const mac = vdpa.readConfig().subarray(0, MAC_SIZE);
  return mac.some((byte) => byte !== 0) ? mac.toHex().match(/../g)!.join(":") : undefined;
}

export class Profile {
  /** What a front end is offered. */
  readonly features: bigint;
  readonly queueCount: number;
  /** What a request's last writable byte holds if it has failed. Without it, a used length of 0 says so. */
  readonly failureStatus: number | undefined;
  readonly #isNet: boolean;
  readonly #accessPlatform: bigint;

  constructor({ deviceId, features, queueCount, canResume }: VhostVdpa) {
    this.#isNet = deviceId === VIRTIO_ID_NET;
    this.failureStatus = deviceId === VIRTIO_ID_BLOCK ? VIRTIO_BLK_S_IOERR : undefined;
    this.#accessPlatform = features & VIRTIO_F_ACCESS_PLATFORM;
    this.features = features & (~TRANSPORT_FEATURES | RING_FEATURES);
    this.queueCount = Math.min(queueCount, MAX_QUEUES);
    // Other types, such as a file system, have state that vDPA has no way to move.
    if (this.#isNet || deviceId === VIRTIO_ID_BLOCK) this.features |= VHOST_F_LOG_ALL;
    // Each pause resets such a device, which would silently undo the driver's commands.
    if (this.#isNet && !canResume) {
      this.features &= ~NET_CONTROL_FEATURES;
      this.queueCount = NET_QUEUES_PER_PAIR;
    }
  }

  /**
   * The features to set on the device for a driver that has accepted `features`. The device's addresses are mapped to
   * equal the guest-physical ones, so the driver need not know of ACCESS_PLATFORM.
   */
  deviceFeatures(features: bigint): bigint {
    if (this.#isNet && !(features & VIRTIO_NET_F_CTRL_VQ)) features &= ~NET_CONTROL_FEATURES;
    return features & this.features & ~VHOST_F_LOG_ALL | this.#accessPlatform;
  }

  /** Throws if the device would not serve queue `index` for a driver that has accepted `features`. */
  checkQueue(index: number, features: bigint): void {
    if (!(features & VIRTIO_F_VERSION_1)) throw new GuestError("a vDPA device needs a driver that accepts VERSION_1");
    if (!this.#isNet || features & VIRTIO_NET_F_CTRL_VQ) return;
    const cause = "the front end does not pass the control queue on";
    // The driver would use a longer header than the device.
    if (features & VIRTIO_NET_F_HASH_REPORT) throw new Error(`${cause}, so the device cannot report hashes`);
    if (features & VIRTIO_NET_F_MQ && index >= NET_QUEUES_PER_PAIR) {
      throw new Error(`${cause}, so the device has only one pair of queues`);
    }
  }

  /** Whether the device may take this queue's buffers and hold them until input arrives. */
  waitsForInput(index: number): boolean {
    return this.#isNet && index % NET_QUEUES_PER_PAIR === 0;
  }
}
