/** The driver's side of split and packed rings. */
import type { Span } from "../memory/address_space.ts";
import * as L from "../queue/layout.ts";
import { le32, struct } from "../struct.ts";
import type { GuestBuffer } from "./allocator.ts";

const VirtqUsedElem = struct({ id: le32, len: le32 });
const USED_ELEM_SIZE = VirtqUsedElem.size;
const { id: USED_ELEM_ID, len: USED_ELEM_LEN } = VirtqUsedElem.offsets;

export interface DriverRing {
  /** How many descriptors are not in use. */
  readonly free: number;
  /** The used length that goes with the last result of {@link takeUsed}. */
  readonly usedLength: number;
  /** The base to give a new back end after a crash: the position of the first buffer that has not been used. */
  readonly usedBase: number;
  /** Makes a chain available and returns its id. With `indirect`, `readable` is the one span of a table. */
  add(readable: readonly Span[], writable: readonly Span[], indirect: boolean): number;
  /** Fills in an indirect table. */
  writeTable(table: Uint8Array, readable: readonly Span[], writable: readonly Span[]): void;
  /** Whether the device wants a kick for what was added since the last call. */
  needsKick(): boolean;
  /** The id of the next used buffer. The device wrote it, so check it before calling {@link release}. */
  takeUsed(): number | undefined;
  /** Frees a used chain's descriptors, and moves on to the next used entry. */
  release(id: number): void;
  enableInterrupts(wanted: boolean): void;
}

/** The base of a packed ring whose available and used positions are both `position`. */
export function packedBase(position: number): number {
  return position * 0x10000 + position;
}

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function wordsOf({ bytes }: GuestBuffer): Uint16Array {
  return new Uint16Array(bytes.buffer, bytes.byteOffset, bytes.length / 2);
}

/** Writes the address and length of the `i`th span of a chain, and returns its flags. */
function writeSpan(
  view: DataView,
  index: number,
  readable: readonly Span[],
  writable: readonly Span[],
  i: number,
): number {
  const { address, length } = i < readable.length ? readable[i] : writable[i - readable.length];
  const at = index * L.DESCRIPTOR_SIZE;
  view.setUint32(at, address >>> 0, true);
  view.setUint32(at + 4, address / 2 ** 32, true);
  view.setUint32(at + L.DESCRIPTOR_LENGTH, length, true);
  return (i < readable.length ? 0 : L.VIRTQ_DESC_F_WRITE)
    | (i + 1 < readable.length + writable.length ? L.VIRTQ_DESC_F_NEXT : 0);
}

export class SplitDriverRing implements DriverRing {
  usedLength = 0;
  free: number;
  readonly #size: number;
  readonly #eventIdx: boolean;
  readonly #descriptors: DataView;
  readonly #available: Uint16Array;
  readonly #used: Uint16Array;
  readonly #usedView: DataView;
  /** Links both the free list and each chain. Freed descriptors go last, which keeps the order that IN_ORDER needs. */
  readonly #next: Uint16Array;
  readonly #chainLengths: Uint16Array;
  /** The indices of `avail_event` in `#used` and of `used_event` in `#available`. */
  readonly #availEventWord: number;
  readonly #usedEventWord: number;
  #freeHead = 0;
  #freeTail: number;
  #nextAvailable = 0;
  #added = 0;
  #nextUsed = 0;

  constructor(parts: L.RingParts<GuestBuffer>, size: number, eventIdx: boolean) {
    this.free = this.#size = size;
    this.#eventIdx = eventIdx;
    this.#descriptors = viewOf(parts.descriptors.bytes);
    this.#available = wordsOf(parts.driver);
    this.#used = wordsOf(parts.device);
    this.#usedView = viewOf(parts.device.bytes);
    this.#next = Uint16Array.from({ length: size }, (_, i) => i + 1);
    this.#availEventWord = L.RING_ENTRIES + size * USED_ELEM_SIZE / 2;
    this.#usedEventWord = L.RING_ENTRIES + size;
    this.#freeTail = size - 1;
    this.#chainLengths = new Uint16Array(size);
  }

  get usedBase(): number {
    return this.#nextUsed;
  }

