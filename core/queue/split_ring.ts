/** virtio 1.4, 2.7 Split Virtqueues. */
import { GuestError } from "../errors.ts";
import type { Area } from "../memory/address_space.ts";
import { type DescriptorReader, MAX_CHAIN_DESCRIPTORS } from "./descriptor_reader.ts";
import type { PeekedBuffers } from "./direct_buffers.ts";
import type { Element } from "./element.ts";
import { orderStoreThenLoad, storeRelease } from "./fences.ts";
import {
  DESCRIPTOR_SIZE,
  KIND_FLAGS,
  passed,
  RING_ENTRIES,
  RING_FLAGS,
  RING_INDEX,
  type RingParts,
  SPLIT_FLAGS,
  SPLIT_NEXT,
  USED_ELEMENT_SIZE,
  VIRTQ_AVAIL_F_NO_INTERRUPT,
  VIRTQ_DESC_F_INDIRECT,
  VIRTQ_DESC_F_NEXT,
  VIRTQ_DESC_F_WRITE,
  VIRTQ_USED_F_NO_NOTIFY,
} from "./layout.ts";
import {
  forEachRange,
  keptRequestsMismatch,
  longWordsOf,
  type Ring,
  type RingOptions,
  viewOf,
  wordsOf,
} from "./ring.ts";
import { SplitInflight } from "./split_inflight.ts";

/** For a descriptor as 32-bit words: their count, and the index of the one whose lower half holds the flags. */
const DESCRIPTOR_WORDS = DESCRIPTOR_SIZE >> 2;
const FLAGS_WORD = SPLIT_FLAGS >> 2;

export class SplitRing implements Ring {
  readonly size: number;
  readonly #eventIdx: boolean;
  readonly #hasAvailEvent: boolean;
  /** Requests are used in order, so whatever an earlier back end took and did not use can simply be taken again. */
  readonly #rewinds: boolean;
  readonly #keptSlots: number;
  readonly #reader: DescriptorReader;
  readonly #inflight: SplitInflight | undefined;
  #descriptors!: DataView;
  /** The same descriptors as 32-bit words, for the direct path. */
  #longWords!: Int32Array;
  #available!: Uint16Array;
  #used!: Uint16Array;
  /** Two words for each entry: its id and its length. */
  #usedEntries!: Int32Array;
  #attached = false;
  #nextAvailable: number;
  /** The driver's index when it was last read. It is read again only when `#nextAvailable` gets there. */
  #availableEnd: number;
  #nextUsed = 0;
  /** How far the used position has moved since the driver was last checked for wanting an interrupt. */
  #usedSinceCheck = 0;
  /** How many used entries `reportWrites` has not reported yet. */
  #unlogged = 0;
  /** Heads that an earlier back end took and did not finish, the oldest last. */
  #unfinished: number[] = [];

  constructor({ size, base, eventIdx, hiddenEventIdx, keptSlots, inOrder, reader, inflight }: RingOptions) {
    this.size = size;
    this.#eventIdx = eventIdx;
    this.#hasAvailEvent = eventIdx || hiddenEventIdx === true;
    this.#rewinds = inOrder === true && !keptSlots;
    this.#keptSlots = keptSlots ?? 0;
    this.#reader = reader;
    this.#inflight = inflight && new SplitInflight(inflight, size);
    this.#nextAvailable = this.#availableEnd = base & 0xffff;
  }

  get base(): number {
    return this.#nextAvailable;
  }

