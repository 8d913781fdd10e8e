/** A virtqueue as a transport controls it. `LocalQueue` serves its ring on this thread, and `EngineQueue` elsewhere. */
import type { Fd } from "../../ffi/libc/fd.ts";
import type { AddressSpace, IotlbMiss } from "../memory/address_space.ts";
import type { DirtyLog } from "../memory/dirty_log.ts";
import type { GuestMemory } from "../memory/guest_memory.ts";
import type { RingParts } from "../queue/layout.ts";
import type { KeptRequest } from "../queue/request_pool.ts";
import type { Queue } from "./device.ts";
import type { Signal } from "./signals.ts";

/** Where the three parts of a ring are. */
export interface RingLocation extends RingParts<number> {
  /** The address space that the three addresses are in. */
  readonly space: AddressSpace;
  /** The address at which writes to the device's part are logged: this one, its guest-physical one, or none. */
  readonly logAddress: number | "physical" | undefined;
}

/** Where a ring stopped, and so where it carries on. */
export interface RingPosition {
  /** In the form of SET_VRING_BASE. */
  readonly base: number;
  /** Requests from before `base` that the driver has not got back. */
  readonly kept: readonly KeptRequest[];
}

/** Asks for an IOMMU translation. After "pending", the answer comes through {@link Virtqueue.translationsChanged}. */
export type Translator = (miss: IotlbMiss) => Promise<"retry" | "refused" | "pending">;

/** All that it takes to start a ring. */
export interface RingSetup extends RingPosition {
  readonly size: number;
  readonly location: RingLocation;
  /** The address space that descriptors point into. */
  readonly buffers: AddressSpace;
  /** Present if that is an IOMMU's. */
  readonly translate?: Translator;
  /** Complete requests in order, even if neither the device nor the driver asks for that. */
  readonly inOrder?: boolean;
  /** Its part of the inflight region. */
  readonly inflight?: Uint8Array;
  /** A stop may skip the wait for the requests that the device has, and leave them in the inflight record, as a crash does. */
  readonly leavesInflight?: boolean;
  /** Interrupts the driver. */
  readonly call: Signal;
  /** Tells the transport that the driver has broken the ring. */
  readonly error: Signal;
}

/** What all queues of a device share. */
export interface QueueContext {
  readonly memory: GuestMemory;
  readonly log: DirtyLog;
  /** The device's own limit, if it states one. */
  readonly maxQueueSize: number | undefined;
  readonly stopTimeoutMs: number;
  readonly startsEnabled: boolean;
  /** The device wants its requests to go back in order, whether or not the driver accepts that feature. */
  readonly inOrder: boolean;
  /** Aborted when the device is closed. */
  readonly closing: AbortSignal;
  /** The negotiated features. */
  features(): bigint;
  report(error: Error): void;
  /** {@link Queue.enabled} has changed. */
  onEnabledChange(queue: Queue): void;
}

/**
 * A queue is running from `start` until `stop` or `abandon`. Apart from that it is enabled or disabled, and it serves
 * requests only while it is both running and enabled.
 *
 * `disable` and `stop` lock the queue themselves. For every other change, the caller must call `lock` and `unlock`.
 */
export interface Virtqueue {
  /** The device's view of it. */
  readonly queue: Queue;
  /** The largest ring that it can serve. */
  readonly maxSize: number;
  readonly running: boolean;
  /** What the transport last asked for. The device's {@link Queue.enabled} is false too while the ring is stopped or broken. */
  readonly enabled: boolean;

  /** Takes over `fd` until the queue stops. Without one, the ring is polled. */
  setKick(fd: Fd | undefined): void;
  /** Throws if the ring cannot run as it is described. */
  start(setup: RingSetup): void;
  /** The running ring has been described anew, as when logging is switched on. */
  relocate(location: RingLocation): void;
  enable(): void;
  /** Once this resolves, the ring is not touched until the queue is enabled, kicked or stopped. */
  disable(): Promise<void>;
  /**
   * Finishes the requests that the device has. After that nothing is written or signalled.
   *
   * @param mayKeep Whether the next run is sure to get the kept requests. If not, they are completed with length 0.
   * @param skipDrain Leave them unfinished instead, if the ring {@link RingSetup.leavesInflight}.
   * @returns `undefined` if the queue was not running.
   */
  stop(mayKeep: boolean, skipDrain?: boolean): Promise<RingPosition | undefined>;
  /** Stops at once, and writes nothing more. What the device still has stays in the inflight record. */
  abandon(): void;
  /** As `abandon`, and the queue is again enabled or disabled as it was at first. */
  reset(): void;

  /** Resolves when no other thread or hardware is using the ring or its buffers. That stays so until `unlock`. */
  lock(): Promise<void> | undefined;
  unlock(): void;

  /** Guest memory has changed. The ring must not be touched until `attachMemory`. */
  detachMemory(): void;
  attachMemory(): void;
  /** The IOTLB has gained translations, or lost some. */
  translationsChanged(invalidated: boolean): void;
}
