/**
 * Requests whose buffers may be Xen's grants. A ring gets these classes in place of the ordinary ones only if XEN_MMAP
 * was negotiated, so that no other ring pays for them.
 */
import type { Span } from "../memory/address_space.ts";
import type { DirtyLog } from "../memory/dirty_log.ts";
import type { GuestMemory } from "../memory/guest_memory.ts";
import { Lease } from "../memory/lease.ts";
import { DescriptorReader } from "./descriptor_reader.ts";
import type { Element } from "./element.ts";
import { DESCRIPTOR_LENGTH, DESCRIPTOR_SIZE, VIRTQ_DESC_F_WRITE } from "./layout.ts";
import { type KeptRequest, type PoolRing, RequestPool } from "./request_pool.ts";
import type { Transfers } from "./transfers.ts";

/** A queue with fewer pages mapped takes requests however busy the others are. A frame of 64 KiB in small buffers fits. */
const QUEUE_RESERVE_PAGES = 128;

const tableDescriptor = new DataView(new ArrayBuffer(DESCRIPTOR_SIZE));

/** Reads descriptors without bit 63 of their addresses, and maps the grants that they name. */
export class GrantReader extends DescriptorReader {
  readonly #memory: GuestMemory;
  readonly #leases = new Map<Element, Lease>();
  /** The lease of the element that is being filled. */
  #lease!: Lease;
  #pages = 0;

  constructor(memory: GuestMemory) {
    super(memory);
    this.#memory = memory;
  }

  /** Whether the guest has so much mapped that this queue should first finish some of its requests. */
  get busy(): boolean {
    return this.#pages >= QUEUE_RESERVE_PAGES && this.#memory.grantUsage.busy;
  }

  /** What is mapped while `read` runs belongs to `element`. If `read` throws, the element has nothing mapped. */
  fill<T>(element: Element, read: () => T): T {
    const lease = this.#lease = this.#leases.getOrInsertComputed(element, () => new Lease(this.#memory.grantUsage));
    try {
      return this.#counting(lease, read);
    } catch (error) {
      this.release(element);
      throw error;
    }
  }

  #counting<T>(lease: Lease, change: () => T): T {
    this.#pages -= lease.pages;
    try {
      return change();
    } finally {
      this.#pages += lease.pages;
    }
  }

  override append(element: Element, view: DataView, at: number, flags: number): void {
    element.begin((flags & VIRTQ_DESC_F_WRITE) !== 0);
    this.appendSpan(element, spanAt(view, at));
  }

  appendSpan(element: Element, { address, length }: Span): void {
    element.appendRange(this.#lease.over(this.space, address + length), address, length);
  }

  override openTable(view: DataView, at: number): number {
    const { address, length } = spanAt(view, at);
    tableDescriptor.setBigUint64(0, BigInt(address), true);
    tableDescriptor.setUint32(DESCRIPTOR_LENGTH, length, true);
    const reader = new DescriptorReader(this.#lease.over(this.space, address + length));
    const entries = reader.openTable(tableDescriptor, 0);
    this.table = reader.table;
    this.tableOffset = reader.tableOffset;
    return entries;
  }

  release(element: Element): void {
    const lease = this.#leases.get(element);
    if (lease) this.#counting(lease, () => lease[Symbol.dispose]());
  }

  /** Another thread may still be at work on an element. Its grants then stay until that is done. */
  releaseAll(): void {
    for (const element of this.#leases.keys()) element.afterTransfers(() => this.release(element));
  }

  dropRemoved(): void {
    for (const lease of this.#leases.values()) this.#counting(lease, () => lease.dropRemoved(this.space));
  }
}

/** A pool whose requests have their grants mapped from the moment they leave the ring until they go back to it. */
export class GrantPool extends RequestPool {
  readonly #reader: GrantReader;
  /** Kept requests have been taken already, so they cannot be held back. */
  #restoring = false;

  /** `ring` must read its descriptors with `reader`. */
  constructor(ring: PoolRing, reader: GrantReader, log: DirtyLog, inOrder: boolean, transfers: Transfers) {
    super(leasing(ring, reader), log, inOrder, transfers);
    this.#reader = reader;
  }

  override get full(): boolean {
    return super.full || (this.#reader.busy && !this.#restoring);
  }

  override restore(kept: readonly KeptRequest[], memory: GuestMemory): void {
    this.#restoring = true;
    try {
      super.restore(kept, memory);
    } finally {
      this.#restoring = false;
    }
  }

  protected override restoreSpan(element: Element, _memory: GuestMemory, span: Span): void {
    this.#reader.fill(element, () => this.#reader.appendSpan(element, span));
  }

  override relocate(memory: GuestMemory): void {
    this.#reader.dropRemoved();
    super.relocate(memory);
  }

  override abandon(): void {
    super.abandon();
    this.#reader.releaseAll();
  }
}

function leasing(ring: PoolRing, reader: GrantReader): PoolRing {
  return {
    take: (element) => reader.fill(element, () => ring.take(element)),
    putBack(element) {
      reader.release(element);
      ring.putBack(element);
    },
    publish(elements, count) {
      // The driver revokes a grant as soon as it sees the used entry, and cannot while the grant is mapped.
      for (let i = 0; i < count; i++) reader.release(elements[i]);
      return ring.publish(elements, count);
    },
    size: ring.size,
    get hasUnfinished() {
      return ring.hasUnfinished;
    },
    recordedDescriptors: (element) => ring.recordedDescriptors(element),
    adopt: (element, descriptors) => ring.adopt(element, descriptors),
    peek: (buffers, most) => ring.peek(buffers, most),
    consume: (buffers, count) => ring.consume(buffers, count),
    needsNotification: () => ring.needsNotification(),
  };
}

/** Bit 63 has to go before the address becomes a `number`, which would otherwise lose its low bits. */
function spanAt(view: DataView, at: number): Span {
  const address = view.getUint32(at, true) + (view.getUint32(at + 4, true) & 0x7fffffff) * 2 ** 32;
  return { address, length: view.getUint32(at + DESCRIPTOR_LENGTH, true) };
}
