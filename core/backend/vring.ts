import type { Fd } from "../../ffi/fd.ts";
import { numaNodeAt } from "../../ffi/numa.ts";
import { GuestError, hex } from "../errors.ts";
import {
  type AddressSpace,
  type Area,
  IotlbMiss,
  resolveArea,
  VHOST_ACCESS_RO,
  VHOST_ACCESS_RW,
} from "../memory/address_space.ts";
import {
  VHOST_USER_PROTOCOL_F_DEVICE_STATE,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { VHOST_VRING_F_LOG, type VringAddress } from "../protocol/payloads.ts";
import { DescriptorReader } from "../queue/descriptor_reader.ts";
import { isRecordInUse } from "../queue/inflight_record.ts";
import { partSizes, type RingParts } from "../queue/layout.ts";
import { PackedRing } from "../queue/packed_ring.ts";
import { RequestPool } from "../queue/request_pool.ts";
import type { Ring } from "../queue/ring.ts";
import { SplitRing } from "../queue/split_ring.ts";
import type { BurstHandler, RequestHandler } from "./device.ts";
import { listenForKicks } from "./notifiers.ts";
import { RingSettings } from "./ring_settings.ts";
import { type QueueOwner, ServedQueue } from "./served_queue.ts";
import type { Session } from "./session.ts";

/** A monitor that resumes a guest may kick its rings before it enables them. Discarding at once would lose packets at every pause. */
const DISCARD_GRACE_MS = 500;

/** A ring from its start to its stop. Its format is fixed for that time. */
interface Run {
  readonly ring: Ring;
  readonly pool: RequestPool;
  readonly packed: boolean;
  readonly iommu: boolean;
  readonly hasRecord: boolean;
  readonly sizes: RingParts<number>;
  /** Where the ring was last found. */
  parts?: RingParts<Area>;
}

/** The life cycle of a ring that this thread serves. */
export class Vring extends RingSettings implements QueueOwner {
  override readonly queue: ServedQueue;
  readonly #discards: boolean;
  readonly #isAsync: boolean;
  /** Runs from a kick to a disabled ring until it is time to discard. */
  #graceTimer: ReturnType<typeof setTimeout> | undefined;
  /** A disabled ring is being emptied, after a kick. */
  #discarding = false;
  /** A disabled ring may be gone, with its pages in other use. Only a kick shows that it is still there. */
  #leftAlone = false;
  /** When the device's time to finish its requests ends, from the first wait until the ring is enabled again. */
  #drainDeadline: number | undefined;
  /** Present while the ring is started. */
  #kicks: Disposable | undefined;
  #run: Run | undefined;
  #stopping = false;
  /** The driver broke the ring. That holds until the next start, or a change of memory that may have mended it. */
  #broken = false;
  /** The ring cannot be read for now: it is not in memory, or a translation is on its way. */
  #blocked = false;
  #miss: IotlbMiss | undefined;

  constructor(session: Session, index: number, handler: RequestHandler | BurstHandler) {
    super(session);
    this.queue = new ServedQueue(index, handler, this, session.poll);
    this.queue.maxConcurrent = Math.max(this.queue.maxConcurrent, session.device.maxQueueSize ?? 0);
    this.#isAsync = typeof handler === "function";
    this.#discards = typeof handler !== "function" && handler.discardWhileDisabled === true;
  }

  override get started(): boolean {
    return this.#kicks !== undefined;
  }

  override get running(): boolean {
    return this.#run !== undefined;
  }

  override setSize(size: number): void {
    super.setSize(size);
    this.#startIfComplete();
  }

  /** This also comes while the ring runs, to switch logging on or off. */
  override setAddresses(addresses: VringAddress): void {
    super.setAddresses(addresses);
    if (this.#run) this.#attach();
    else this.#startIfComplete();
  }

  override setKick(fd: Fd | undefined): void {
    const kicks = listenForKicks(fd, () => fd ? this.#kicked() : this.queue.wake(), this.session.report);
    this.#kicks?.[Symbol.dispose]();
    this.#kicks = kicks;
    if (this.#run) this.queue.wake();
    else this.#startIfComplete();
  }

  /** A completion may have been signalled on the old fd after its reader left. */
  override setCall(fd: Fd | undefined): void {
    super.setCall(fd);
    if (this.#run) this.call.signal();
  }

  override setEnabled(enabled: boolean): void {
    if (enabled) this.#leftAlone = false;
    if (enabled) this.#drainDeadline = undefined;
    super.setEnabled(enabled);
    this.#stopDiscarding();
    this.#update();
  }

  /** A request handler is not told of the change, and would go on writing to its buffers. */
  override async quiesce(): Promise<void> {
    if (this.#isAsync) await this.#drain();
    this.queue.quiesce();
    this.#leftAlone = this.#run !== undefined;
    this.#update();
  }

  #drain(): Promise<void> | undefined {
    if (!this.#run?.pool.held) return undefined;
    this.#drainDeadline ??= performance.now() + this.session.stopTimeoutMs;
    return this.queue.drain(this.#drainDeadline - performance.now());
  }

  #kicked(): void {
    if (this.queue.enabled || !this.#run) return this.queue.wake();
    if (this.#discards) this.#graceTimer ??= setTimeout(() => this.#discard(), DISCARD_GRACE_MS);
  }

  #discard(): void {
    this.#graceTimer = undefined;
    this.#discarding = true;
    this.#update();
  }

  discarded(): void {
    this.#discarding = false;
    this.#update();
  }

  #stopDiscarding(): void {
    clearTimeout(this.#graceTimer);
    this.#graceTimer = undefined;
    this.#discarding = false;
  }

  override hold(): Promise<void> | undefined {
    this.queue.held = true;
    return this.queue.borrower?.settled();
  }

  override release(): void {
    this.queue.held = false;
    this.queue.borrower?.resume();
  }

  #startIfComplete(): void {
    if (!this.#kicks || !this.size || !this.addresses) return;
    const { features, memory, iotlb, log, inflight, device } = this.session;
    const { packed, inOrder, size } = this;
    const iommu = (features & VIRTIO_F_ACCESS_PLATFORM) !== 0n;
    const eventIdx = (features & VIRTIO_F_EVENT_IDX) !== 0n;
    // QEMU's crypto device neither enables its rings nor passes on any of the driver's features.
    const hiddenEventIdx = device.startsEnabled === true && !(features & VIRTIO_F_VERSION_1);
    const base = this.beginRun(iommu ? iotlb : memory.userSpace);
    this.#broken = false;
    try {
      const fault = this.sizeFault();
      if (fault) throw new GuestError(fault);
      // A record that is in use lists the kept requests too. A new one cannot be told of them.
      const shared = inflight.recordOf(this.queue.index, size, packed);
      const kept = shared && isRecordInUse(shared) ? [] : this.kept;
      const record = kept.length > 0 ? undefined : shared;
      const keptSlots = kept.reduce((sum, { slots }) => sum + slots, 0);
      if (keptSlots > size) throw new GuestError("its kept requests do not fit it");
      const reader = new DescriptorReader(iommu ? iotlb : memory);
      const options = { size, base, eventIdx, hiddenEventIdx, keptSlots, inOrder, reader, inflight: record };
      const ring = new (packed ? PackedRing : SplitRing)(options);
      const pool = new RequestPool(ring, log, inOrder);
      pool.restore(kept, memory);
      this.kept = [];
      const sizes = partSizes(size, packed, eventIdx || hiddenEventIdx);
      this.#run = { ring, pool, packed, iommu, sizes, hasRecord: record !== undefined };
      this.queue.begin(ring, pool);
    } catch (error) {
      return this.ringFault(error);
    }
    // A back end that crashed may have completed requests without signalling.
    this.call.signal();
    this.#attach();
  }

  /** Finds the ring in memory. If `patient`, not finding it is no fault: a region may be on its way back. */
  #attach(patient = false): void {
    const run = this.#run!;
    const space: AddressSpace = run.iommu ? this.session.iotlb : this.session.memory.userSpace;
    const { descriptors, available, used } = this.addresses!;
    const { sizes } = run;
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

  override leaveMemory(): void {
    this.queue.setAccess(false, false);
  }

  override memoryChanged(): void {
    if (!this.#run) return;
    this.#run.pool.relocate(this.session.memory);
    // A broken ring counts as mended only if it is found.
    const patient = !this.#broken;
    this.#broken = false;
    this.#attach(patient);
  }

  override iotlbChanged(invalidated: boolean): void {
    if (!this.#run?.iommu || this.#broken) return;
    const miss = this.#miss;
    if (miss ? this.session.iotlb.find(miss.iova, miss.access) : invalidated) this.#retry();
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
    this.reportBroken(thrown);
  }

  async #translate(miss: IotlbMiss): Promise<void> {
    const { iotlb, backendChannel } = this.session;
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
    const mapped = parts !== undefined && Object.values(parts).every(({ region }) => region.mapped);
    const running = this.#run !== undefined && !this.#stopping && !this.#broken;
    const enabled = running && this.enabled;
    if (!running) this.#stopDiscarding();
    const reachable = mapped && (!this.#leftAlone || this.#discarding || this.#stopping);
    this.queue.setAccess(reachable, (enabled || this.#discarding) && reachable && !this.#blocked);
    if (enabled === this.queue.enabled) return;
    this.queue.enabled = enabled;
    this.session.queueChanged(this.queue);
  }

  ringWritten(): void {
    if (this.session.log.active) this.#logRing(this.#run!, this.addresses!);
  }

  interrupt(): void {
    this.call.signal();
  }

  #logRing({ ring, parts, iommu }: Run, addresses: VringAddress): void {
    const { log } = this.session;
    ring.reportWrites((part, offset, length) => {
      const { region, offset: start } = parts![part];
      // Behind an IOMMU the log address is an I/O virtual one, and QEMU looks for the guest-physical page.
      if (iommu || part === "descriptors") log.mark(region.guestAddress + start + offset, length);
      else if (addresses.flags & VHOST_VRING_F_LOG) log.mark(Number(addresses.log) + offset, length);
    });
  }

  report(error: Error): void {
    this.session.report(error);
  }

  numaNode(): number | undefined {
    const area = this.#run?.parts?.descriptors;
    return area?.region.mapped ? numaNodeAt(area.region.mapping.address + area.offset) : undefined;
  }

  override async stop(): Promise<number> {
    const run = this.#run;
    if (run) {
      this.#stopping = true;
      this.#update();
      // Requests that wait for their copies to start could not finish otherwise.
      this.release();
      await this.#drain();
      const copying = this.hold();
      if (copying) await copying;
    }
    // The connection may have closed meanwhile.
    if (run && this.#run) {
      // Kept requests migrate in the device's state. QEMU negotiates that for disks too, and never asks for it.
      const carried = (this.session.protocolFeatures & VHOST_USER_PROTOCOL_F_DEVICE_STATE) !== 0n && !run.hasRecord;
      this.kept = this.queue.settle(carried || !this.session.log.active);
      this.endRun(run.ring.base);
    }
    this.#end();
    return this.base ?? 0;
  }

  /** What the device still has stays in the inflight record. */
  protected override abandon(): void {
    this.#end();
  }

  #end(): void {
    this.#kicks?.[Symbol.dispose]();
    this.#kicks =
      this.#run =
      this.#miss =
      this.#drainDeadline =
        undefined;
    this.#stopping = this.#blocked = this.#leftAlone = false;
    this.queue.end();
    this.#update();
  }
}
