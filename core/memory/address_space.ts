import { GuestError, hex } from "../errors.ts";
import type { Region } from "./region.ts";
import type { OnDemandRegion } from "./xen_region.ts";

export const VHOST_ACCESS_RO = 1;
export const VHOST_ACCESS_WO = 2;
export const VHOST_ACCESS_RW = 3;

/** A range of addresses. */
export interface Span {
  /** Where it starts. */
  readonly address: number;
  /** How many bytes it has. */
  readonly length: number;
}

/** One contiguous translation. An address from `start` up to `end` is at offset `address + delta` in `region`. */
export interface Window {
  readonly start: number;
  readonly end: number;
  readonly region: Region;
  readonly delta: number;
  readonly access: number;
}

/** A place in a region that is mapped only on demand. */
export interface Unmapped {
  readonly region: OnDemandRegion;
  readonly offset: number;
}

/** Translates one kind of address: guest-physical, the front end's user addresses, or I/O virtual addresses. */
export interface AddressSpace {
  /** The window that contains `address` and allows `access`, or `undefined` if none is known. */
  find(address: number, access: number): Window | undefined;
  /** Like `find`, but throws a {@link GuestError} or an {@link IotlbMiss} if there is no such window. */
  resolve(address: number, access: number): Window;
  /** For an address that has no window, the place that a `Lease` can map for it, if there is one. */
  findUnmapped?(address: number): Unmapped | undefined;
}

/**
 * Thrown when the front end has to be asked for a translation. It is not an `Error`, because misses are common and a
 * stack trace is slow.
 */
export class IotlbMiss {
  constructor(readonly iova: number, readonly access: number) {}
}

/** A contiguous range of one region. */
export interface Area {
  readonly region: Region;
  readonly offset: number;
  readonly length: number;
}

/** Translates a range that must be contiguous in one region, such as a part of a ring. */
export function resolveArea(space: AddressSpace, address: number, length: number, access: number): Area {
  const { region, delta, end } = space.resolve(address, access);
  for (let next = end; next < address + length;) {
    const window = space.resolve(next, access);
    if (window.region !== region || window.delta !== delta) {
      throw new GuestError(`the ${length} bytes at ${hex(address)} are not in one piece of memory`);
    }
    next = window.end;
  }
  return { region, offset: address + delta, length };
}

/** A sorted list of windows that do not overlap. */
export class WindowMap {
  #windows: Window[] = [];
  /** The result of the last lookup. Consecutive descriptors usually fall in the same window. */
  #last: Window | undefined;

  get size(): number {
    return this.#windows.length;
  }

  find(address: number): Window | undefined {
    const last = this.#last;
    if (last !== undefined && address >= last.start && address < last.end) return last;
    const window: Window | undefined = this.#windows[this.#firstEndingAfter(address)];
    return window !== undefined && window.start <= address ? this.#last = window : undefined;
  }

  /** Replaces whatever `window` overlaps. */
  insert(window: Window): void {
    this.remove(window.start, window.end);
    this.#windows.splice(this.#firstEndingAfter(window.start), 0, window);
  }

  /** Removes every window that overlaps the range, including the parts of it that are outside the range. */
  remove(start: number, end: number): void {
    const first = this.#firstEndingAfter(start);
    let after = first;
    while (after < this.#windows.length && this.#windows[after].start < end) after++;
    this.#windows.splice(first, after - first);
    this.#last = undefined;
  }

  clear(): void {
    this.#windows = [];
    this.#last = undefined;
  }

  #firstEndingAfter(address: number): number {
    let low = 0;
    for (let high = this.#windows.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.#windows[middle].end > address) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
