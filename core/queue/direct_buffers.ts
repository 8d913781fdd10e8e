import { moveBytes } from "../../ffi/libc/move.ts";
import { type AddressSpace, VHOST_ACCESS_RO, VHOST_ACCESS_WO } from "../memory/address_space.ts";
import { copyOut } from "../memory/copy.ts";
import type { RegionSlice } from "../memory/region.ts";
import type { Chain } from "./chain.ts";
import type { ElementChain } from "./element_chain.ts";
import { DESCRIPTOR_LENGTH, DESCRIPTOR_SIZE } from "./layout.ts";

/** A descriptor is read as 32-bit words. These are their count, and the indices of those that both layouts share. */
const WORDS = DESCRIPTOR_SIZE >> 2;
const ADDRESS_LOW = 0;
const ADDRESS_HIGH = 1;
const LENGTH = DESCRIPTOR_LENGTH >> 2;

/** The most buffers in one peek. */
export const MAX_DIRECT_BUFFERS = 64;
/** Up to this length, the loop in `copy` is faster than calling memmove(). */
const LONGEST_LOOP = 128;

/**
 * Buffers that are each one piece of guest memory and are still on their ring, from {@link Queue.peek}. This is for
 * devices that move millions of small packets a second, where the objects behind a {@link Chain} would be most of the
 * work. Offsets are checked against the guest's memory, but not against the buffer's length. The guest can change the bytes at any
 * moment, so read each once.
 */
export interface DirectBuffers {
  /** How many there are. */
  readonly count: number;
  /** Where each starts in its view. */
  readonly offsets: Int32Array;
  /** The size of each. For a buffer that the device has written, set this to the count of bytes. */
  readonly lengths: Int32Array;
  /** The memory around a buffer. */
  view(index: number): DataView;
  /** Touches the byte at `offset` of every buffer, so that their cache misses overlap. In a writable buffer it is zeroed. */
  prefetch(offset: number): void;
  /** Copies `length` bytes from `offset` in one buffer to `targetOffset` in another. */
  copy(
    index: number,
    offset: number,
    target: DirectBuffers,
    targetIndex: number,
    targetOffset: number,
    length: number,
  ): void;
  /** Copies `length` bytes from `offset` in a buffer to `target` at `at`. */
  readInto(index: number, offset: number, target: Uint8Array, at: number, length: number): void;
  /** Writes `length` bytes from `offset` in a buffer to a chain. */
  copyToChain(index: number, offset: number, target: Chain, length: number): void;
}

/** Keeps the JIT from dropping reads whose only purpose is to fill the cache. */
const fetched = new Uint8Array(1);

export class PeekedBuffers implements DirectBuffers {
  count = 0;
  writable = false;
  readonly offsets: Int32Array = new Int32Array(MAX_DIRECT_BUFFERS);
  readonly lengths: Int32Array = new Int32Array(MAX_DIRECT_BUFFERS);
  /** The id under which each goes to the used ring. */
  readonly ids = new Uint16Array(MAX_DIRECT_BUFFERS);
  readonly #slices: RegionSlice[] = [];

  /**
   * Translates the descriptors at `indices`, as far as they are each in one piece, and sets `count`. The ring has checked
   * their flags.
   */
  translate(space: AddressSpace, descriptors: Int32Array, indices: Uint16Array, most: number): void {
    const access = this.writable ? VHOST_ACCESS_WO : VHOST_ACCESS_RO;
    this.count = 0;
    for (let before = -1; this.count < most && this.count > before;) {
      before = this.count;
      const high = descriptors[WORDS * indices[before] + ADDRESS_HIGH];
      const block = (high >>> 0) * 2 ** 32;
      const address = block + (descriptors[WORDS * indices[before] + ADDRESS_LOW] >>> 0);
      const window = space.find(address, access);
      if (window === undefined) return;
      const slice = window.region.sliceAt(address + window.delta);
      const origin = slice.offset - window.delta;
      const start = Math.max(window.start, block, origin) - origin;
      const end = Math.min(window.end, block + 2 ** 32, origin + slice.view.byteLength) - origin;
      this.#translateInSlice(descriptors, indices, most, slice, high, origin | 0, start | 0, end | 0);
    }
  }

  /**
   * Carries on while the buffers lie from `start` up to `end` of one slice. Those addresses all have `high` as their upper
   * half, so 32-bit arithmetic will do. `origin` is the lower half of the address at the slice's offset 0.
   */
  #translateInSlice(
    descriptors: Int32Array,
    indices: Uint16Array,
    most: number,
    slice: RegionSlice,
    high: number,
    origin: number,
    start: number,
    end: number,
  ): void {
    const { offsets, lengths } = this;
    const slices = this.#slices;
    let { count } = this;
    for (; count < most; count++) {
      const at = WORDS * indices[count];
      const offset = descriptors[at + ADDRESS_LOW] - origin | 0;
      const length = descriptors[at + LENGTH];
      if (descriptors[at + ADDRESS_HIGH] !== high) break;
      if (length <= 0 || offset < start || offset > (end - length | 0)) break;
      // A store costs more than a comparison, and the slice is nearly always the same as last time.
      if (slices[count] !== slice) slices[count] = slice;
      offsets[count] = offset;
      lengths[count] = length;
    }
    this.count = count;
  }

  view(index: number): DataView {
    return this.#slices[index].view;
  }

  prefetch(offset: number): void {
    const { offsets, lengths, count, writable } = this;
    const slices = this.#slices;
    let sum = 0;
    for (let i = 0; i < count;) {
      const slice = slices[i];
      const { view } = slice;
      // The shorter this loop is, the more cache misses the processor has under way at once.
      for (; i < count && slices[i] === slice; i++) {
        if (offset >= lengths[i]) continue;
        if (writable) view.setUint8(offsets[i] + offset, 0);
        else sum |= view.getUint8(offsets[i] + offset);
      }
    }
    fetched[0] = sum;
  }

  copy(
    index: number,
    offset: number,
    target: DirectBuffers,
    targetIndex: number,
    targetOffset: number,
    length: number,
  ): void {
    const from = this.#slices[index];
    const to = (target as PeekedBuffers).#slices[targetIndex];
    offset += this.offsets[index];
    targetOffset += target.offsets[targetIndex];
    if (length < 16 || length > LONGEST_LOOP) {
      return moveBytes(to.region.mapping, to.offset + targetOffset, from.region.mapping, from.offset + offset, length);
    }
    // Chains have a loop of their own, because their large offsets would make V8 compile this one for floats.
    const source = from.view;
    const sink = to.view;
    const last = length - 8 | 0;
    for (let at = 0; at < last; at = at + 8 | 0) {
      sink.setBigInt64(targetOffset + at | 0, source.getBigInt64(offset + at | 0, true), true);
    }
    sink.setBigInt64(targetOffset + last | 0, source.getBigInt64(offset + last | 0, true), true);
  }

  readInto(index: number, offset: number, target: Uint8Array, at: number, length: number): void {
    const slice = this.#slices[index];
    copyOut(target, at, slice.region, slice.offset + this.offsets[index] + offset, length);
  }

  copyToChain(index: number, offset: number, target: Chain, length: number): void {
    const slice = this.#slices[index];
    (target as ElementChain).writeFromRegion(slice.region, slice.offset + this.offsets[index] + offset, length);
  }
}
