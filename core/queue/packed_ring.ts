/** virtio 1.4, 2.8 Packed Virtqueues. */
import { GuestError } from "../errors.ts";
import type { Area } from "../memory/address_space.ts";
import { type DescriptorReader, MAX_CHAIN_DESCRIPTORS } from "./descriptor_reader.ts";
import { MAX_DIRECT_BUFFERS, type PeekedBuffers } from "./direct_buffers.ts";
import type { Element } from "./element.ts";
import { endAcquire, loadAcquire, orderStoreThenLoad, storeRelease } from "./fences.ts";
import {
  advance,
  availableFlags,
  DESCRIPTOR_LENGTH,
  DESCRIPTOR_SIZE,
  EVENT_FLAGS,
  EVENT_POSITION,
  flagsWord,
  INDEX_MASK,
  KIND_FLAGS,
  linear,
  OWNERSHIP_FLAGS,
  PACKED_FLAGS,
  PACKED_ID,
  packedNeedsNotification,
  retreat,
  RING_EVENT_FLAGS_DISABLE,
  RING_EVENT_FLAGS_ENABLE,
  type RingParts,
  usedFlags,
  VIRTQ_DESC_F_INDIRECT,
  VIRTQ_DESC_F_NEXT,
  VIRTQ_DESC_F_USED,
  VIRTQ_DESC_F_WRITE,
  WRAP,
} from "./layout.ts";
import { PackedInflight } from "./packed_inflight.ts";
import {
  forEachRange,
  keptRequestsMismatch,
  longWordsOf,
  type Ring,
  type RingOptions,
  viewOf,
  wordsOf,
} from "./ring.ts";

const DESCRIPTOR_WORDS = DESCRIPTOR_SIZE / 2;
const peekedIndices = new Uint16Array(MAX_DIRECT_BUFFERS);

/**
 * Where a ring starts. libkrun and user-mode Linux send base 0 for a new ring, whose wrap counters are 1. For others it
 * means index 0 with wrap counter 0. A ring gets there only by a lap that leaves a USED flag behind, and a new one has none.
 */
export function packedStartingBase(base: number, descriptors: Area): number {
  if (base !== 0) return base;
  const view = viewOf(descriptors);
  for (let at = PACKED_FLAGS; at < view.byteLength; at += DESCRIPTOR_SIZE) {
    if (view.getUint16(at, true) & VIRTQ_DESC_F_USED) return 0;
  }
  return WRAP;
}

export class PackedRing implements Ring {
  readonly size: number;
  readonly #reader: DescriptorReader;
  readonly #inflight: PackedInflight | undefined;
  /**
   * Whether the used position is stored in the ring, as a "bookmark" for the next back end in case this one crashes.
   *
   * A packed ring has no used index, so after a crash the front end cannot tell where the device was. If requests are used
   * in order, that one position is all that is lost. It is stored in the device area's `desc` field, which the driver
   * ignores with the flags that we use, as its linear value plus 1. A clean stop sets the field to 0.
   *
   * A crash can come between a batch and its bookmark, so a resume looks ahead over the slots that are marked as used.
   * For that, every slot of a used chain is marked, although the driver looks only at the first.
   */
  readonly #bookmarks: boolean;
  readonly #hasKept: boolean;
  #descriptors!: DataView;
  /** The same descriptors as 16-bit and as 32-bit words. */
  #words!: Uint16Array;
  #longWords!: Int32Array;
  #driverEvents!: Uint16Array;
  #deviceEvents!: Uint16Array;
  #attached = false;
  #nextAvailable: number;
  /** Where `take` last found nothing. */
  #availableEnd: number;
  #nextUsed: number;
  /** How far the used position has moved since the driver was last checked for wanting an interrupt. */
  #usedSinceCheck = 0;
  /** How many used slots `reportWrites` has not reported yet. */
  #unlogged = 0;
  /** Inflight entries that an earlier back end took and did not finish, the oldest last. */
  #unfinished: number[] = [];

