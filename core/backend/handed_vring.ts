import type { Fd } from "../../ffi/fd.ts";
import { GuestError, inContext } from "../errors.ts";
import { resolveArea, VHOST_ACCESS_RW } from "../memory/address_space.ts";
import {
  FEATURE_NAMES,
  nameBits,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
} from "../protocol/features.ts";
import { partSizes, type RingParts } from "../queue/layout.ts";
import type { HandedRing, RingEngine, RunningRing } from "./ring_engine.ts";
import { RingSettings } from "./ring_settings.ts";
import { ServedQueue } from "./served_queue.ts";
import type { Session } from "./session.ts";

/** An engine gets this long at least to stop, however little time its requests get. */
const LEAST_STOP_MS = 1000;

/**
 * A ring that an engine serves. Every change comes between `hold`, which stops the engine, and `release`, which starts it
 * if it should run. So the other methods only take note.
 */
export class HandedVring extends RingSettings {
  /** It never has a ring, and so only tells the device of the ring's state. */
  override readonly queue: ServedQueue;
  readonly #engine: RingEngine;
  #started = false;
  #kick: Fd | undefined;
  /** From the start to the stop, through any number of the engine's runs. */
  #begun = false;
  #broken = false;
  #run: RunningRing | undefined;
  #stopping: Promise<void> | undefined;
  /** The ring has been found in memory since its start. If it is missing now, its region may be on its way back. */
  #found = false;

  constructor(session: Session, index: number, engine: RingEngine) {
    super(session);
    this.#engine = engine;
    const owner = {
      ringWritten() {},
      interrupt() {},
      ringFault() {},
      discarded() {},
      report: session.report,
      numaNode: () => undefined,
    };
    this.queue = new ServedQueue(index, () => {}, owner, false);
  }

  override get started(): boolean {
    return this.#started;
  }

  override get running(): boolean {
    return this.#begun;
  }

  protected override get maxSize(): number {
    return Math.min(super.maxSize, this.#engine.maxQueueSize ?? Infinity);
  }

  override setKick(fd: Fd | undefined): void {
    this.#kick?.close();
    this.#kick = fd;
    this.#started = true;
  }

  override hold(): Promise<void> | undefined {
    const run = this.#run;
    this.#run = undefined;
    return run ? this.#stopping = this.#stopEngine(run) : this.#stopping;
  }

  async #stopEngine(run: RunningRing): Promise<void> {
    const timeoutMs = Math.max(2 * this.session.stopTimeoutMs, LEAST_STOP_MS);
    const late = Promise.withResolvers<never>();
    const timer = setTimeout(
      () => late.reject(new Error(`it took over ${timeoutMs} ms`)),
      Math.min(timeoutMs, 2 ** 31 - 1),
    );
    try {
      const base = await Promise.race([(async () => await run.stop())(), late.promise]);
      if (base >>> 0 !== base) throw new TypeError(`${base} is not a position`);
      this.base = base;
    } catch (error) {
      this.#broken = true;
      throw inContext(`the engine of queue ${this.queue.index} failed to stop`, error);
    } finally {
      clearTimeout(timer);
      this.#stopping = undefined;
    }
  }

  override release(): void {
    if (!this.#begun && this.#started && this.size && this.addresses) {
      this.base = this.beginRun(this.session.memory.userSpace);
      this.#begun = true;
    }
    try {
      const ring = this.#wanted && this.#describe();
      if (ring) this.#run = this.#engine.start(ring, { signal: this.session.closing, report: this.session.report });
    } catch (error) {
      this.#broken = true;
      this.error.signal();
      this.reportBroken(error);
    }
    this.#tellDevice();
  }

  get #wanted(): boolean {
    return this.#begun && this.enabled && !this.#broken;
  }

  #tellDevice(): void {
    if (this.#wanted === this.queue.enabled) return;
    this.queue.enabled = this.#wanted;
    this.session.queueChanged(this.queue);
  }

  #describe(): HandedRing | undefined {
    const { features, memory, log, stopTimeoutMs } = this.session;
    const size = this.size!;
    const fault = this.sizeFault();
    if (fault) throw new GuestError(fault);
    // Some QEMU devices let the driver use features that were not offered.
    const [unknown] = nameBits(features & ~this.#engine.features & ~VHOST_USER_F_PROTOCOL_FEATURES, FEATURE_NAMES);
    if (unknown) throw new GuestError(`the driver uses ${unknown}, which its engine lacks`);
    const parts = this.#findParts(partSizes(size, this.packed, (features & VIRTIO_F_EVENT_IDX) !== 0n));
    return parts && {
      ...{ index: this.queue.index, size, base: this.base!, stopTimeoutMs, ...parts },
      features: features | (this.inOrder ? VIRTIO_F_IN_ORDER : 0n),
      memory: memory.regions.map(({ file, offset, size, guestAddress, userAddress }) => ({
        fd: file!.raw,
        offset,
        size,
        guestAddress,
        userAddress,
      })),
      log: log.active ? log.shared : undefined,
      ...{ kickFd: this.#kick?.raw, callFd: this.call.fd, errorFd: this.error.fd },
    };
  }

  #findParts(sizes: RingParts<number>): RingParts<number> | undefined {
    const { descriptors, available, used } = this.addresses!;
    const find = (userAddress: bigint, length: number) => {
      const { region, offset } = resolveArea(
        this.session.memory.userSpace,
        Number(userAddress),
        length,
        VHOST_ACCESS_RW,
      );
      return region.guestAddress + offset;
    };
    try {
      const parts = {
        descriptors: find(descriptors, sizes.descriptors),
        driver: find(available, sizes.driver),
        device: find(used, sizes.device),
      };
      this.#found = true;
      return parts;
    } catch (error) {
      if (!this.#found) throw error;
    }
  }

  override stop(): Promise<number> {
    if (this.#begun) this.endRun(this.base!);
    this.#end();
    return Promise.resolve(this.base ?? 0);
  }

  protected override abandon(): void {
    this.#end();
  }

  #end(): void {
    this.setKick(undefined);
    this.#started =
      this.#begun =
      this.#broken =
      this.#found =
        false;
    this.#tellDevice();
  }

  override leaveMemory(): void {}

  /** That may have mended the ring. */
  override memoryChanged(): void {
    this.#broken = false;
  }

  override iotlbChanged(): void {}
}
