import type { Fd } from "../../ffi/libc/fd.ts";
import { GuestError, inContext } from "../errors.ts";
import { VHOST_ACCESS_RW } from "../memory/address_space.ts";
import { Lease } from "../memory/lease.ts";
import {
  FEATURE_NAMES,
  nameBits,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
} from "../protocol/features.ts";
import { MAX_RING_SIZE, partSizes, type RingParts } from "../queue/layout.ts";
import { RequestLoop } from "./request_loop.ts";
import type { HandedRing, RingEngine, RunningRing } from "./ring_engine.ts";
import { MAX_TIMEOUT_MS, ServedQueue } from "./served_queue.ts";
import { reportBroken } from "./signals.ts";
import type { QueueContext, RingLocation, RingPosition, RingSetup, Virtqueue } from "./virtqueue.ts";

/** An engine gets at least this long to stop, however little time its requests get. */
const MIN_STOP_TIMEOUT_MS = 1000;

/** A ring from its start to its stop, through any number of the engine's starts and stops. */
interface Run {
  readonly setup: RingSetup;
  location: RingLocation;
  base: number;
  /** "found" once the ring has been seen in memory. If it goes missing after that, its region may be on its way back. */
  state: "new" | "found" | "broken";
}

type EngineState =
  | { readonly name: "stopped" }
  | { readonly name: "serving"; readonly ring: RunningRing }
  | { readonly name: "stopping"; readonly stopped: Promise<void> };

/**
 * A virtqueue that a {@link RingEngine} serves. An engine never has to follow a change: `lock` stops it, and `unlock`
 * starts it again if it should run. So the methods that are called in between only take note.
 */
export class EngineQueue implements Virtqueue {
  /** It never gets a ring, and only tells the device whether the queue is enabled. */
  readonly queue: ServedQueue;
  enabled: boolean;
  readonly #engine: RingEngine;
  readonly #context: QueueContext;
  #kick: Fd | undefined;
  #run: Run | undefined;
  #engineState: EngineState = { name: "stopped" };

  constructor(index: number, engine: RingEngine, context: QueueContext) {
    this.queue = new ServedQueue(index, new RequestLoop(() => {}, 0), context.report);
    this.enabled = context.startsEnabled;
    this.#engine = engine;
    this.#context = context;
  }

