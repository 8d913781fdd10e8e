/**
 * The interfaces between a device and the library. A program implements {@link Device} and its handlers. The library
 * implements {@link Queue}, {@link Connection} and {@link Message}, and may add members to them.
 */
import type { Fd } from "../../ffi/libc/fd.ts";
import type { ScatteredBuffer } from "../memory/scattered_buffer.ts";
import type { SharedMapping, SharedRange } from "../protocol/shared_regions.ts";
import type { Chain } from "../queue/chain.ts";
import type { DirectBuffers } from "../queue/direct_buffers.ts";
import type { RingEngine } from "./ring_engine.ts";

/**
 * Serves one request: reads it and writes its answer. The request is completed when the handler returns, or when the
 * promise that it returns resolves. If it throws or rejects, the request is completed with length 0 and the error is
 * reported.
 */
export type RequestHandler = (request: Chain) => unknown;

/** Takes buffers in bursts and returns them itself. This also suits a queue whose buffers wait for outside input. */
export interface BurstHandler {
  /**
   * Called when the queue is enabled, when buffers arrive after {@link Queue.take} found none, and after
   * {@link Queue.wake}. It is called again if it has taken buffers, not put them all back, and not found the ring
   * empty. So it should stop after a burst and let other queues have their turn. If it throws, the requests that it
   * took in that call fail.
   */
  onAvailable(queue: Queue): void;
  /**
   * When the driver kicks a ring that is started but disabled, have the library complete its requests unread, as a network device must.
   * @default false
   */
  readonly discardWhileDisabled?: boolean;
  /**
   * Each request that it takes ends by itself, as a disk's does. A queue that is being disabled then waits for them, as
   * it does for an async request handler, and they need not be put back.
   * @default false
   */
  readonly finishesRequests?: boolean;
}

/** One virtqueue. The object lasts as long as its connection. */
export interface Queue {
  /** Its place in {@link Device.queues}. */
  readonly index: number;
  /** How many entries its ring has, or 0 while it is stopped or if an engine serves it. */
  readonly size: number;
  /** Whether the front end has started and enabled it, and the driver has not broken it. */
  readonly enabled: boolean;
  /**
   * The next request, if there is one. Each must be completed or put back. A malformed one disables the queue, and the
   * device is told so from inside this call.
   */
  take(): Chain | undefined;
  /** Returns a request to the driver, at the next flush. This does nothing if the queue has stopped since. */
  complete(request: Chain): void;
  /** Undoes a `take`. A later one gives the request again, also after a pause. The oldest request comes first. */
  putBack(request: Chain): void;
  /** Shows the driver what is complete, now. The library does this by itself after a burst. */
  flush(): void;
  /**
   * Lets the interrupt for this burst wait while the event loop is busy, for a millisecond at most, so that it can share one with
   * later bursts. This suits small buffers that the driver only frees. Call it from `onAvailable`.
   */
  delayInterrupt(): void;
  /**
   * Looks at up to `most` (at most 64) of the next buffers without taking them, for as long as each is one piece of memory
   * that is all readable or all `writable`. It may find none at any time, as during a migration, so carry on with `take`,
   * which also notices an empty ring. The result lasts until the next call on this queue or the next `await`.
   */
  peek(most: number, writable: boolean): DirectBuffers;
  /** Takes and completes the first `count` buffers of the last `peek`. A driver that polls sees them at once. */
  consume(count: number): void;
  /** Has the queue's handler called soon, if the queue is enabled. */
  wake(): void;
  /** The NUMA node of the ring's memory, or `undefined` if the queue is stopped or the kernel does not say. */
  numaNode(): number | undefined;
}

/** A page of a file, such as a hardware doorbell, to which the driver writes a queue's kicks. */
export interface HostNotifier {
  /** The file. It is not handed over: whoever wants to keep it must map or duplicate it. */
  readonly fd: number;
  /** Where the page starts in that file. */
  readonly offset: number;
  /** The host's page size. */
  readonly size: number;
}

/**
 * Shows a device's own files to the guest. Each call resolves once the front end has done it. It rejects if the front end
 * refuses or lacks the feature, and while all queues are stopped.
 */
export interface GuestMappings {
  /** Maps a file into a free part of one of {@link Device.sharedRegions}. It stays until it is unmapped or the device is reset. */
  mapShared(mapping: SharedMapping): Promise<void>;
  /** Unmaps exactly what one call of `mapShared` has mapped. */
  unmapShared(range: SharedRange): Promise<void>;
  /**
   * Has the driver's kicks of a queue go to `page` until the queue stops, or without one go the usual way again. Such a kick
   * wakes no handler. The device must offer the protocol features `HOST_NOTIFIER` and `BACKEND_SEND_FD`.
   */
  setHostNotifier(queueIndex: number, page?: HostNotifier): Promise<void>;
}

