/** virtio 1.4, 5.1.3 Feature bits. "Host" features are what a guest may send, and "guest" ones what it takes. */

/** The guest may leave checksums to the device. */
export const VIRTIO_NET_F_CSUM: bigint = 1n << 0n;
/** The guest takes frames whose checksum is not filled in. */
export const VIRTIO_NET_F_GUEST_CSUM: bigint = 1n << 1n;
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
export const VIRTIO_NET_F_MQ: bigint = 1n << 22n;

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

/** The offload features that remain when `disabled` are switched off. */
export function offloadFeatures(disabled: bigint): bigint {
  return [FROM_GUEST, TO_GUEST]
    .flatMap((direction) => direction.filter((_, i) => offloadsOf(~disabled, direction) & 1 << i))
    .reduce((all, feature) => all | feature, 0n);
}
