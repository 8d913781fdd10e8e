/** Frames that were lost, by cause. */
export interface Drops {
  /** It came in with less than an Ethernet header. */
  short: number;
  /** It was longer than the port's MTU, or than the guest's buffers. */
  oversized: number;
  /** Its offload fields pointed outside it, or asked for what was not negotiated. */
  offload: number;
  /** It came in with a tag that the port does not carry. */
  vlan: number;
  /** It came in with a group address as its source. */
  source: number;
  /** It came in and no port was there to send it to. */
  unreachable: number;
  /** It was to go out, and the port had no room for it. */
  full: number;
  /** The port's link was down. */
  down: number;
}

/** What a port has carried. "In" is from its guest or interface, and "out" is to it. Bytes count whole Ethernet frames. */
export interface PortCounters {
  /** Well-formed frames that came in. */
  framesIn: number;
  /** Their bytes. */
  bytesIn: number;
  /** Frames that went out. Each segment counts, where a large one had to be cut. */
  framesOut: number;
  /** Their bytes. */
  bytesOut: number;
  /** What was lost. */
  readonly drops: Drops;
}

export function zeroCounters(): PortCounters {
  const drops = { short: 0, oversized: 0, offload: 0, vlan: 0, source: 0, unreachable: 0, full: 0, down: 0 };
  return { framesIn: 0, bytesIn: 0, framesOut: 0, bytesOut: 0, drops };
}
