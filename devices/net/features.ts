/** virtio 1.4, 5.1.3 Feature bits. "Host" features are what a guest may send, and "guest" ones what it takes. */
import { type FeatureOptions, VHOST_USER_F_PROTOCOL_FEATURES, VHOST_USER_PROTOCOL_F_CONFIG } from "../../mod.ts";

/** The guest may leave checksums to the device. */
export const VIRTIO_NET_F_CSUM: bigint = 1n << 0n;
/** The guest takes frames whose checksum is not filled in. */
export const VIRTIO_NET_F_GUEST_CSUM: bigint = 1n << 1n;
export const VIRTIO_NET_F_CTRL_GUEST_OFFLOADS: bigint = 1n << 2n;
export const VIRTIO_NET_F_MTU: bigint = 1n << 3n;
export const VIRTIO_NET_F_MAC: bigint = 1n << 5n;
/** The guest takes large TCP segments over IPv4. */
export const VIRTIO_NET_F_GUEST_TSO4: bigint = 1n << 7n;
/** The guest takes large TCP segments over IPv6. */
export const VIRTIO_NET_F_GUEST_TSO6: bigint = 1n << 8n;
/** The guest takes large TCP segments that have the CWR flag. */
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

/** Offloads in one direction, as the data path holds them. */
export const OFFLOAD_CSUM = 1;
export const OFFLOAD_TSO4 = 2;
export const OFFLOAD_TSO6 = 4;
export const OFFLOAD_ECN = 8;
export const ALL_OFFLOADS = 15;

/** The feature of each offload above, in that order. */
export const FROM_GUEST = [VIRTIO_NET_F_CSUM, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_HOST_ECN];
export const TO_GUEST = [
  VIRTIO_NET_F_GUEST_CSUM,
  VIRTIO_NET_F_GUEST_TSO4,
  VIRTIO_NET_F_GUEST_TSO6,
  VIRTIO_NET_F_GUEST_ECN,
];

/** The offloads that `features` give in one direction, less those that lack what they depend on (5.1.3.1). */
export function offloadsOf(features: bigint, direction: readonly bigint[]): number {
  const offloads = direction.reduce((found, feature, i) => features & feature ? found | 1 << i : found, 0);
  if (!(offloads & OFFLOAD_CSUM)) return 0;
  return offloads & (OFFLOAD_TSO4 | OFFLOAD_TSO6) ? offloads : OFFLOAD_CSUM;
}

/**
 * Every feature of the device, with those of which it needs at least one (5.1.3.1 Feature bit requirements). A feature
 * comes after those that it needs.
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
 * The device's features for a port with these options, which a driver may accept all together. Throws if
 * `enableFeatures` would spoil that.
 */
export function featuresToOffer(options: FeatureOptions, pairs: number, hasMac: boolean): bigint {
  const { enableFeatures = 0n, disableFeatures = 0n, disableProtocolFeatures = 0n } = options;
  let missing = disableFeatures | (pairs > 1 ? 0n : VIRTIO_NET_F_MQ) | (hasMac ? 0n : VIRTIO_NET_F_MAC);
  // A front end that has room for only two rings needs a port without MQ, and its driver would fail to find a third.
  if (missing & VIRTIO_NET_F_MQ && !(enableFeatures & VIRTIO_NET_F_CTRL_VQ)) missing |= VIRTIO_NET_F_CTRL_VQ;
  // A driver reads these from the configuration space. A front end that has its own can still use the last two.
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
