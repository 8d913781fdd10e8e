/** virtio 1.4, 5.1.3 Feature bits. A HOST_ feature is about what a guest sends, and a GUEST_ one about what it receives. */
import {
  checkType,
  type FeatureOptions,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_CONFIG,
} from "../../mod.ts";

/** The guest may leave checksums to the device. */
export const VIRTIO_NET_F_CSUM: bigint = 1n << 0n;
/** The guest accepts frames whose checksum is not filled in. */
export const VIRTIO_NET_F_GUEST_CSUM: bigint = 1n << 1n;
export const VIRTIO_NET_F_CTRL_GUEST_OFFLOADS: bigint = 1n << 2n;
export const VIRTIO_NET_F_MTU: bigint = 1n << 3n;
export const VIRTIO_NET_F_MAC: bigint = 1n << 5n;
/** The guest accepts large TCP segments over IPv4. */
export const VIRTIO_NET_F_GUEST_TSO4: bigint = 1n << 7n;
/** The guest accepts large TCP segments over IPv6. */
export const VIRTIO_NET_F_GUEST_TSO6: bigint = 1n << 8n;
/** The guest accepts large TCP segments that have the CWR flag. */
export const VIRTIO_NET_F_GUEST_ECN: bigint = 1n << 9n;
/** The guest may send large TCP segments over IPv4. */
export const VIRTIO_NET_F_HOST_TSO4: bigint = 1n << 11n;
/** The guest may send large TCP segments over IPv6. */
export const VIRTIO_NET_F_HOST_TSO6: bigint = 1n << 12n;
/** The guest may send large TCP segments that have the CWR flag. */
export const VIRTIO_NET_F_HOST_ECN: bigint = 1n << 13n;
/** A frame for the guest may take several buffers. */
export const VIRTIO_NET_F_MRG_RXBUF: bigint = 1n << 15n;
export const VIRTIO_NET_F_STATUS: bigint = 1n << 16n;
export const VIRTIO_NET_F_CTRL_VQ: bigint = 1n << 17n;
export const VIRTIO_NET_F_CTRL_RX: bigint = 1n << 18n;
export const VIRTIO_NET_F_CTRL_VLAN: bigint = 1n << 19n;
export const VIRTIO_NET_F_CTRL_RX_EXTRA: bigint = 1n << 20n;
export const VIRTIO_NET_F_GUEST_ANNOUNCE: bigint = 1n << 21n;
export const VIRTIO_NET_F_MQ: bigint = 1n << 22n;
export const VIRTIO_NET_F_CTRL_MAC_ADDR: bigint = 1n << 23n;

/** The data path keeps the offloads of one direction as these bits in a number, which is faster than a bigint. */
export const OFFLOAD_CSUM = 1;
export const OFFLOAD_TSO4 = 2;
export const OFFLOAD_TSO6 = 4;
export const OFFLOAD_ECN = 8;
export const ALL_OFFLOADS = 15;

/** For each direction, the feature bits that stand for the four offloads above, in the same order. */
export const FROM_GUEST = [VIRTIO_NET_F_CSUM, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_HOST_ECN];
export const TO_GUEST = [
  VIRTIO_NET_F_GUEST_CSUM,
  VIRTIO_NET_F_GUEST_TSO4,
  VIRTIO_NET_F_GUEST_TSO6,
  VIRTIO_NET_F_GUEST_ECN,
];

/** The offloads that `features` give in one direction, leaving out any whose requirement is not met (5.1.3.1). */
export function offloadsOf(features: bigint, direction: readonly bigint[]): number {
  const offloads = direction.reduce((found, feature, i) => features & feature ? found | 1 << i : found, 0);
  if (!(offloads & OFFLOAD_CSUM)) return 0;
  return offloads & (OFFLOAD_TSO4 | OFFLOAD_TSO6) ? offloads : OFFLOAD_CSUM;
}

/**
 * Every feature of the device. Beside it are the features of which it needs at least one, and those come earlier in the
 * list (5.1.3.1 Feature bit requirements).
 */
const REQUIREMENTS: readonly (readonly [feature: bigint, needsOneOf?: bigint])[] = [
  [VIRTIO_NET_F_MTU],
  [VIRTIO_NET_F_MAC],
  [VIRTIO_NET_F_STATUS],
  [VIRTIO_NET_F_MRG_RXBUF],
  [VIRTIO_NET_F_CSUM],
  [VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_CSUM],
  [VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_CSUM],
  [VIRTIO_NET_F_HOST_ECN, VIRTIO_NET_F_HOST_TSO4 | VIRTIO_NET_F_HOST_TSO6],
  [VIRTIO_NET_F_GUEST_CSUM],
  [VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_CSUM],
  [VIRTIO_NET_F_GUEST_TSO6, VIRTIO_NET_F_GUEST_CSUM],
  [VIRTIO_NET_F_GUEST_ECN, VIRTIO_NET_F_GUEST_TSO4 | VIRTIO_NET_F_GUEST_TSO6],
  [VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_CTRL_GUEST_OFFLOADS, VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_CTRL_RX, VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_CTRL_RX_EXTRA, VIRTIO_NET_F_CTRL_RX],
  [VIRTIO_NET_F_CTRL_VLAN, VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_CTRL_MAC_ADDR, VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_GUEST_ANNOUNCE, VIRTIO_NET_F_CTRL_VQ],
  [VIRTIO_NET_F_MQ, VIRTIO_NET_F_CTRL_VQ],
];

/**
 * The features to offer on a port with these options. A driver may accept all of them together. Throws if
 * `enableFeatures` names a feature whose requirement is disabled.
 */
export function featuresToOffer(options: FeatureOptions, pairs: number, hasMac: boolean): bigint {
  const { enableFeatures = 0n, disableFeatures = 0n, disableProtocolFeatures = 0n } = options;
  for (const [name, mask] of Object.entries({ enableFeatures, disableFeatures, disableProtocolFeatures })) {
    checkType("serve", name, mask, typeof mask === "bigint", "a bigint");
  }
  let missing = disableFeatures | (pairs > 1 ? 0n : VIRTIO_NET_F_MQ) | (hasMac ? 0n : VIRTIO_NET_F_MAC);
  // A port without MQ is for front ends that have only two rings, where a driver would not find the control queue.
  if (missing & VIRTIO_NET_F_MQ && !(enableFeatures & VIRTIO_NET_F_CTRL_VQ)) missing |= VIRTIO_NET_F_CTRL_VQ;
  // MAC, STATUS, MQ and MTU have fields in the configuration space. MQ and MTU also work with a front end's own
  // configuration space, as long as there are protocol features to tell the back end their values.
  const hasProtocol = !(disableFeatures & VHOST_USER_F_PROTOCOL_FEATURES);
  if (!hasProtocol || disableProtocolFeatures & VHOST_USER_PROTOCOL_F_CONFIG) {
    missing |= VIRTIO_NET_F_MAC | VIRTIO_NET_F_STATUS;
  }
  if (!hasProtocol) missing |= VIRTIO_NET_F_MQ | VIRTIO_NET_F_MTU;
  if (missing & VIRTIO_NET_F_STATUS) missing |= VIRTIO_NET_F_GUEST_ANNOUNCE;

  let offer = 0n;
  for (const [feature, needsOneOf] of REQUIREMENTS) {
    const supported = needsOneOf === undefined || (offer & needsOneOf) !== 0n;
    if (supported && !(missing & feature)) offer |= feature;
    else if (!supported && enableFeatures & feature) {
      throw new TypeError(`Cannot offer feature bit ${Math.log2(Number(feature))}: one that it needs is disabled`);
    }
  }
  return offer;
}
