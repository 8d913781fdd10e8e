import { inContext, markAsThrownByProgram } from "../errors.ts";
import { DirtyLog } from "../memory/dirty_log.ts";
import { GuestMemory } from "../memory/guest_memory.ts";
import { SpanBuffer } from "../memory/scattered_buffer.ts";
import { VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_IN_ORDER } from "../protocol/features.ts";
import { guard } from "../reporting.ts";
import { checkDevice } from "./check_device.ts";
import type { Connection, Device, GuestMappings, Queue } from "./device.ts";
import { EngineQueue } from "./engine_queue.ts";
import { forwardMappings } from "./guest_mappings.ts";
import { LocalQueue } from "./local_queue.ts";
import { DEFAULT_MAX_CONCURRENT_REQUESTS, RequestLoop } from "./request_loop.ts";
import { isEngine } from "./ring_engine.ts";
import type { QueueContext, Virtqueue } from "./virtqueue.ts";

const DEFAULT_STOP_TIMEOUT_MS = 30_000;

/** What a device needs of whatever drives it: a vhost-user connection, the kernel's VDUSE, or a Worker's port. */
export interface Transport {
  /** Spin on the rings instead of waiting for kicks. */
  readonly busyPoll: boolean;
  /** Memory that finds its own regions, which the life cycle takes over. Without it, the memory starts empty. */
  readonly memory?: GuestMemory;
  report(error: Error): void;
  notifyConfigChange(): void;
  /** Absent if the transport has no way to map a device's files into the guest. */
  mappings?(): GuestMappings | undefined;
  /** Asks the transport to hang up. It disposes of the life cycle later, never from inside this call. */
  close(): void;
}

/** One device from its creation to its end: its features, memory and queues, and the callbacks that tell it of them. */
export class Lifecycle {
  readonly memory: GuestMemory;
  readonly log = new DirtyLog();
  readonly device: Device;
  readonly virtqueues: readonly Virtqueue[] = [];
  /** An engine maps guest memory for itself, so the transport must keep the files open. */
  readonly hasEngines: boolean;
  readonly #report: (error: Error) => void;
  readonly #closing = new AbortController();
  #queues: readonly Queue[] = [];
  #features = 0n;
  #ready = false;

