/** Which features a socket offers. */
import { userfaultfd } from "../../ffi/kernel/userfaultfd.ts";
import { checkXenHost } from "../../ffi/kernel/xen.ts";
import { checkType } from "../arguments.ts";
import type { Device } from "../device/device.ts";
import { isEngine } from "../device/ring_engine.ts";
import { isWholePages } from "../mapping_checks.ts";
import {
  ACKED_CHANNEL,
  type BitNames,
  FEATURE_NAMES,
  nameBits,
  PROTOCOL_FEATURE_NAMES,
  TRANSPORT_FEATURES,
  VHOST_F_LOG_ALL,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_BACKEND_REQ,
  VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS,
  VHOST_USER_PROTOCOL_F_DEVICE_STATE,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN,
  VHOST_USER_PROTOCOL_F_GPA_ADDRESSES,
  VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS,
  VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD,
  VHOST_USER_PROTOCOL_F_LOG_SHMFD,
  VHOST_USER_PROTOCOL_F_MQ,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VHOST_USER_PROTOCOL_F_RESET_DEVICE,
  VHOST_USER_PROTOCOL_F_SHMEM,
  VHOST_USER_PROTOCOL_F_STATUS,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_NOTIFICATION_DATA,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { MAX_SHARED_REGIONS } from "../protocol/shared_regions.ts";

/** Changes to what a socket offers. Choices that cannot go together make `serve` throw a `TypeError`. */
export interface FeatureOptions {
  /**
   * Features to offer as well: `VIRTIO_F_IN_ORDER`, `VIRTIO_F_ACCESS_PLATFORM` for a guest behind an IOMMU,
   * `VIRTIO_F_NOTIFICATION_DATA`, or bits of the device's own.
   * @default 0n
   */
  enableFeatures?: bigint;
  /**
   * Features not to offer, whether they are the library's or the device's.
   * @default 0n
   */
  disableFeatures?: bigint;
  /**
   * Protocol features to offer as well: `VHOST_USER_PROTOCOL_F_PAGEFAULT` for postcopy migration, or those of
   * `INBAND_NOTIFICATIONS`, `GET_VRING_BASE_INFLIGHT`, `GPA_ADDRESSES` and `XEN_MMAP`.
   * @default 0n
   */
  enableProtocolFeatures?: bigint;
  /**
   * Protocol features not to offer.
   * @default 0n
   */
  disableProtocolFeatures?: bigint;
}

export interface Offer {
  readonly features: bigint;
  readonly protocolFeatures: bigint;
  /** Those of them that the `enableProtocolFeatures` option asks for. A bit that only the device names is left to its hooks. */
  readonly enabled: bigint;
}

const DEFAULT_FEATURES = VIRTIO_F_VERSION_1 | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX | VIRTIO_F_RING_PACKED
  | VHOST_F_LOG_ALL | VHOST_USER_F_PROTOCOL_FEATURES;
const OPTIONAL_FEATURES = VIRTIO_F_IN_ORDER | VIRTIO_F_ACCESS_PLATFORM | VIRTIO_F_NOTIFICATION_DATA;
const POSSIBLE_FEATURES = DEFAULT_FEATURES | OPTIONAL_FEATURES | BigInt.asUintN(64, ~TRANSPORT_FEATURES);

const DEFAULT_PROTOCOL_FEATURES = VHOST_USER_PROTOCOL_F_MQ | VHOST_USER_PROTOCOL_F_LOG_SHMFD
  | VHOST_USER_PROTOCOL_F_REPLY_ACK | VHOST_USER_PROTOCOL_F_BACKEND_REQ | VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD
  | VHOST_USER_PROTOCOL_F_RESET_DEVICE | VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS | VHOST_USER_PROTOCOL_F_STATUS;
const OPTIONAL_PROTOCOL_FEATURES = VHOST_USER_PROTOCOL_F_XEN_MMAP | VHOST_USER_PROTOCOL_F_PAGEFAULT
  | VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS
  | VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT | VHOST_USER_PROTOCOL_F_GPA_ADDRESSES;
/** An engine is handed neither translations, nor the inflight region, nor memory that waits for its pages. */
const NOT_WITH_ENGINES = VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD | VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT
  | VHOST_USER_PROTOCOL_F_PAGEFAULT;

/** Throws if the options cannot work with any device. */
export function checkFeatureOptions(options: FeatureOptions): void {
  const { enableFeatures = 0n, disableFeatures = 0n, enableProtocolFeatures = 0n, disableProtocolFeatures = 0n } =
    options;
  const masks = { enableFeatures, disableFeatures, enableProtocolFeatures, disableProtocolFeatures };
  for (const [name, mask] of Object.entries(masks)) {
    checkType("serve", name, mask, typeof mask === "bigint", "a bigint, such as 1n << 3n");
  }
  refuse(enableFeatures & disableFeatures, FEATURE_NAMES, "it is both enabled and disabled");
  refuse(enableProtocolFeatures & disableProtocolFeatures, PROTOCOL_FEATURE_NAMES, "it is both enabled and disabled");
  const unsupported = enableProtocolFeatures & ~(DEFAULT_PROTOCOL_FEATURES | OPTIONAL_PROTOCOL_FEATURES);
  refuse(unsupported, PROTOCOL_FEATURE_NAMES, "only a device that implements it can offer it");
  if (makeOffer({ queues: [] }, options).protocolFeatures & VHOST_USER_PROTOCOL_F_PAGEFAULT) userfaultfd().close();
  if (enableProtocolFeatures & VHOST_USER_PROTOCOL_F_XEN_MMAP) checkXenHost();
}

/** The options that keep a monitor from migrating. A program may still enable LOG_SHMFD, which is no use alone. */
export function withoutDirtyLog(options: FeatureOptions): FeatureOptions {
  const logMemory = VHOST_USER_PROTOCOL_F_LOG_SHMFD & ~BigInt(options.enableProtocolFeatures ?? 0n);
  return {
    disableFeatures: BigInt(options.disableFeatures ?? 0n) | VHOST_F_LOG_ALL,
    disableProtocolFeatures: BigInt(options.disableProtocolFeatures ?? 0n) | logMemory,
  };
}

export function makeOffer(device: Device, options: FeatureOptions): Offer {
  const wanted = DEFAULT_FEATURES | (device.features ?? 0n) | (options.enableFeatures ?? 0n);
  const engines = device.queues.filter(isEngine);
  let features = wanted & ~(options.disableFeatures ?? 0n);
  for (const engine of engines) {
    features &= engine.features & ~VIRTIO_F_ACCESS_PLATFORM | VHOST_USER_F_PROTOCOL_FEATURES;
  }
  refuse(features & ~POSSIBLE_FEATURES, FEATURE_NAMES, "vhostkit does not implement it");

  let requested = options.enableProtocolFeatures ?? 0n;
  // QEMU after 11.1 accepts GET_VRING_BASE_INFLIGHT even if it needs a stop to wait. It says which need not with SKIP_DRAIN.
  if (requested & VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT && engines.length === 0) {
    requested |= VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN;
  }
  let protocolFeatures = DEFAULT_PROTOCOL_FEATURES | (device.protocolFeatures ?? 0n) | requested;
  if (device.config) protocolFeatures |= VHOST_USER_PROTOCOL_F_CONFIG;
  if (canTransferState(device)) protocolFeatures |= VHOST_USER_PROTOCOL_F_DEVICE_STATE;
  if (hasSharedRegions(device)) protocolFeatures |= VHOST_USER_PROTOCOL_F_SHMEM | VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD;
  protocolFeatures &= ~(options.disableProtocolFeatures ?? 0n);
  if (engines.length > 0) protocolFeatures &= ~NOT_WITH_ENGINES;
  if (!(features & VHOST_USER_F_PROTOCOL_FEATURES)) {
    refuse(options.enableProtocolFeatures ?? 0n, PROTOCOL_FEATURE_NAMES, "it needs PROTOCOL_FEATURES");
    protocolFeatures = 0n;
  }

  const needs = (bit: bigint, names: BitNames, needed: bigint) => {
    const missing = nameBits(needed & ~protocolFeatures, PROTOCOL_FEATURE_NAMES);
    if (missing.length > 0) refuse(bit, names, `it needs the protocol feature ${missing.join(" and ")}`);
  };
  needs(features & VHOST_F_LOG_ALL, FEATURE_NAMES, VHOST_USER_PROTOCOL_F_LOG_SHMFD);
  needs(features & VIRTIO_F_ACCESS_PLATFORM, FEATURE_NAMES, ACKED_CHANNEL);
  const enabled = protocolFeatures & requested;
  needs(enabled & VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS, PROTOCOL_FEATURE_NAMES, ACKED_CHANNEL);
  needs(
    enabled & VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT,
    PROTOCOL_FEATURE_NAMES,
    VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD,
  );
  needs(protocolFeatures & VHOST_USER_PROTOCOL_F_PAGEFAULT, PROTOCOL_FEATURE_NAMES, VHOST_USER_PROTOCOL_F_REPLY_ACK);
  if (protocolFeatures & VHOST_USER_PROTOCOL_F_XEN_MMAP) {
    refuse(features & VIRTIO_F_ACCESS_PLATFORM, FEATURE_NAMES, "an IOMMU does not go with XEN_MMAP");
    // Xen's mappings have no page faults to serve, and a ring in grants would have a guest address past 2^53.
    const excluded = VHOST_USER_PROTOCOL_F_PAGEFAULT | VHOST_USER_PROTOCOL_F_GPA_ADDRESSES;
    refuse(protocolFeatures & excluded, PROTOCOL_FEATURE_NAMES, "it does not go with XEN_MMAP");
  }
  if (!(features & VIRTIO_F_VERSION_1)) {
    refuse(features & (VIRTIO_F_RING_PACKED | OPTIONAL_FEATURES), FEATURE_NAMES, "it needs VERSION_1");
  }
  return { features, protocolFeatures, enabled };
}

/** Throws if the device describes them wrongly. */
function hasSharedRegions({ sharedRegions: sizes }: Device): boolean {
  if (!sizes) return false;
  const isRight = Array.isArray(sizes) && sizes.length <= MAX_SHARED_REGIONS && sizes.every(isWholePages);
  checkType("serve the device", "sharedRegions", sizes, isRight, `up to ${MAX_SHARED_REGIONS} sizes in whole pages`);
  return sizes.some((size) => size > 0);
}

/** A device that has something to reset, or takes writes or requests of its own, is taken to have state. */
function canTransferState(device: Device): boolean {
  const { saveState, loadState, onReset, onConfigWrite, beforeMessage, afterMessage } = device;
  if (saveState && loadState) return true;
  return !(saveState || loadState || onReset || onConfigWrite || beforeMessage || afterMessage);
}

function refuse(bits: bigint, names: BitNames, reason: string): void {
  if (bits !== 0n) throw new TypeError(`Cannot offer ${nameBits(bits, names)[0] ?? "a bit past 63"}: ${reason}`);
}
