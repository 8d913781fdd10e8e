import type { Mapping } from "../../ffi/libc/mapping.ts";
import { GuestError, hex } from "../errors.ts";
import { XEN_GRANT_ADDRESS_BIT } from "../protocol/xen.ts";
import { type Span, VHOST_ACCESS_RO, VHOST_ACCESS_RW } from "./address_space.ts";
import { checkPart, copyIn, copyOut } from "./copy.ts";
import type { DirtyLog } from "./dirty_log.ts";
import type { GuestMemory } from "./guest_memory.ts";
import { Lease } from "./lease.ts";
import { ADDRESS_LIMIT, type Region } from "./region.ts";

/**
 * Pieces of a guest's memory as one run of bytes. Unlike a request it may be kept, through pauses and changes of memory.
 * Reaching past its end, or for memory that has been removed, throws a `GuestError`.
 */
export interface ScatteredBuffer {
  /** How many bytes it has. */
  readonly length: number;
  /** Fills `target`, or its part from `start` up to `end`, with the bytes from `position` on. */
  readAt(position: number, target: Uint8Array | DataView, start?: number, end?: number): void;
  /** Writes `source`, or its part from `start` up to `end`, at `position`. */
  writeAt(position: number, source: Uint8Array | DataView, start?: number, end?: number): void;
  /** Its addresses in this process, for native code. Writes through them are not marked in the dirty log. */
  pin(): PinnedMemory;
}

/** Memory that stays mapped until this is disposed of, even if the front end removes it or leaves. */
export interface PinnedMemory extends Disposable {
  /** Where it is in this process. */
  readonly spans: readonly Span[];
}

/** A {@link Span} that a driver has named. Only a `bigint` can hold every address that a driver may use. */
type DriverSpan = { readonly address: number | bigint; readonly length: number };

type Visitor<T> = (region: Region, offset: number, array: T, at: number, length: number) => void;

const readPiece: Visitor<Uint8Array | DataView> = (region, offset, target, at, length) =>
  copyOut(target, at, region, offset, length);

/** It stores guest addresses and translates them on each use, so it stays valid when the memory table changes. */
export class SpanBuffer implements ScatteredBuffer {
  readonly length: number;
  readonly #memory: GuestMemory;
  readonly #log: DirtyLog;
  /** For each span, its guest address and the position where it ends. Spans that touch are merged. */
  readonly #addresses: number[] = [];
  readonly #ends: number[] = [];
  /**
   * The last translation: a position from `#lastStart` up to `#lastEnd` is at `position + #lastDelta` in this region.
   */
  #lastRegion: Region | undefined;
  #lastStart = Infinity;
  #lastEnd = 0;
  #lastDelta = 0;

  constructor(spans: readonly DriverSpan[], memory: GuestMemory, log: DirtyLog) {
    this.#memory = memory;
    this.#log = log;
    let total = 0;
    let next = -1;
    for (const { address: named, length } of spans) {
      const address = toGuestAddress(named, memory.xen);
      if (!Number.isInteger(address) || length >>> 0 !== length) {
        throw new RangeError(`Cannot use ${length} bytes at ${address}: that is not a span`);
      }
      if (length === 0) continue;
      for (let at = address; at < address + length || at === address;) at = regionEnd(memory, at);
      if (address !== next) this.#addresses.push(address);
      this.#ends[this.#addresses.length - 1] = total += length;
      next = address + length;
    }
    this.length = total;
  }

