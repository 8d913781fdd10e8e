/** virtio 1.4, 2.7 Split Virtqueues. */
import { GuestError } from "../errors.ts";
import type { Area } from "../memory/address_space.ts";
import { type DescriptorReader, MAX_CHAIN_DESCRIPTORS } from "./descriptor_reader.ts";
import type { Element } from "./element.ts";
import {
  DESCRIPTOR_SIZE,
  passed,
  RING_ENTRIES,
  RING_FLAGS,
  RING_INDEX,
  type RingParts,
  SPLIT_FLAGS,
  SPLIT_NEXT,
  VIRTQ_AVAIL_F_NO_INTERRUPT,
  VIRTQ_DESC_F_INDIRECT,
  VIRTQ_DESC_F_NEXT,
  VIRTQ_USED_F_NO_NOTIFY,
} from "./layout.ts";
import { type Ring, type RingOptions, viewOf, wordsOf } from "./ring.ts";
import { SplitInflight } from "./split_inflight.ts";

export class SplitRing implements Ring {
  readonly size: number;
  readonly #eventIdx: boolean;
  readonly #reader: DescriptorReader;
  readonly #inflight: SplitInflight | undefined;
  #descriptors!: DataView;
  #available!: Uint16Array;
  #used!: Uint16Array;
  #usedView!: DataView;
  #attached = false;
  #nextAvailable: number;
  /** The driver's index when it was last read. It is read again only when `#nextAvailable` gets there. */
  #availableEnd: number;
  #nextUsed = 0;
  /** Heads that an earlier back end took and did not finish, the oldest last. */
  #unfinished: number[] = [];

  constructor({ size, base, eventIdx, reader, inflight }: RingOptions) {
    this.size = size;
    this.#eventIdx = eventIdx;
    this.#reader = reader;
    this.#inflight = inflight && new SplitInflight(inflight, size);
    this.#nextAvailable = this.#availableEnd = base & 0xffff;
  }

  get base(): number {
    return this.#nextAvailable;
  }

  attach({ descriptors, driver, device }: RingParts<Area>): void {
    const available = wordsOf(driver, 2, "available ring");
    this.#used = wordsOf(device, 4, "used ring");
    this.#available = available;
    this.#usedView = viewOf(device);
    this.#descriptors = viewOf(descriptors);
    if (this.#attached) return;
    this.#nextUsed = Atomics.load(this.#used, RING_INDEX);
    const unfinished = this.#inflight?.recover(this.#nextUsed);
    this.#attached = true;
    if (!unfinished) return;
    // After a crash the front end can only guess the base. Whatever was taken is either used or in the record.
    this.#unfinished = unfinished.reverse();
    this.#nextAvailable = this.#availableEnd = (this.#nextUsed + unfinished.length) & 0xffff;
  }

  take(element: Element): boolean {
    if (this.#unfinished.length > 0) return this.#retake(element);
    const position = this.#nextAvailable;
    if (position === this.#availableEnd) {
      const end = Atomics.load(this.#available, RING_INDEX);
      if (end === position) return false;
      if (((end - position) & 0xffff) > this.size) {
        throw new GuestError(`the available index jumped from ${position} to ${end} in a ring of ${this.size}`);
      }
      this.#availableEnd = end;
    }
    this.#read(element, this.#available[RING_ENTRIES + (position & (this.size - 1))]);
    this.#inflight?.taken(element.id);
    element.position = position;
    this.#nextAvailable = (position + 1) & 0xffff;
    return true;
  }

  #retake(element: Element): true {
    this.#read(element, this.#unfinished.at(-1)!);
    this.#unfinished.pop();
    element.position = -1;
    return true;
  }

  #read(element: Element, head: number): void {
    const reader = this.#reader;
    let table = this.#descriptors;
    let tableOffset = 0;
    let entries = this.size;
    let indirect = false;
    let budget = Math.min(entries, MAX_CHAIN_DESCRIPTORS);
    element.clear();
    element.id = head;
    for (let index = head;;) {
      if (index >= entries) throw new GuestError(`descriptor ${index} is outside a table of ${entries}`);
      if (budget-- === 0) throw new GuestError(`chain ${head} loops or has over ${MAX_CHAIN_DESCRIPTORS} descriptors`);
      const at = tableOffset + index * DESCRIPTOR_SIZE;
      const flags = table.getUint16(at + SPLIT_FLAGS, true);
      // The flag is followed even if INDIRECT_DESC was not negotiated: QEMU does not always pass that feature on.
      if (flags & VIRTQ_DESC_F_INDIRECT) {
        if (indirect) throw new GuestError("an indirect table holds an indirect descriptor");
        if (flags & VIRTQ_DESC_F_NEXT) throw new GuestError("an indirect descriptor has a next one");
        budget = entries = reader.openTable(table, at);
        table = reader.table;
        tableOffset = reader.tableOffset;
        indirect = true;
        index = 0;
        continue;
      }
      reader.append(element, table, at, flags);
      if (!(flags & VIRTQ_DESC_F_NEXT)) return;
      index = table.getUint16(at + SPLIT_NEXT, true);
    }
  }

  putBack(element: Element): void {
    if (element.position < 0) return void this.#unfinished.push(element.id);
    this.#inflight?.putBack(element.id);
    this.#nextAvailable = element.position;
  }

  publish(elements: readonly Element[], count: number): boolean {
    let next = this.#nextUsed;
    for (let i = 0; i < count; i++) {
      const at = 2 * RING_ENTRIES + 8 * (next & (this.size - 1));
      this.#usedView.setUint32(at, elements[i].id, true);
      this.#usedView.setUint32(at + 4, elements[i].usedLength, true);
      next = (next + 1) & 0xffff;
    }
    this.#inflight?.publishing(elements, count);
    // This store orders the entries before the index, and the index before the reads below.
    Atomics.store(this.#used, RING_INDEX, this.#nextUsed = next);
    this.#inflight?.published(elements, count, next);
    return this.#eventIdx
      ? passed(Atomics.load(this.#available, RING_ENTRIES + this.size), next, count, 0x10000)
      : !(Atomics.load(this.#available, RING_FLAGS) & VIRTQ_AVAIL_F_NO_INTERRUPT);
  }

  hasNews(): boolean {
    return Atomics.load(this.#available, RING_INDEX) !== this.#availableEnd;
  }

  wantKicks(wanted: boolean): void {
    // An event index that is left behind silences kicks by itself. It is kept current even if EVENT_IDX was not
    // negotiated, because QEMU's crypto device lets the driver use it unannounced.
    if (wanted) Atomics.store(this.#used, RING_ENTRIES + 4 * this.size, this.#availableEnd);
    if (!this.#eventIdx) Atomics.store(this.#used, RING_FLAGS, wanted ? 0 : VIRTQ_USED_F_NO_NOTIFY);
  }

  retire(): void {
    if (this.#unfinished.length === 0) this.#inflight?.discard();
  }
}