  get maxSize(): number {
    return Math.min(this.#context.maxQueueSize ?? MAX_RING_SIZE, this.#engine.maxQueueSize ?? Infinity);
  }

  get running(): boolean {
    return this.#run !== undefined;
  }

  setKick(fd: Fd | undefined): void {
    this.#kick?.close();
    this.#kick = fd;
  }

  start(setup: RingSetup): void {
    this.#run = { setup, location: setup.location, base: setup.base, state: "new" };
  }

  relocate(location: RingLocation): void {
    this.#run!.location = location;
  }

  enable(): void {
    this.enabled = true;
  }

  async disable(): Promise<void> {
    this.enabled = false;
    await this.lock();
    this.#tellDevice();
  }

  async stop(): Promise<RingPosition | undefined> {
    await this.lock();
    const run = this.#run;
    this.abandon();
    return run && { base: run.base, kept: [] };
  }

  abandon(): void {
    this.setKick(undefined);
    this.#run = undefined;
    this.#tellDevice();
  }

  reset(): void {
    this.abandon();
    this.enabled = this.#context.startsEnabled;
  }

  lock(): Promise<void> | undefined {
    if (this.#engineState.name === "serving") {
      this.#engineState = { name: "stopping", stopped: this.#stopEngine(this.#engineState.ring, this.#run) };
    }
    return this.#engineState.name === "stopping" ? this.#engineState.stopped : undefined;
  }

  async #stopEngine(ring: RunningRing, run: Run | undefined): Promise<void> {
    const timeoutMs = Math.min(Math.max(2 * this.#context.stopTimeoutMs, MIN_STOP_TIMEOUT_MS), MAX_TIMEOUT_MS);
    const late = Promise.withResolvers<never>();
    const timer = setTimeout(() => late.reject(new Error(`it took over ${timeoutMs} ms`)), timeoutMs);
    try {
      const base = await Promise.race([Promise.try(() => ring.stop()), late.promise]);
      if (base >>> 0 !== base) throw new TypeError(`${base} is not a position`);
      if (run) run.base = base;
    } catch (error) {
      if (run) run.state = "broken";
      throw inContext(`the engine of queue ${this.queue.index} failed to stop`, error);
    } finally {
      clearTimeout(timer);
      this.#engineState = { name: "stopped" };
    }
  }

  unlock(): void {
    const run = this.#run;
    const { closing, report } = this.#context;
    try {
      const ring = this.#shouldServe && this.#describe(run!);
      if (ring) this.#engineState = { name: "serving", ring: this.#engine.start(ring, { signal: closing, report }) };
    } catch (error) {
      run!.state = "broken";
      reportBroken(this.queue.index, error, run!.setup.error, report);
    }
    this.#tellDevice();
  }

  get #shouldServe(): boolean {
    return this.enabled && this.#run !== undefined && this.#run.state !== "broken";
  }

  #tellDevice(): void {
    if (this.#shouldServe === this.queue.enabled) return;
    this.queue.enabled = this.#shouldServe;
    this.#context.onEnabledChange(this.queue);
  }

  /** Returns `undefined` while the memory that the ring lies in is not mapped. */
  #describe(run: Run): HandedRing | undefined {
    const { memory, log, stopTimeoutMs, maxQueueSize } = this.#context;
    const { size, inOrder, call, error } = run.setup;
    const features = this.#context.features();
    // Some QEMU devices let the driver use features that were not offered.
    const lacking = features & ~this.#engine.features & ~VHOST_USER_F_PROTOCOL_FEATURES;
    if (lacking) throw new GuestError(`the driver uses ${nameBits(lacking, FEATURE_NAMES)[0]}, which its engine lacks`);
    if (!this.#engine.mapsXen && memory.allRegions.some(({ xen }) => xen)) {
      throw new GuestError("its engine cannot map a Xen domain's memory");
    }
    const parts = this.#findParts(run, features);
    return parts && {
      ...{ index: this.queue.index, size, base: run.base, stopTimeoutMs, maxQueueSize, ...parts },
      features: features | (inOrder || this.#context.inOrder ? VIRTIO_F_IN_ORDER : 0n),
      memory: memory.allRegions.map(({ file, offset, size, guestAddress, userAddress, xen }) => (
        { fd: file!.raw, offset, size, guestAddress, userAddress, ...xen && { xen } }
      )),
      log: log.active ? log.shared : undefined,
      ...{ kickFd: this.#kick?.raw, callFd: call.fd, errorFd: error.fd },
    };
  }

  /** The guest-physical address of each part. */
  #findParts(run: Run, features: bigint): RingParts<number> | undefined {
    const has = (feature: bigint) => (features & feature) !== 0n;
    const sizes = partSizes(run.setup.size, has(VIRTIO_F_RING_PACKED), has(VIRTIO_F_EVENT_IDX));
    using lease = new Lease(this.#context.memory.grantUsage);
    const find = (part: keyof RingParts<number>) => {
      const { region, offset } = lease.resolveArea(
        run.location.space,
        run.location[part],
        sizes[part],
        VHOST_ACCESS_RW,
      );
      return region.guestAddress + offset;
    };
    try {
      const parts = { descriptors: find("descriptors"), driver: find("driver"), device: find("device") };
      run.state = "found";
      return parts;
    } catch (error) {
      if (run.state === "new") throw error;
    }
  }

  detachMemory(): void {}

  /** A broken ring is tried again. If it is missing from the new memory, it stays broken. */
  attachMemory(): void {
    if (this.#run?.state === "broken") this.#run.state = "new";
  }

  translationsChanged(): void {}
}