  attach({ descriptors, driver, device }: RingParts<Area>): void {
    const longWords = longWordsOf(wordsOf(descriptors, 4, "descriptor table"));
    const available = wordsOf(driver, 2, "available ring");
    this.#used = wordsOf(device, 4, "used ring");
    this.#available = available;
    this.#longWords = longWords;
    this.#usedEntries = longWordsOf(this.#used.subarray(RING_ENTRIES));
    this.#descriptors = viewOf(descriptors);
    if (this.#attached) return;
    this.#nextUsed = Atomics.load(this.#used, RING_INDEX);
    if (this.#keptSlots && ((this.#nextAvailable - this.#nextUsed) & 0xffff) !== this.#keptSlots) {
      throw keptRequestsMismatch();
    }
    const unfinished = this.#inflight?.recover(this.#nextUsed) ?? (this.#rewinds ? [] : undefined);
    this.#attached = true;
    if (!unfinished) return;
    // After a crash the front end can only guess the base, so it is worked out here. Each request that was taken is
    // either used or in the record. If the order is kept, there is no need for a record.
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

  get hasUnfinished(): boolean {
    return this.#unfinished.length > 0;
  }

  /** A split ring's descriptors stay in their table. */
  recordedDescriptors(): Uint8Array {
    return new Uint8Array();
  }

  adopt(element: Element): void {
    if (element.id >= this.size || element.slots !== 1) throw keptRequestsMismatch();
    this.#inflight?.taken(element.id);
  }

  publish(elements: readonly Element[], count: number): boolean {
    for (let i = 0; i < count; i++) {
      const at = 2 * ((this.#nextUsed + i) & (this.size - 1));
      this.#usedEntries[at] = elements[i].id;
      this.#usedEntries[at + 1] = elements[i].usedLength;
    }
    this.#unlogged = Math.min(this.#unlogged + count, this.size);
    this.#inflight?.publishing(elements, count);
    Atomics.store(this.#used, RING_INDEX, this.#advance(count));
    this.#inflight?.published(elements, count, this.#nextUsed);
    return this.#checkNotification();
  }

  #advance(count: number): number {
    this.#usedSinceCheck += count;
    return this.#nextUsed = (this.#nextUsed + count) & 0xffff;
  }

  needsNotification(): boolean {
    orderStoreThenLoad();
    return this.#checkNotification();
  }

  /** The caller has made the used index visible first. Otherwise a driver that is going to sleep could be missed. */
  #checkNotification(): boolean {
    const moved = this.#usedSinceCheck;
    const usedEvent = RING_ENTRIES + this.size;
    this.#usedSinceCheck = 0;
    return this.#eventIdx
      ? passed(Atomics.load(this.#available, usedEvent), this.#nextUsed, moved, 0x10000)
      : !(Atomics.load(this.#available, RING_FLAGS) & VIRTQ_AVAIL_F_NO_INTERRUPT);
  }

  peek(buffers: PeekedBuffers, most: number): void {
    const { ids } = buffers;
    const { size } = this;
    const available = this.#available;
    const descriptors = this.#longWords;
    const first = this.#nextAvailable;
    let waiting = (this.#availableEnd - first) & 0xffff;
    if (waiting < most) {
      const now = (Atomics.load(available, RING_INDEX) - first) & 0xffff;
      if (now <= size) waiting = now;
    }
    const kind = buffers.writable ? VIRTQ_DESC_F_WRITE : 0;
    let count = 0;
    for (const limit = this.#inflight ? 0 : Math.min(most, waiting); count < limit; count++) {
      const head = available[RING_ENTRIES + ((first + count) & (size - 1))];
      if (head >= size || (descriptors[DESCRIPTOR_WORDS * head + FLAGS_WORD] & KIND_FLAGS) !== kind) break;
      ids[count] = head;
    }
    buffers.translate(this.#reader.space, descriptors, ids, count);
  }

  consume({ ids, lengths, writable }: PeekedBuffers, count: number): void {
    const entries = this.#usedEntries;
    const first = this.#nextUsed;
    const mask = this.size - 1;
    const lengthMask = writable ? -1 : 0;
    for (let i = 0; i < count; i++) {
      const at = 2 * ((first + i) & mask);
      entries[at] = ids[i];
      entries[at + 1] = lengths[i] & lengthMask;
    }
    const known = (this.#availableEnd - this.#nextAvailable) & 0xffff;
    this.#nextAvailable = (this.#nextAvailable + count) & 0xffff;
    if (known < count) this.#availableEnd = this.#nextAvailable;
    storeRelease(this.#used, RING_INDEX, this.#advance(count));
  }

  hasAvailable(): boolean {
    return Atomics.load(this.#available, RING_INDEX) !== this.#availableEnd;
  }

  enableKicks(wanted: boolean): void {
    // The driver kicks only as it passes `avail_event`, which follows the used entries. So turning kicks off takes no write.
    const availEvent = RING_ENTRIES + (USED_ELEMENT_SIZE >> 1) * this.size;
    if (wanted && this.#hasAvailEvent) Atomics.store(this.#used, availEvent, this.#availableEnd);
    if (!this.#eventIdx) Atomics.store(this.#used, RING_FLAGS, wanted ? 0 : VIRTQ_USED_F_NO_NOTIFY);
  }

  reportWrites(onWrite: (part: "device", offset: number, length: number) => void): void {
    const { size } = this;
    const offsetOf = (entry: number) => 2 * RING_ENTRIES + USED_ELEMENT_SIZE * entry;
    const first = (this.#nextUsed - this.#unlogged) & (size - 1);
    onWrite("device", 0, offsetOf(0));
    forEachRange(
      first,
      this.#unlogged,
      size,
      (at, count) => onWrite("device", offsetOf(at), USED_ELEMENT_SIZE * count),
    );
    if (this.#hasAvailEvent) onWrite("device", offsetOf(size), 2);
    this.#unlogged = 0;
  }

  finishRun(keepsRequests = false): void {
    if (!keepsRequests && this.#unfinished.length === 0) this.#inflight?.discard();
  }
}