  readAt(position: number, target: Uint8Array | DataView, start = 0, end = target?.byteLength): void {
    checkPart(target, start, end);
    const region = this.#lastRegion;
    // Consecutive reads, such as the rows of an image, usually fall in the same piece of memory.
    const cached = position >>> 0 === position && start < end && position >= this.#lastStart
      && position + end - start <= this.#lastEnd;
    if (cached && region!.mapped) return copyOut(target, start, region!, position + this.#lastDelta, end - start);
    this.#visit(position, readPiece, target, start, end);
  }

  writeAt(position: number, source: Uint8Array | DataView, start = 0, end = source?.byteLength): void {
    checkPart(source, start, end);
    this.#visit(position, this.#writePiece, source, start, end);
  }

  readonly #writePiece: Visitor<Uint8Array | DataView> = (region, offset, source, at, length) => {
    copyIn(region, offset, source, at, length);
    if (this.#log.active) this.#log.mark(region.guestAddress + offset, length);
  };

  pin(): PinnedMemory {
    using stack = new DisposableStack();
    const lease = stack.use(new Lease(this.#memory.grantUsage));
    const mappings = new Set<Mapping>();
    const spans: Span[] = [];
    this.#addresses.forEach((address, index) => {
      const end = address + this.#ends[index] - (this.#ends[index - 1] ?? 0);
      const space = lease.over(this.#memory, end);
      while (address < end) {
        const window = space.resolve(address, VHOST_ACCESS_RW);
        const { mapping } = window.region;
        mappings.add(mapping);
        spans.push({
          address: mapping.address + (address + window.delta),
          length: Math.min(end, window.end) - address,
        });
        address = window.end;
      }
    });
    for (const mapping of mappings) {
      mapping.pin();
      stack.defer(() => mapping.unpin());
    }
    const pins = stack.move();
    return { spans, [Symbol.dispose]: () => pins.dispose() };
  }

  /** Calls `visitor` for each piece of the `end - start` bytes at `position`. */
  #visit<T>(position: number, visitor: Visitor<T>, array: T, start: number, end: number): void {
    const stop = position + end - start;
    if (!(Number.isInteger(position) && position >= 0 && position <= stop && stop <= this.length)) {
      throw new GuestError(`Cannot reach ${end - start} bytes at ${position}: the driver's buffer has ${this.length}`);
    }
    const ends = this.#ends;
    for (let index = this.#spanAt(position); position < stop;) {
      const address = this.#addresses[index] + position - (index === 0 ? 0 : ends[index - 1]);
      const window = this.#memory.find(address);
      if (window === undefined) {
        const length = this.#visitUnmapped(address, Math.min(stop, ends[index]) - position, visitor, array, start);
        start += length;
        if ((position += length) === ends[index]) index++;
        continue;
      }
      this.#lastRegion = window.region;
      this.#lastStart = position;
      this.#lastEnd = Math.min(ends[index], position + window.end - address);
      this.#lastDelta = address + window.delta - position;
      const length = Math.min(stop, this.#lastEnd) - position;
      visitor(window.region, address + window.delta, array, start, length);
      start += length;
      if ((position += length) === ends[index]) index++;
    }
  }

  /** Maps up to `most` bytes of grants for the time of one visit, and returns their count. */
  #visitUnmapped<T>(address: number, most: number, visitor: Visitor<T>, array: T, at: number): number {
    using lease = new Lease(this.#memory.grantUsage);
    const access = visitor === readPiece ? VHOST_ACCESS_RO : VHOST_ACCESS_RW;
    const { region } = lease.over(this.#memory, address + most).resolve(address, access);
    visitor(region, 0, array, at, region.size);
    return region.size;
  }

  #spanAt(position: number): number {
    let low = 0;
    for (let high = this.#ends.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.#ends[middle] > position) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** Where the region ends that holds `address`. Throws if there is none. */
function regionEnd(memory: GuestMemory, address: number): number {
  const region = memory.findUnmapped(address)?.region;
  return region ? region.guestAddress + region.size : memory.resolve(address).end;
}

/** Takes bit 63 off a grant's address. Any other address from 2^53 up is rounded, but stays where nothing is mapped. */
function toGuestAddress(address: number | bigint, xen: boolean): number {
  if (typeof address === "bigint") return Number(xen ? address & ~XEN_GRANT_ADDRESS_BIT : address);
  if (xen && address >= ADDRESS_LIMIT) {
    throw new GuestError(`Cannot use address ${hex(address)}: a number has lost its low bits, so it must be a bigint`);
  }
  return address;
}
