import { ProtocolError } from "../errors.ts";
import {
  ACKED_CHANNEL,
  FEATURE_NAMES,
  nameBits,
  VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import type { Offer } from "./offer.ts";

/** Some QEMU devices pass on the driver's features unmasked. The driver then uses these whether offered or not. */
const ALWAYS_HONOURED = VIRTIO_F_VERSION_1 | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX | VIRTIO_F_IN_ORDER;
/** If one of these was switched off on purpose, carrying on would misread every ring. */
const NEVER_ASSUMED = VIRTIO_F_RING_PACKED | VIRTIO_F_ACCESS_PLATFORM;

/** What a connection offers, and which protocol features its front end has accepted. */
export class Negotiation {
  readonly offer: Offer;
  /** `undefined` until the front end has begun to negotiate. */
  #accepted: bigint | undefined;

  constructor(offer: Offer) {
    this.offer = offer;
  }

  /**
   * Whether a protocol feature is in force. When QEMU reconnects a vsock or GPU device it does not negotiate, and goes on
   * waiting for the acks that it agreed on with the last back end.
   */
  has(protocolFeature: bigint): boolean {
    return ((this.#accepted ?? this.offer.protocolFeatures & VHOST_USER_PROTOCOL_F_REPLY_ACK) & protocolFeature) !== 0n;
  }

  /** Whether an optional protocol feature is in force, and is the library's to carry out. */
  hasEnabled(protocolFeature: bigint): boolean {
    return this.has(protocolFeature & this.offer.enabled);
  }

  /** Those of `protocolFeatures` that are not in force. */
  lacking(protocolFeatures: bigint): bigint {
    return protocolFeatures & ~(this.#accepted ?? 0n);
  }

  get acks(): boolean {
    return this.has(VHOST_USER_PROTOCOL_F_REPLY_ACK);
  }

  /** The front end is starting from the beginning. */
  begin(): void {
    this.#accepted ??= 0n;
  }

  acceptProtocolFeatures(acked: bigint): void {
    this.#accepted = acked & this.offer.protocolFeatures;
    if (this.hasEnabled(VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS) && this.lacking(ACKED_CHANNEL)) {
      throw new ProtocolError("INBAND_NOTIFICATIONS needs BACKEND_REQ and REPLY_ACK");
    }
  }

  /** Those of the driver's features that take effect. */
  usableFeatures(acked: bigint): bigint {
    const unwanted = acked & NEVER_ASSUMED & ~this.offer.features;
    if (unwanted) throw new ProtocolError(`${nameBits(unwanted, FEATURE_NAMES).join(" and ")} was not offered`);
    return acked & (this.offer.features | ALWAYS_HONOURED);
  }
}
