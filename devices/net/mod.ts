/**
 * A virtio network device with a burst interface, TAP interfaces with the same, and a learning switch on top of them.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export type { Frames } from "./burst.ts";
export type { Drops, PortCounters } from "./counters.ts";
export {
  VIRTIO_NET_F_CSUM,
  VIRTIO_NET_F_GUEST_CSUM,
  VIRTIO_NET_F_GUEST_ECN,
  VIRTIO_NET_F_GUEST_TSO4,
  VIRTIO_NET_F_GUEST_TSO6,
  VIRTIO_NET_F_HOST_ECN,
  VIRTIO_NET_F_HOST_TSO4,
  VIRTIO_NET_F_HOST_TSO6,
  VIRTIO_NET_F_MRG_RXBUF,
} from "./features.ts";
export { createFrame, type Frame } from "./frame.ts";
export { type GuestPort, type GuestPortOptions, serveNet } from "./guest_port.ts";
export type { Port, PortListener } from "./port.ts";
export {
  NetSwitch,
  type SwitchGuestOptions,
  type SwitchOptions,
  type SwitchPortOptions,
  type VlanOptions,
} from "./switch.ts";
export { openTap, type TapOptions } from "./tap_port.ts";
