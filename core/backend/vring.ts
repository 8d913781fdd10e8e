import type { Fd } from "../../ffi/fd.ts";
import { numaNodeAt } from "../../ffi/numa.ts";
import { GuestError, hex, inContext } from "../errors.ts";
import {
  type AddressSpace,
  type Area,
  IotlbMiss,
  resolveArea,
  VHOST_ACCESS_RO,
  VHOST_ACCESS_RW,
} from "../memory/address_space.ts";
import {
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
} from "../protocol/features.ts";
import { VHOST_VRING_F_LOG, type VringAddress } from "../protocol/payloads.ts";
import { DescriptorReader } from "../queue/descriptor_reader.ts";
import { partSizes, type RingParts, sizeFault, WRAP } from "../queue/layout.ts";
import { PackedRing } from "../queue/packed_ring.ts";
import { RequestPool } from "../queue/request_pool.ts";
import type { Ring } from "../queue/ring.ts";
import { SplitRing } from "../queue/split_ring.ts";
import type { BurstHandler, RequestHandler } from "./device.ts";
import { listenForKicks, Notifier } from "./notifiers.ts";
import { type QueueOwner, ServedQueue } from "./served_queue.ts";
import type { Session } from "./session.ts";

/** QEMU has a ring disabled for a moment at each start and stop. Discarding then would lose packets at every pause. */
const DISCARD_GRACE_MS = 500;

/** A ring from its start to its stop. Its format is fixed for that time. */
interface Run {
  readonly ring: Ring;
  readonly pool: RequestPool;
  readonly packed: boolean;
  readonly iommu: boolean;
  /** Where the ring was last found. */
  parts?: RingParts<Area>;
}

/** The life cycle of one ring (vhost-user, "Ring states"): what the front end has said of it, and what follows. */
export class Vring implements QueueOwner, Disposable {
  readonly queue: ServedQueue;
  readonly call = new Notifier();
  readonly error = new Notifier();
  readonly #session: Session;
  readonly #discards: boolean;
  /** Runs while the ring is started and disabled, until it is time to discard. */
  #graceTimer: ReturnType<typeof setTimeout> | undefined;
  #discarding = false;
  #size: number | undefined;
  #base: number | undefined;
  #addresses: VringAddress | undefined;
  /** Present while the ring is started. */
  #kicks: Disposable | undefined;
  #enabled = false;
  #run: Run | undefined;
  #stopping = false;
  /** The driver broke the ring. That holds until the next start, or a change of memory that may have mended it. */
  #broken = false;
  /** The ring cannot be read for now: it is not in memory, or a translation is on its way. */
  #blocked = false;
  #miss: IotlbMiss | undefined;
  /** How the last run ended. A start that does not carry on from there comes from a new driver. */
  #ending: string | undefined;

  constructor(session: Session, index: number, handler: RequestHandler | BurstHandler) {
    this.#session = session;
    this.queue = new ServedQueue(index, handler, this, session.poll);
    this.#discards = typeof handler !== "function" && handler.discardWhileDisabled === true;
  }

  get started(): boolean {
    return this.#kicks !== undefined;
  }

  setSize(size: number): void {
    this.#dropOldDriver();
    this.#size = size;
    this.#startIfComplete();
  }

  setBase(base: number): void {
    this.#dropOldDriver();
    this.#base = base;
  }

  /** A front end that sets up a started ring anew has reset the device without saying so. */
  #dropOldDriver(): void {
    if (!this.#run) return;
    this.#session.inflight.recordOf(this.queue.index, this.#run.packed)?.fill(0);
    this.abandon();
  }