  constructor({ size, base, keptSlots, reader, inflight, inOrder }: RingOptions) {
    this.#bookmarks = inOrder === true && !inflight;
    this.size = size;
    this.#reader = reader;
    this.#inflight = inflight && new PackedInflight(inflight, size);
    this.#nextAvailable = this.#availableEnd = base & 0xffff;
    // DPDK sends only the available half.
    this.#nextUsed = base >>> 16 || this.#nextAvailable;
    const index = Math.max(this.#nextAvailable & INDEX_MASK, this.#nextUsed & INDEX_MASK);
    if (index >= size) throw new GuestError(`its position ${index} is outside a ring of ${size}`);
    this.#hasKept = Boolean(keptSlots);
    if (keptSlots) this.#nextUsed = retreat(this.#nextAvailable, keptSlots, size);
  }

  get base(): number {
    return (this.#nextAvailable | this.#nextUsed << 16) >>> 0;
  }

  attach({ descriptors, driver, device }: RingParts<Area>): void {
    const words = wordsOf(descriptors, 4, "descriptor ring");
    const driverEvents = wordsOf(driver, 2, "driver area");
    this.#deviceEvents = wordsOf(device, 2, "device area");
    this.#driverEvents = driverEvents;
    this.#words = words;
    this.#longWords = longWordsOf(words);
    this.#descriptors = viewOf(descriptors);
    if (this.#attached) return;
    if (this.base === 0) this.#nextAvailable = this.#availableEnd = this.#nextUsed = packedStartingBase(0, descriptors);
    // A slot that was taken and not used still looks available.
    if (this.#hasKept && !this.#isAvailable(this.#nextUsed)) throw keptRequestsMismatch();
    const record = this.#inflight?.recover(this.#nextUsed, (position) => !this.#isAvailable(position));
    this.#attached = true;
    if (this.#bookmarks) this.#resumeAtBookmark();
    if (!record) return;
    // After a crash the front end's base is the one from the last start, so the record overrides it.
    this.#unfinished = record.unfinished.reverse();
    this.#nextUsed = record.nextUsed;
    this.#nextAvailable = this.#availableEnd = advance(record.nextUsed, record.slots, this.size);
  }

  #resumeAtBookmark(): void {
    const mark = this.#deviceEvents[EVENT_POSITION] - 1;
    if (mark >= 0 && mark < 2 * this.size && this.#deviceEvents[EVENT_FLAGS] <= RING_EVENT_FLAGS_DISABLE) {
      let position = mark < this.size ? mark | WRAP : mark - this.size;
      // The last batch may have gone out without its bookmark. A slot keeps this lap's USED flag until the next lap.
      for (let left = this.size; left > 0; left--) {
        this.#finishBatch(position, left);
        if ((this.#words[flagsWord(position)] ^ usedFlags(position)) & VIRTQ_DESC_F_USED) break;
        position = advance(position, 1, this.size);
      }
      this.#nextAvailable = this.#availableEnd = this.#nextUsed = position;
      this.#unlogged = this.size;
    }
    this.#moveUsed(this.#nextUsed, 0);
  }

  /** Slots that still look available but come before a used one belong to a batch that lacks only its last flags. */
  #finishBatch(first: number, most: number): void {
    let count = 0;
    while (count < most && this.#isAvailable(advance(first, count, this.size))) count++;
    const after = advance(first, count, this.size);
    if (count === most || (this.#words[flagsWord(after)] & OWNERSHIP_FLAGS) !== usedFlags(after)) return;
    while (count-- > 0) {
      const position = advance(first, count, this.size);
      const length = this.#descriptors.getUint32((position & INDEX_MASK) * DESCRIPTOR_SIZE + DESCRIPTOR_LENGTH, true);
      Atomics.store(this.#words, flagsWord(position), usedFlags(position) | (length > 0 ? VIRTQ_DESC_F_WRITE : 0));
    }
  }

  #isAvailable(position: number): boolean {
    return (Atomics.load(this.#words, flagsWord(position)) & OWNERSHIP_FLAGS) === availableFlags(position);
  }

  take(element: Element): boolean {
    if (this.#unfinished.length > 0) return this.#retake(element);
    const position = this.#nextAvailable;
    // The driver writes the first descriptor's flags last, so this read orders the whole chain.
    if (!this.#isAvailable(position)) {
      this.#availableEnd = position;
      return false;
    }
    this.#read(element, this.#descriptors, position & INDEX_MASK, this.size);
    this.#inflight?.taken(element, this.#descriptors, position & INDEX_MASK);
    element.position = position;
    this.#nextAvailable = advance(position, element.slots, this.size);
    return true;
  }

  /** Used entries have overwritten the ring since, so the descriptors come from the record. */
  #retake(element: Element): true {
    const entry = this.#unfinished.at(-1)!;
    const descriptors = this.#inflight!.descriptorsOf(entry);
    this.#read(element, descriptors, 0, descriptors.byteLength / DESCRIPTOR_SIZE);
    this.#unfinished.pop();
    element.inflightEntry = entry;
    element.position = -1;
    return true;
  }

  #read(element: Element, ring: DataView, index: number, entries: number): void {
    const reader = this.#reader;
    const limit = Math.min(entries, MAX_CHAIN_DESCRIPTORS);
    element.clear();
    for (let slots = 1; slots <= limit; slots++) {
      const at = index * DESCRIPTOR_SIZE;
      const flags = ring.getUint16(at + PACKED_FLAGS, true);
      if (flags & VIRTQ_DESC_F_INDIRECT) {
        if (flags & VIRTQ_DESC_F_NEXT) throw new GuestError("an indirect descriptor has a next one");
        this.#readTable(element, reader.openTable(ring, at));
      } else {
        reader.append(element, ring, at, flags);
      }
      if (!(flags & VIRTQ_DESC_F_NEXT)) {
        element.id = ring.getUint16(at + PACKED_ID, true);
        element.slots = slots;
        return;
      }
      if (++index === entries) index = 0;
    }
    throw new GuestError(`a chain does not end within ${limit} descriptors`);
  }

  #readTable(element: Element, entries: number): void {
    const { table, tableOffset } = this.#reader;
    for (let at = tableOffset; entries-- > 0; at += DESCRIPTOR_SIZE) {
      const flags = table.getUint16(at + PACKED_FLAGS, true);
      if (flags & VIRTQ_DESC_F_INDIRECT) throw new GuestError("an indirect table holds an indirect descriptor");
      this.#reader.append(element, table, at, flags);
    }
  }

  putBack(element: Element): void {
    if (element.position < 0) return void this.#unfinished.push(element.inflightEntry);
    this.#inflight?.putBack(element);
    this.#nextAvailable = element.position;
  }

  get hasUnfinished(): boolean {
    return this.#unfinished.length > 0;
  }

  recordedDescriptors(element: Element): Uint8Array {
    return new Uint8Array(this.#inflight?.descriptorsOf(element.inflightEntry).buffer ?? new ArrayBuffer(0));
  }

  adopt(element: Element, descriptors: Uint8Array): void {
    if (!this.#inflight) return;
    if (descriptors.length !== element.slots * DESCRIPTOR_SIZE) throw keptRequestsMismatch();
    this.#inflight.taken(element, new DataView(descriptors.buffer, descriptors.byteOffset, descriptors.length), 0);
  }

  publish(elements: readonly Element[], count: number): boolean {
    // A record can be repaired after a crash only if at most one element was being published.
    const step = this.#inflight ? 1 : count;
    for (let from = 0; from < count; from += step) this.#publish(elements, from, from + step);
    return this.#checkNotification();
  }

  #publish(elements: readonly Element[], from: number, to: number): void {
    let position = this.#nextUsed;
    let firstFlags = 0;
    let moved = 0;
    for (let i = from; i < to; i++) {
      const { id, usedLength, slots } = elements[i];
      const at = (position & INDEX_MASK) * DESCRIPTOR_SIZE;
      const flags = usedFlags(position) | (usedLength > 0 ? VIRTQ_DESC_F_WRITE : 0);
      this.#descriptors.setUint32(at + DESCRIPTOR_LENGTH, usedLength, true);
      this.#descriptors.setUint16(at + PACKED_ID, id, true);
      // The slots are marked backwards, so that after a crash the rest of a chain cannot be mistaken for a whole one.
      for (let rest = this.#bookmarks ? slots - 1 : 0; rest > 0; rest--) {
        const skipped = advance(position, rest, this.size);
        this.#words[flagsWord(skipped)] = usedFlags(skipped);
      }
      if (i === from) firstFlags = flags;
      else this.#words[flagsWord(position)] = flags;
      position = advance(position, slots, this.size);
      moved += slots;
    }
    this.#inflight?.publishing(elements[from], position);
    // The driver reads in order, so this one store shows it the whole batch.
    Atomics.store(this.#words, flagsWord(this.#nextUsed), firstFlags);
    this.#moveUsed(position, moved);
    this.#unlogged = Math.min(this.#unlogged + moved, this.size);
    this.#inflight?.published(elements[from]);
  }

  #moveUsed(position: number, slots: number): void {
    if (this.#bookmarks) this.#deviceEvents[EVENT_POSITION] = this.#bookmarkFor(position);
    this.#nextUsed = position;
    this.#usedSinceCheck += slots;
  }

  /** The last position of the largest ring does not fit. The one before it will do, since a resume looks ahead. */
  #bookmarkFor(position: number): number {
    return Math.min(linear(position, this.size) + 1, 0xffff);
  }

  needsNotification(): boolean {
    orderStoreThenLoad();
    return this.#checkNotification();
  }

  /** The caller has made the used flags visible first. Otherwise a driver that is going to sleep could be missed. */
  #checkNotification(): boolean {
    const moved = this.#usedSinceCheck;
    this.#usedSinceCheck = 0;
    return packedNeedsNotification(this.#driverEvents, this.#nextUsed, moved, this.size);
  }

  peek(buffers: PeekedBuffers, most: number): void {
    const { ids } = buffers;
    const words = this.#words;
    const position = this.#nextAvailable;
    const first = position & INDEX_MASK;
    const wanted = availableFlags(position) | (buffers.writable ? VIRTQ_DESC_F_WRITE : 0);
    // The peek stops at the end of the ring, where the ownership flags change their meaning.
    const limit = this.#inflight || position !== this.#nextUsed ? 0 : Math.min(most, this.size - first);
    let count = 0;
    for (let at = flagsWord(first); count < limit; count++, at += DESCRIPTOR_WORDS) {
      if ((loadAcquire(words, at) & (OWNERSHIP_FLAGS | KIND_FLAGS)) !== wanted) break;
      peekedIndices[count] = first + count;
    }
    if (count > 0) endAcquire();
    for (let i = 0, at = flagsWord(first) - 1; i < count; i++, at += DESCRIPTOR_WORDS) ids[i] = words[at];
    buffers.translate(this.#reader.space, this.#longWords, peekedIndices, count);
  }

  consume({ ids, lengths, writable }: PeekedBuffers, count: number): void {
    const longWords = this.#longWords;
    const position = this.#nextUsed;
    const flags = usedFlags(position) | (writable ? VIRTQ_DESC_F_WRITE : 0);
    const lengthMask = writable ? -1 : 0;
    const first = ((position & INDEX_MASK) * DESCRIPTOR_SIZE + DESCRIPTOR_LENGTH) >> 2;
    // The id and the flags follow the length, as one word. The first entry keeps the id that the driver wrote.
    longWords[first] = lengths[0] & lengthMask;
    for (let i = 1, at = first + DESCRIPTOR_WORDS / 2; i < count; i++, at += DESCRIPTOR_WORDS / 2) {
      longWords[at] = lengths[i] & lengthMask;
      longWords[at + 1] = ids[i] | flags << 16;
    }
    storeRelease(this.#words, flagsWord(position), flags);
    this.#moveUsed(this.#nextAvailable = advance(position, count, this.size), count);
  }

  hasAvailable(): boolean {
    return this.#isAvailable(this.#availableEnd);
  }

  enableKicks(wanted: boolean): void {
    Atomics.store(this.#deviceEvents, EVENT_FLAGS, wanted ? RING_EVENT_FLAGS_ENABLE : RING_EVENT_FLAGS_DISABLE);
  }

  reportWrites(onWrite: (part: "descriptors" | "device", offset: number, length: number) => void): void {
    const first = retreat(this.#nextUsed, this.#unlogged, this.size) & INDEX_MASK;
    forEachRange(
      first,
      this.#unlogged,
      this.size,
      (at, count) => onWrite("descriptors", at * DESCRIPTOR_SIZE, count * DESCRIPTOR_SIZE),
    );
    onWrite("device", 0, this.#deviceEvents.byteLength);
    this.#unlogged = 0;
  }

  finishRun(keepsRequests = false): void {
    // If the bookmark is gone, the guest has reused the page of a ring that was only disabled.
    const bookmarked = this.#bookmarks && this.#deviceEvents[EVENT_POSITION] === this.#bookmarkFor(this.#nextUsed);
    if (bookmarked) this.#deviceEvents[EVENT_POSITION] = 0;
    if (!keepsRequests && this.#unfinished.length === 0) this.#inflight?.discard();
  }
}