/** One front end's use of a socket. */
export interface Connection {
  /** The negotiated features. */
  readonly features: bigint;
  /** One for each of {@link Device.queues}, from the moment that the device has been created. */
  readonly queues: readonly Queue[];
  /**
   * The guest's memory at addresses that the driver has named inside a request, such as a GPU's backing pages. Throws a
   * `GuestError` if any of it is not shared. This does not work behind an IOMMU. Give an address as the driver's
   * `bigint`, since a `number` cannot hold those of a Xen guest's grants.
   */
  bufferAt(spans: readonly { readonly address: number | bigint; readonly length: number }[]): ScatteredBuffer;
  /** Maps the device's own files into the guest. */
  readonly mappings: GuestMappings;
  /** Tells the driver that {@link Device.config} has changed. While all queues are stopped, the notice waits. */
  notifyConfigChange(): void;
  /** Hangs up on the front end. */
  close(): void;
}

/** A vhost-user request, as a hook sees it. */
export interface Message {
  /** The request's number. */
  readonly request: number;
  /** Its name without `VHOST_USER_`, such as `"SEND_RARP"`, or `"request N"` for a number that a later release may name. */
  readonly name: string;
  /** Its payload. */
  readonly payload: Uint8Array;
  /** How many fds it still holds. */
  readonly fdCount: number;
  /** Takes over its next fd. Those that nobody takes are closed. */
  takeFd(): Fd;
}

/**
 * What a hook made of a message: `"handled"`, a reply, or `undefined` for "not handled". The fds of a reply are
 * closed once they are sent. To refuse a message, a hook throws.
 */
export type HookResult = "handled" | { reply: Uint8Array; fds?: readonly Fd[] } | undefined | void;

/** A virtio device, for one connection. What its callbacks throw is reported and does no further harm. */
export interface Device {
  /** Its type (virtio 1.4, 5 Device Types), such as 2 for a block device. VDUSE needs it, and a socket does not. */
  readonly deviceId?: number;
  /** A handler for each queue, or an engine that serves it elsewhere. There are at most 256. */
  readonly queues: readonly (RequestHandler | BurstHandler | RingEngine)[];
  /**
   * Features to offer beside the library's: the device's own bits, and `VIRTIO_F_IN_ORDER` to have requests go back in
   * order, whether or not the driver accepts that feature.
   * @default 0n
   */
  readonly features?: bigint;
  /**
   * Protocol features to offer beside the library's, for requests that the hooks handle.
   * @default 0n
   */
  readonly protocolFeatures?: bigint;
  /** The configuration space. It is read afresh for each request, so it may be changed in place or be a getter. */
  readonly config?: Uint8Array;
  /**
   * The size of each of the device's shared memory regions, by ID: whole pages, or 0 for an ID that is not used. There are at
   * most 256. They are empty until {@link GuestMappings.mapShared} puts files in them.
   */
  readonly sharedRegions?: readonly number[];
  /**
   * The largest ring to accept. An async request handler has 1,024 requests at once, or this many if it is given and more.
   * @default 32768
   */
  readonly maxQueueSize?: number;
  /**
   * The device is ready once this many queues, counted from the first, are enabled.
   * @default queues.length
   */
  readonly requiredQueues?: number;
  /**
   * A started queue counts as enabled until the front end says otherwise. QEMU never enables a crypto device's queues.
   * It passes on none of the driver's features either, so without `VIRTIO_F_VERSION_1` they are taken to be hidden.
   * @default false
   */
  readonly startsEnabled?: boolean;
  /**
   * How long a queue that is being stopped waits for the requests that the device has. After that they are put back on
   * the ring, or fail if a later one has been completed.
   * @default 30000
   */
  readonly stopTimeoutMs?: number;

  /** The driver wrote to the configuration space. Without this callback the space is read-only. */
  onConfigWrite?(offset: number, bytes: Uint8Array): void;
  /** The negotiated features changed. `VHOST_F_LOG_ALL` comes and goes while the device runs. */
  onFeatures?(features: bigint): void;
  /** A queue became enabled. */
  onQueueEnable?(queue: Queue): void;
  /** A queue ceased to be enabled. A burst handler should complete or put back what it holds. */
  onQueueDisable?(queue: Queue): void;
  /** All required queues are enabled. */
  onReady?(): void;
  /** The device is no longer ready. This may be a mere pause, so keep its state. */
  onStop?(): void;
  /** The front end has changed the guest's memory. Whatever is pinned should be pinned anew. */
  onMemoryChange?(): void;
  /** The driver starts afresh, as after a reboot. Forget what the old one set up. */
  onReset?(): void;
  /** The front end is gone. This is the last call. */
  onClose?(): void;

  /** Sees each message first. If it handles the message, the library and `afterMessage` do not see it. */
  beforeMessage?(message: Message): HookResult | Promise<HookResult>;
  /** Sees each message after the library, before the reply goes out. It may handle one that the library does not, or change the reply. */
  afterMessage?(message: Message): HookResult | Promise<HookResult>;

  /**
   * The device's state for a migration or a snapshot. Begin it with a version number. It is offered if `loadState` exists
   * too. A device with neither offers an empty state, unless it has `onReset`, `onConfigWrite` or a message hook.
   */
  saveState?(): Uint8Array | Promise<Uint8Array>;
  /** Takes on state from `saveState`, and throws if it cannot. */
  loadState?(state: Uint8Array): void | Promise<void>;
}
