/** Leaving a ring to something other than this thread's loop, as DPDK does for vDPA. */
import type { MemoryRegion } from "../frontend/shared_memory.ts";

/** A ring and all that it takes to serve it. It is plain data. Its fds last only until `start` returns, so copy them. */
export interface HandedRing {
  /** Its place in the device's queues. */
  readonly index: number;
  /** The negotiated features, and `VIRTIO_F_IN_ORDER` if the device asks for that. */
  readonly features: bigint;
  /** How many entries it has. */
  readonly size: number;
  /** Where to carry on, in the form of SET_VRING_BASE. */
  readonly base: number;
  /** The guest-physical address of its descriptors. Each of the three parts is within one region. */
  readonly descriptors: number;
  /** That of its available ring, or of the driver's event suppression. */
  readonly driver: number;
  /** That of its used ring, or of the device's event suppression. */
  readonly device: number;
  /** How long a stop should wait for the requests that it has. */
  readonly stopTimeoutMs: number;
  /** The device's `maxQueueSize`, if it states one. */
  readonly maxQueueSize?: number;
  /** The guest's memory. */
  readonly memory: readonly MemoryRegion[];
  /** The dirty log, during a migration. */
  readonly log?: Pick<MemoryRegion, "fd" | "offset" | "size">;
  /** The driver's kicks. With none, the ring must be polled. Buffers may be waiting with no kick to come. */
  readonly kickFd?: number;
  /** Interrupts the driver. */
  readonly callFd?: number;
  /** Tells the front end that the ring is malformed. */
  readonly errorFd?: number;
}

/** What an engine may use while it has a ring. */
export interface RingContext {
  /** Aborted when the front end has gone. Requests under way need not be finished then. */
  readonly signal: AbortSignal;
  /** Passes an error to the socket's `onError`. */
  report(error: Error): void;
}

/** A ring that an engine is serving. */
export interface RunningRing {
  /**
   * Finishes the requests that it has, lets go of the ring and of guest memory, and gives the position in the form of
   * GET_VRING_BASE. If this fails, or takes twice `stopTimeoutMs` and over a second, the connection ends.
   */
  stop(): number | Promise<number>;
}

/**
 * Serves rings in place of a handler: another thread, another process or hardware. Whenever anything in a
 * {@link HandedRing} changes, the ring is stopped and started again.
 */
export interface RingEngine {
  /** All features that it can serve, the device's own included. No others are offered. */
  readonly features: bigint;
  /** How many of a device's queues it can serve. The device's list is cut off before the first one too many. */
  readonly maxQueues?: number;
  /** The largest ring that it can serve. */
  readonly maxQueueSize?: number;
  /** Whether it can map a region that has {@link MemoryRegion.xen}. If not, a ring of such a guest counts as broken. */
  readonly mapsXen?: boolean;
  /** A ring has become started and enabled. If this throws, the ring counts as broken. */
  start(ring: HandedRing, context: RingContext): RunningRing;
}

export function isEngine(handler: object): handler is RingEngine {
  return "start" in handler && typeof handler !== "function" && !("onAvailable" in handler);
}