  /** This also comes while the ring runs, to switch logging on or off. */
  setAddresses(addresses: VringAddress): void {
    this.#addresses = addresses;
    if (this.#run) this.#attach();
    else this.#startIfComplete();
  }

  /** Takes over `fd`, and starts the ring. */
  setKick(fd: Fd | undefined): void {
    const kicks = listenForKicks(fd, () => this.queue.wake(), this.#session.report);
    this.#kicks?.[Symbol.dispose]();
    this.#kicks = kicks;
    if (this.#run) this.queue.wake();
    else this.#startIfComplete();
  }

  /** Takes over `fd`. A completion may have been signalled on the old one after its reader left. */
  setCall(fd: Fd | undefined): void {
    this.call.replace(fd);
    if (this.#run) this.call.signal();
  }

  setEnabled(enabled: boolean): void {
    this.#enabled = enabled;
    this.#update();
  }

  #startIfComplete(): void {
    if (!this.#kicks || this.#size === undefined || !this.#addresses) return;
    const { features, offer, device, memory, iotlb, log, inflight, maxQueueSize } = this.#session;
    const packed = (features & VIRTIO_F_RING_PACKED) !== 0n;
    const iommu = (features & VIRTIO_F_ACCESS_PLATFORM) !== 0n;
    const inOrder = ((features | offer.features | (device.features ?? 0n)) & VIRTIO_F_IN_ORDER) !== 0n;
    const base = this.#base ?? (packed ? WRAP : 0);
    if (this.#ending !== undefined && this.#ending !== this.#describe(base)) this.#session.driverRestarted();
    this.#broken = false;
    try {
      const fault = sizeFault(this.#size, packed, maxQueueSize);
      if (fault) throw new GuestError(fault);
      const ring = new (packed ? PackedRing : SplitRing)({
        size: this.#size,
        base,
        eventIdx: (features & VIRTIO_F_EVENT_IDX) !== 0n,
        inOrder,
        reader: new DescriptorReader(iommu ? iotlb : memory),
        inflight: inflight.recordOf(this.queue.index, packed),
      });
      const pool = new RequestPool(ring, log, inOrder);
      this.#run = { ring, pool, packed, iommu };
      this.queue.begin(ring, pool);
    } catch (error) {
      return this.ringFault(error);
    }
    // A back end that crashed may have completed requests without signalling.
    this.call.signal();
    this.#attach();
  }

  #describe(base: number): string {
    return `${base & 0xffff} of ${this.#size} at ${this.#addresses?.descriptors}`;
  }

  /** Finds the ring in memory. If `patient`, not finding it is no fault: a region may be on its way back. */
  #attach(patient = false): void {
    const run = this.#run!;
    const space: AddressSpace = run.iommu ? this.#session.iotlb : this.#session.memory.userSpace;
    const { descriptors, available, used } = this.#addresses!;
    const sizes = partSizes(run.ring.size, run.packed);
    const descriptorAccess = run.packed ? VHOST_ACCESS_RW : VHOST_ACCESS_RO;
    try {
      const parts = {
        descriptors: resolveArea(space, Number(descriptors), sizes.descriptors, descriptorAccess),
        driver: resolveArea(space, Number(available), sizes.driver, VHOST_ACCESS_RO),
        device: resolveArea(space, Number(used), sizes.device, VHOST_ACCESS_RW),
      };
      run.ring.attach(parts);
      run.parts = parts;
      this.#blocked = false;
      this.#miss = undefined;
    } catch (error) {
      this.#blocked = true;
      if (!patient || error instanceof IotlbMiss) return this.ringFault(error);
    }
    this.#update();
  }

  memoryChanged(): void {
    if (!this.#run) return;
    this.#run.pool.relocate(this.#session.memory);
    // A broken ring counts as mended only if it is found.
    const patient = !this.#broken;
    this.#broken = false;
    this.#attach(patient);
  }

  iotlbChanged(invalidated: boolean): void {
    if (!this.#run?.iommu || this.#broken) return;
    const miss = this.#miss;
    if (miss ? this.#session.iotlb.find(miss.iova, miss.access) : invalidated) this.#retry();
  }

  #retry(): void {
    this.#miss = undefined;
    this.#attach();
  }

  ringFault(thrown: unknown): void {
    if (thrown instanceof IotlbMiss) {
      this.#blocked = true;
      if (!this.#miss) this.#translate(thrown);
      return this.#update();
    }
    this.#broken = true;
    this.error.signal();
    this.#update();
    this.report(inContext(`Queue ${this.queue.index} is stopped`, thrown));
  }

  async #translate(miss: IotlbMiss): Promise<void> {
    const { iotlb, backendChannel } = this.#session;
    const { generation } = iotlb;
    this.#miss = miss;
    const answer = await backendChannel.askForTranslation(miss);
    // The update itself ends the wait, and comes before the answer.
    if (this.#miss !== miss || answer === "unknown") return;
    if (answer === "done" && iotlb.generation !== generation) return this.#retry();
    this.#miss = undefined;
    const access = miss.access === VHOST_ACCESS_RO ? "reading" : "writing";
    this.ringFault(new GuestError(`the IOMMU does not allow ${access} at ${hex(miss.iova)}`));
  }

  /** Works out what the queue may do, and tells the device of a change. */
  #update(): void {
    const parts = this.#run?.parts;
    const reachable = parts !== undefined && Object.values(parts).every(({ region }) => region.mapped);
    const running = this.#run !== undefined && !this.#stopping && !this.#broken;
    const enabled = running && this.#enabled;
    if (this.#discards) this.#updateDiscarding(running && !enabled);
    this.queue.setAccess(reachable, (enabled || this.#discarding) && reachable && !this.#blocked);
    if (enabled === this.queue.enabled) return;
    this.queue.enabled = enabled;
    this.#session.queueChanged(this.queue);
  }

  #updateDiscarding(disabled: boolean): void {
    if (disabled) {
      this.#graceTimer ??= setTimeout(() => {
        this.#discarding = true;
        this.#update();
      }, DISCARD_GRACE_MS);
    } else {
      clearTimeout(this.#graceTimer);
      this.#graceTimer = undefined;
      this.#discarding = false;
    }
  }

  ringWritten(notify: boolean): void {
    if (this.#session.log.active) this.#logRing(this.#run!, this.#addresses!);
    if (notify) this.call.signal();
  }

  /** Marks all that the device may have written of the ring, which is a few pages at most. */
  #logRing({ parts, packed, iommu }: Run, addresses: VringAddress): void {
    const { log } = this.#session;
    const { descriptors, device } = parts!;
    if (packed) log.mark(descriptors.region.guestAddress + descriptors.offset, descriptors.length);
    // Behind an IOMMU the log address is an I/O virtual one, and QEMU looks for the guest-physical page.
    if (iommu) log.mark(device.region.guestAddress + device.offset, device.length);
    else if (addresses.flags & VHOST_VRING_F_LOG) log.mark(Number(addresses.log), device.length);
  }

  report(error: Error): void {
    this.#session.report(error);
  }

  numaNode(): number | undefined {
    const area = this.#run?.parts?.descriptors;
    return area?.region.mapped ? numaNodeAt(area.region.mapping.address + area.offset) : undefined;
  }

  /** Finishes the requests in hand and returns the position. After that nothing is written or signalled. */
  async stop(): Promise<number> {
    const run = this.#run;
    if (run) {
      this.#stopping = true;
      this.#update();
      await this.queue.drain(this.#session.stopTimeoutMs);
    }
    // The connection may have closed meanwhile.
    if (run && this.#run) {
      this.queue.settle();
      this.#ending = this.#describe(this.#base = run.ring.base);
    }
    this.#end();
    return this.#base ?? 0;
  }

  /** Stops at once, and writes nothing more. What the device still has stays in the inflight record. */
  abandon(): void {
    if (this.#run) this.#ending = "abandoned";
    this.#end();
  }

  #end(): void {
    this.#kicks?.[Symbol.dispose]();
    this.#kicks = this.#run = this.#miss = undefined;
    this.#stopping = this.#blocked = false;
    this.queue.end();
    this.#update();
  }

  forgetEnding(): void {
    this.#ending = undefined;
  }

  /** QEMU sends the error fd only once for a connection, so the notifiers outlast a reset. */
  reset(): void {
    this.abandon();
    this.#enabled = false;
    this.#size = this.#base = this.#addresses = undefined;
  }

  [Symbol.dispose](): void {
    this.abandon();
    this.call[Symbol.dispose]();
    this.error[Symbol.dispose]();
  }
}
