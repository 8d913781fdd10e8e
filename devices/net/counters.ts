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
  /** It came in with a group address or all zeros as its source. */
  source: number;
  /** It came in from another port's `mac`, or failed its own port's `spoofCheck`. */
  spoofed: number;
  /** It came in for an address that no bridge forwards, as those of LLDP and LACP. */
  linkLocal: number;
  /** It came in and no port was there to send it to. */
  unreachable: number;
  /** It was to go out, and the port had no room for it. */
  full: number;
  /** It was to go out, and the guest's own receive filter did not ask for it. */
  filtered: number;
  /** The port's link was down. */
  down: number;
}

/** What a port has carried. "In" is from its guest or interface, and "out" is to it. Bytes count whole Ethernet frames. */
export interface PortCounters {
  /** Well-formed frames that came in. */
  framesIn: number;
  /** Their bytes. */
  bytesIn: number;
  /** Frames that went out. A large TCP segment that had to be split counts once for each part. */
  framesOut: number;
  /** Their bytes. */
  bytesOut: number;
  /** What was lost. */
  readonly drops: Drops;
}

export function zeroCounters(): PortCounters {
  const drops = {
    short: 0,
    oversized: 0,
    offload: 0,
    vlan: 0,
    source: 0,
    spoofed: 0,
    linkLocal: 0,
    unreachable: 0,
    full: 0,
    filtered: 0,
    down: 0,
  };
  return { framesIn: 0, bytesIn: 0, framesOut: 0, bytesOut: 0, drops };
}

/**
 * Calls `listener` soon after a new port's first drop of each cause. Each count is an accessor until it first rises, and
 * then becomes a plain number again. So the code that drops a frame only increments a count, and nothing has to poll.
 */
export function watchFirstDrops(drops: Drops, listener: (cause: keyof Drops) => void): void {
  for (const cause of Object.keys(drops) as (keyof Drops)[]) {
    Object.defineProperty(drops, cause, {
      get: () => 0,
      set(value: number) {
        if (value === 0) return;
        Object.defineProperty(drops, cause, { value, writable: true });
        // The listener runs later, because the port is in the middle of a burst.
        queueMicrotask(() => listener(cause));
      },
    });
  }
}