  /** Throws if the device cannot be created or served. */
  constructor(createDevice: (connection: Connection) => Device, transport: Transport) {
    this.memory = transport.memory ?? new GuestMemory();
    this.#report = transport.report;
    let handlers;
    try {
      this.device = createDevice(this.#connectionTo(transport));
      handlers = checkDevice(this.device);
    } catch (error) {
      this.#tell("onClose");
      throw markAsThrownByProgram(error);
    }
    const { maxQueueSize, stopTimeoutMs, startsEnabled, features } = this.device;
    const context: QueueContext = {
      memory: this.memory,
      log: this.log,
      maxQueueSize,
      stopTimeoutMs: stopTimeoutMs ?? DEFAULT_STOP_TIMEOUT_MS,
      startsEnabled: startsEnabled === true,
      inOrder: ((features ?? 0n) & VIRTIO_F_IN_ORDER) !== 0n,
      closing: this.#closing.signal,
      features: () => this.#features,
      report: transport.report,
      onEnabledChange: (queue) => this.#onEnabledChange(queue),
    };
    const maxConcurrent = Math.max(DEFAULT_MAX_CONCURRENT_REQUESTS, maxQueueSize ?? 0);
    this.hasEngines = handlers.some(isEngine);
    this.virtqueues = handlers.map((handler, index) => {
      if (isEngine(handler)) return new EngineQueue(index, handler, context);
      const bursts = typeof handler === "function" ? new RequestLoop(handler, maxConcurrent) : handler;
      return new LocalQueue(index, bursts, context, transport.busyPoll);
    });
    this.#queues = this.virtqueues.map(({ queue }) => queue);
  }

  #connectionTo(transport: Transport): Connection {
    const [features, queues] = [() => this.#features, () => this.#queues];
    return {
      get features() {
        return features();
      },
      get queues() {
        return queues();
      },
      bufferAt: (spans) => {
        if (!(this.#features & VIRTIO_F_ACCESS_PLATFORM)) return new SpanBuffer(spans, this.memory, this.log);
        throw new Deno.errors.NotSupported("Cannot reach memory by its address: the guest is behind an IOMMU");
      },
      mappings: forwardMappings(() => transport.mappings?.()),
      notifyConfigChange: () => transport.notifyConfigChange(),
      close: () => transport.close(),
    };
  }

  get features(): bigint {
    return this.#features;
  }

  get closed(): boolean {
    return this.#closing.signal.aborted;
  }

  /** Makes a change while no other thread is at work on these queues. Throws if the device is closed meanwhile. */
  async whileLocked<T>(change: () => T, virtqueues = this.virtqueues): Promise<T> {
    const waits = virtqueues.flatMap((virtqueue) => virtqueue.lock() ?? []);
    if (waits.length > 0) await Promise.all(waits);
    if (this.closed) throw new Deno.errors.BadResource("the device is closed");
    try {
      return change();
    } finally {
      for (const virtqueue of virtqueues) virtqueue.unlock();
    }
  }

  /** The queues must be locked. */
  setFeatures(features: bigint): void {
    if (features === this.#features) return;
    this.#features = features;
    this.log.active = (features & VHOST_F_LOG_ALL) !== 0n;
    this.#tell("onFeatures", features);
  }

  /** The transport has changed {@link memory}. The queues must be locked. */
  memoryChanged(): void {
    // A device's callback for one queue may use another, so all of them leave the old memory first.
    for (const virtqueue of this.virtqueues) virtqueue.detachMemory();
    for (const virtqueue of this.virtqueues) virtqueue.attachMemory();
    this.#tell("onMemoryChange");
  }

  /** A new driver is starting, and has negotiated its features already. */
  driverRestarted(): void {
    this.#tell("onReset");
  }

  /** Drops the rings and the features. The queues must be locked. */
  reset(): void {
    for (const virtqueue of this.virtqueues) virtqueue.reset();
    this.#features = 0n;
    this.log.active = false;
    this.#tell("onReset");
  }

  #onEnabledChange(queue: Queue): void {
    if (!queue.enabled) this.#updateReady();
    this.#tell(queue.enabled ? "onQueueEnable" : "onQueueDisable", queue);
    // This comes after the callback, which may have met a malformed chain and so disabled the queue again.
    this.#updateReady();
  }

  #updateReady(): void {
    const ready = this.#queues.slice(0, this.device.requiredQueues).every(({ enabled }) => enabled);
    if (ready === this.#ready) return;
    this.#ready = ready;
    this.#tell(ready ? "onReady" : "onStop");
  }

  #tell<K extends keyof Device & `on${string}`>(name: K, ...args: Parameters<NonNullable<Device[K]>>): void {
    const callback = this.device?.[name];
    if (typeof callback !== "function") return;
    guard(
      () => Reflect.apply(callback, this.device, args),
      (error) => this.#report(inContext(`${name} failed`, error)),
    );
  }

  /** @param release Frees what the transport has shared, once no queue can use it and before the device is told. */
  async close(release?: () => void): Promise<void> {
    this.#closing.abort();
    for (const virtqueue of this.virtqueues) virtqueue.abandon();
    // This comes second, since the device's callbacks for one queue may have started copies on another.
    const waits = this.virtqueues.flatMap((virtqueue) => virtqueue.lock()?.catch(this.#report) ?? []);
    if (waits.length > 0) await Promise.all(waits);
    for (const virtqueue of this.virtqueues) virtqueue.unlock();
    release?.();
    this.log[Symbol.dispose]();
    this.memory[Symbol.dispose]();
    this.#tell("onClose");
  }
}
