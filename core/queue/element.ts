import { GuestError } from "../errors.ts";
import { type AddressSpace, type Span, VHOST_ACCESS_RO, VHOST_ACCESS_WO } from "../memory/address_space.ts";
import type { DirtyLog } from "../memory/dirty_log.ts";
import type { Region } from "../memory/region.ts";
import { Transfers } from "./transfers.ts";

/** The most pieces of memory in one chain. A descriptor makes several where it crosses regions or IOMMU pages. */
export const MAX_SEGMENTS = 4096;
/** virtio 1.4, 2.7.5 The Virtqueue Descriptor Table. */
const MAX_CHAIN_BYTES = 2 ** 32 - 1;

/**
 * One buffer that the driver made available: where it came from in the ring, and where its bytes are.
 *
 * The bytes are numbered straight through, the readable ones first. Elements are reused, so that taking one allocates
 * nothing.
 */
export class Element {
  /** The id under which it goes to the used ring. */
  id = 0;
  /** The ring's position before it was taken, or -1 if it comes from an earlier back end's inflight record. */
  position = 0;
  /** How many slots of the ring it took up. In a split ring that is always one. */
  slots = 1;
  /** Its first entry in a packed ring's inflight record. */
  inflightEntry = 0;

  /** Where the readable bytes end and the writable ones start. */
  readable = 0;
  length = 0;
  /** The count of writable bytes up to the last one written. */
  written = 0;
  /** The length that goes to the used ring. */
  usedLength = 0;

  /** The transfers of its queue. */
  readonly transfers: Transfers;
  /** How many of them use this element. It cannot go back to the driver until they are done. */
  #transferCount = 0;
  #afterTransfers: (() => void) | undefined;

  #writing = false;
  #count = 0;
  /** The segment that was found last. The next access is usually in it, or in the one after. */
  #hint = 0;
  readonly #regions: Region[] = [];
  /** A segment is a piece in one region. Each has two numbers here: the position where it ends, and what to add to a position for its offset in the region. */
  #bounds = new Float64Array(8);

  constructor(transfers = new Transfers()) {
    this.transfers = transfers;
  }

  get inTransfer(): boolean {
    return this.#transferCount > 0;
  }

  beginTransfer(): void {
    this.#transferCount++;
  }

  endTransfer(): void {
    if (--this.#transferCount > 0) return;
    const callback = this.#afterTransfers;
    this.#afterTransfers = undefined;
    callback?.();
  }

  /** Calls `callback` once no transfer uses this element, which may be now. */
  afterTransfers(callback: () => void): void {
    if (this.inTransfer) this.#afterTransfers = callback;
    else callback();
  }

  clear(): void {
    this.#count = this.#hint = 0;
    this.readable = this.length = this.written = 0;
    this.#writing = false;
  }

  /** How many pieces of memory it has. */
  get segmentCount(): number {
    return this.#count;
  }

  /** Gives back the room that a long chain needed. */
  shrink(): void {
    this.clear();
    this.#regions.length = 0;
    this.#bounds = new Float64Array(8);
  }

  /** Its pieces, by guest-physical address. */
  spans(): Span[] {
    return Array.from({ length: this.#count }, (_, i) => {
      const start = i === 0 ? 0 : this.#bounds[2 * i - 2];
      return { address: this.#regions[i].guestAddress + this.offsetOf(i, start), length: this.#bounds[2 * i] - start };
    });
  }

  /** Starts a descriptor. */
  begin(writable: boolean): void {
    if (this.#writing && !writable) throw new GuestError("a readable descriptor follows a writable one");
    this.#writing = writable;
  }

  #append(region: Region, offset: number, length: number): void {
    const index = this.#count++;
    if (2 * index === this.#bounds.length) this.#grow();
    this.#regions[index] = region;
    this.#bounds[2 * index + 1] = offset - this.length;
    this.#bounds[2 * index] = this.length += length;
    if (this.length > MAX_CHAIN_BYTES) throw new GuestError("a chain is longer than 4 GiB");
    if (!this.#writing) this.readable = this.length;
  }

  /** Appends a range of addresses, in as many segments as it takes. */
  appendRange(space: AddressSpace, address: number, length: number): void {
    while (length > 0) {
      const window = space.resolve(address, this.#writing ? VHOST_ACCESS_WO : VHOST_ACCESS_RO);
      const span = Math.min(length, window.end - address);
      this.#append(window.region, address + window.delta, span);
      address += span;
      length -= span;
    }
  }

  #grow(): void {
    if (this.#count > MAX_SEGMENTS) throw new GuestError(`a chain is in more than ${MAX_SEGMENTS} pieces`);
    const bounds = new Float64Array(this.#bounds.length * 2);
    bounds.set(this.#bounds);
    this.#bounds = bounds;
  }

  /** The segment that holds `position`, which must be below `length`. */
  segmentAt(position: number): number {
    let index = this.#hint;
    while (this.#bounds[2 * index] <= position) index++;
    while (index > 0 && this.#bounds[2 * index - 2] > position) index--;
    return this.#hint = index;
  }

  regionOf(segment: number): Region {
    const region = this.#regions[segment];
    if (!region.mapped) throw new GuestError("Cannot reach a request's buffer: its memory was removed");
    return region;
  }

  /** The offset in its region of a position in `segment`. */
  offsetOf(segment: number, position: number): number {
    return position + this.#bounds[2 * segment + 1];
  }

  /** How many bytes from `position` up to `end` lie in `segment`. */
  spanOf(segment: number, position: number, end: number): number {
    return Math.min(this.#bounds[2 * segment], end) - position;
  }

  /** Notes that the bytes before `end` may have been written. */
  wroteUpTo(end: number): void {
    if (end - this.readable > this.written) this.written = end - this.readable;
  }

  /** Finds the bytes again after the memory table has changed. A segment whose memory is gone throws when it is used. */
  relocate(memory: AddressSpace): void {
    for (let i = 0, start = 0; i < this.#count; start = this.#bounds[2 * i++]) {
      if (this.#regions[i].mapped) continue;
      const guestAddress = this.#regions[i].guestAddress + this.offsetOf(i, start);
      const window = memory.find(guestAddress, start < this.readable ? VHOST_ACCESS_RO : VHOST_ACCESS_WO);
      if (!window || guestAddress + this.spanOf(i, start, Infinity) > window.end) continue;
      this.#regions[i] = window.region;
      this.#bounds[2 * i + 1] = guestAddress + window.delta - start;
    }
  }

  /** This is done once, when the device returns the request. That covers every way of writing, at no cost to each write. */
  markWritten(log: DirtyLog): void {
    const end = this.readable + this.written;
    for (let position = this.readable; position < end;) {
      const segment = this.segmentAt(position);
      const span = this.spanOf(segment, position, end);
      log.mark(this.#regions[segment].guestAddress + this.offsetOf(segment, position), span);
      position += span;
    }
  }
}