  add(readable: readonly Span[], writable: readonly Span[], indirect: boolean): number {
    const head = this.#freeHead;
    const count = this.#chainLengths[head] = readable.length + writable.length;
    for (let i = 0; i < count; i++) {
      const index = this.#freeHead;
      const flags = writeSpan(this.#descriptors, index, readable, writable, i);
      this.#freeHead = this.#next[index];
      this.#link(this.#descriptors, index, indirect ? L.VIRTQ_DESC_F_INDIRECT : flags, this.#freeHead);
    }
    this.free -= count;
    this.#available[L.RING_ENTRIES + (this.#nextAvailable & (this.#size - 1))] = head;
    Atomics.store(this.#available, L.RING_INDEX, this.#nextAvailable = (this.#nextAvailable + 1) & 0xffff);
    this.#added++;
    return head;
  }

  writeTable(table: Uint8Array, readable: readonly Span[], writable: readonly Span[]): void {
    const view = viewOf(table);
    for (let i = 0; i < readable.length + writable.length; i++) {
      this.#link(view, i, writeSpan(view, i, readable, writable, i), i + 1);
    }
  }

  #link(view: DataView, index: number, flags: number, next: number): void {
    view.setUint16(index * L.DESCRIPTOR_SIZE + L.SPLIT_FLAGS, flags, true);
    view.setUint16(index * L.DESCRIPTOR_SIZE + L.SPLIT_NEXT, next, true);
  }

  needsKick(): boolean {
    const added = this.#added;
    this.#added = 0;
    return this.#eventIdx
      ? L.passed(Atomics.load(this.#used, this.#availEventWord), this.#nextAvailable, added, 0x10000)
      : added > 0 && !(Atomics.load(this.#used, L.RING_FLAGS) & L.VIRTQ_USED_F_NO_NOTIFY);
  }

  takeUsed(): number | undefined {
    if (Atomics.load(this.#used, L.RING_INDEX) === this.#nextUsed) return undefined;
    const at = 2 * L.RING_ENTRIES + USED_ELEM_SIZE * (this.#nextUsed & (this.#size - 1));
    this.usedLength = this.#usedView.getUint32(at + USED_ELEM_LEN, true);
    return this.#usedView.getUint32(at + USED_ELEM_ID, true);
  }

  release(head: number): void {
    let last = head;
    for (let left = this.#chainLengths[head]; left > 1; left--) last = this.#next[last];
    if (this.free === 0) this.#freeHead = head;
    else this.#next[this.#freeTail] = head;
    this.#freeTail = last;
    this.free += this.#chainLengths[head];
    this.#nextUsed = (this.#nextUsed + 1) & 0xffff;
  }

  enableInterrupts(wanted: boolean): void {
    if (!this.#eventIdx) Atomics.store(this.#available, L.RING_FLAGS, wanted ? 0 : L.VIRTQ_AVAIL_F_NO_INTERRUPT);
    else if (wanted) Atomics.store(this.#available, this.#usedEventWord, this.#nextUsed);
  }
}

export class PackedDriverRing implements DriverRing {
  usedLength = 0;
  free: number;
  readonly #size: number;
  readonly #eventIdx: boolean;
  readonly #descriptors: DataView;
  readonly #words: Uint16Array;
  readonly #driverEvents: Uint16Array;
  readonly #deviceEvents: Uint16Array;
  readonly #freeIds: number[];
  readonly #chainLengths: Uint16Array;
  #nextAvailable = L.WRAP;
  #added = 0;
  #nextUsed = L.WRAP;

  constructor(parts: L.RingParts<GuestBuffer>, size: number, eventIdx: boolean) {
    this.free = this.#size = size;
    this.#eventIdx = eventIdx;
    this.#descriptors = viewOf(parts.descriptors.bytes);
    this.#words = wordsOf(parts.descriptors);
    this.#driverEvents = wordsOf(parts.driver);
    this.#deviceEvents = wordsOf(parts.device);
    this.#freeIds = Array.from({ length: size }, (_, i) => size - 1 - i);
    this.#chainLengths = new Uint16Array(size);
  }

  get usedBase(): number {
    return packedBase(this.#nextUsed);
  }

  add(readable: readonly Span[], writable: readonly Span[], indirect: boolean): number {
    const id = this.#freeIds.pop()!;
    const count = this.#chainLengths[id] = readable.length + writable.length;
    // Write the chain backwards, because the first descriptor's flags make all of it visible to the device.
    for (let i = count - 1; i >= 0; i--) {
      const position = L.advance(this.#nextAvailable, i, this.#size);
      const index = position & L.INDEX_MASK;
      const flags = writeSpan(this.#descriptors, index, readable, writable, i);
      this.#descriptors.setUint16(index * L.DESCRIPTOR_SIZE + L.PACKED_ID, id, true);
      Atomics.store(
        this.#words,
        L.flagsWord(position),
        (indirect ? L.VIRTQ_DESC_F_INDIRECT : flags) | L.availableFlags(position),
      );
    }
    this.#nextAvailable = L.advance(this.#nextAvailable, count, this.#size);
    this.free -= count;
    this.#added += count;
    return id;
  }

  writeTable(table: Uint8Array, readable: readonly Span[], writable: readonly Span[]): void {
    const view = viewOf(table);
    for (let i = 0; i < readable.length + writable.length; i++) {
      const flags = writeSpan(view, i, readable, writable, i) & L.VIRTQ_DESC_F_WRITE;
      view.setUint16(i * L.DESCRIPTOR_SIZE + L.PACKED_FLAGS, flags, true);
    }
  }

  needsKick(): boolean {
    const added = this.#added;
    this.#added = 0;
    return added > 0 && L.packedNeedsNotification(this.#deviceEvents, this.#nextAvailable, added, this.#size);
  }

  takeUsed(): number | undefined {
    const position = this.#nextUsed;
    if ((Atomics.load(this.#words, L.flagsWord(position)) & L.OWNERSHIP_FLAGS) !== L.usedFlags(position)) {
      return undefined;
    }
    const at = (position & L.INDEX_MASK) * L.DESCRIPTOR_SIZE;
    this.usedLength = this.#descriptors.getUint32(at + L.DESCRIPTOR_LENGTH, true);
    return this.#descriptors.getUint16(at + L.PACKED_ID, true);
  }

  release(id: number): void {
    this.#freeIds.push(id);
    this.free += this.#chainLengths[id];
    this.#nextUsed = L.advance(this.#nextUsed, this.#chainLengths[id], this.#size);
  }

  enableInterrupts(wanted: boolean): void {
    if (wanted && this.#eventIdx) Atomics.store(this.#driverEvents, L.EVENT_POSITION, this.#nextUsed);
    const on = this.#eventIdx ? L.RING_EVENT_FLAGS_DESC : L.RING_EVENT_FLAGS_ENABLE;
    Atomics.store(this.#driverEvents, L.EVENT_FLAGS, wanted ? on : L.RING_EVENT_FLAGS_DISABLE);
  }
}
