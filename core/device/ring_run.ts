import { numaNodeAt } from "../../ffi/kernel/numa.ts";
import { type Area, VHOST_ACCESS_RO, VHOST_ACCESS_RW } from "../memory/address_space.ts";
import type { DirtyLog } from "../memory/dirty_log.ts";
import type { GuestMemory } from "../memory/guest_memory.ts";
import { Lease } from "../memory/lease.ts";
import {
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { DescriptorReader } from "../queue/descriptor_reader.ts";
import { GrantPool, GrantReader } from "../queue/grant_pool.ts";
import { discardRecord } from "../queue/inflight_record.ts";
import { partSizes, type RingParts } from "../queue/layout.ts";
import { PackedRing } from "../queue/packed_ring.ts";
import { type KeptRequest, RequestPool } from "../queue/request_pool.ts";
import { keptRequestsMismatch, type Ring } from "../queue/ring.ts";
import { SplitRing } from "../queue/split_ring.ts";
import type { Transfers } from "../queue/transfers.ts";
import type { QueueContext, RingLocation, RingPosition, RingSetup } from "./virtqueue.ts";

/** A ring and its requests, from one start to the next stop. Its format is fixed for that time, and its place is not. */
export class RingRun {
  readonly setup: RingSetup;
  readonly ring: Ring;
  readonly pool: RequestPool;
  /** Whether a stop may leave unfinished requests in the inflight record. The record must be sure to have them all. */
  readonly leavesInflight: boolean;
  location: RingLocation;
  readonly #log: DirtyLog;
  readonly #memory: GuestMemory;
  /** The ring's own pages, if they are grants that are mapped on demand. */
  readonly #lease: Lease;
  readonly #sizes: RingParts<number>;
  /** Where the ring was last found. */
  #parts: RingParts<Area> | undefined;
  /** The last run's kept requests, until the ring has been found. */
  #unrestored: readonly KeptRequest[];

  /** Throws a `GuestError` if the ring cannot run. */
  constructor(setup: RingSetup, context: QueueContext, transfers: Transfers) {
    const { size, base } = this.setup = setup;
    const features = context.features();
    const packed = (features & VIRTIO_F_RING_PACKED) !== 0n;
    const eventIdx = (features & VIRTIO_F_EVENT_IDX) !== 0n;
    const inOrder = (features & VIRTIO_F_IN_ORDER) !== 0n || context.inOrder || setup.inOrder === true;
    // QEMU's crypto device neither enables its rings nor passes on any of the driver's features.
    const hiddenEventIdx = context.startsEnabled && !(features & VIRTIO_F_VERSION_1);
    const kept = this.#unrestored = setup.kept;
    // The record is made anew from the kept requests. For a packed ring that takes their descriptors from the old one.
    if (kept.length > 0 && setup.inflight) discardRecord(setup.inflight);
    const inflight = packed && kept.some(({ descriptors }) => descriptors.length === 0) ? undefined : setup.inflight;
    this.leavesInflight = setup.leavesInflight === true && inflight !== undefined && kept.length === 0;
    const keptSlots = kept.reduce((sum, { slots }) => sum + slots, 0);
    if (keptSlots > size) throw keptRequestsMismatch();

    const reader = context.memory.xen ? new GrantReader(context.memory) : new DescriptorReader(setup.buffers);
    const options = { size, base, eventIdx, hiddenEventIdx, keptSlots, inOrder, reader, inflight };
    this.ring = packed ? new PackedRing(options) : new SplitRing(options);
    this.pool = reader instanceof GrantReader
      ? new GrantPool(this.ring, reader, context.log, inOrder, transfers)
      : new RequestPool(this.ring, context.log, inOrder, transfers);
    this.#lease = new Lease(context.memory.grantUsage);
    this.#memory = context.memory;
    this.location = setup.location;
    this.#log = context.log;
    this.#sizes = partSizes(size, packed, eventIdx || hiddenEventIdx);
  }

  /** Finds the ring in memory. Throws a `GuestError` or an `IotlbMiss` if it is not there. */
  attach(): void {
    this.#lease[Symbol.dispose]();
    const find = (part: keyof RingParts<number>, access: number) =>
      this.#lease.resolveArea(this.location.space, this.location[part], this.#sizes[part], access);
    const parts = {
      descriptors: find("descriptors", this.ring instanceof PackedRing ? VHOST_ACCESS_RW : VHOST_ACCESS_RO),
      driver: find("driver", VHOST_ACCESS_RO),
      device: find("device", VHOST_ACCESS_RW),
    };
    this.ring.attach(parts);
    this.#parts = parts;
    const kept = this.#unrestored;
    this.#unrestored = [];
    this.pool.restore(kept, this.#memory);
  }

  /** Ends the run cleanly. The device holds no request unless the run {@link leavesInflight}, and all that is complete has been published. */
  finish(): RingPosition {
    const kept = [...this.#unrestored, ...this.pool.kept()];
    if (this.mapped) {
      this.ring.finishRun(kept.length > 0);
      this.logWrites();
    }
    return { base: this.ring.base, kept };
  }

  /** Lets go of the requests and the ring, without touching them. */
  abandon(): void {
    this.pool.abandon();
    this.#lease[Symbol.dispose]();
  }

  /** Whether the memory in which the ring was last found is still there. */
  get mapped(): boolean {
    return this.#parts !== undefined && Object.values(this.#parts).every(({ region }) => region.mapped);
  }

  /** During a migration, marks what has been written to the ring in the dirty log. */
  logWrites(): void {
    if (this.#log.active) this.ring.reportWrites(this.#logWrite);
  }

  readonly #logWrite = (part: "descriptors" | "device", offset: number, length: number): void => {
    const area = this.#parts![part];
    const address = part === "device" ? this.location.logAddress : "physical";
    if (address === undefined) return;
    this.#log.mark((address === "physical" ? area.region.guestAddress + area.offset : address) + offset, length);
  };

  numaNode(): number | undefined {
    const area = this.#parts?.descriptors;
    return area?.region.mapped ? numaNodeAt(area.region.mapping.address + area.offset) : undefined;
  }
}
