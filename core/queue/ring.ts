import { GuestError } from "../errors.ts";
import type { Area } from "../memory/address_space.ts";
import type { DescriptorReader } from "./descriptor_reader.ts";
import type { PeekedBuffers } from "./direct_buffers.ts";
import type { Element } from "./element.ts";
import type { RingParts } from "./layout.ts";

/**
 * The device's side of a split or packed ring. It keeps its position while it is moved from one mapping to another.
 *
 * Indices and flags go through `Atomics`. They are the fences between the two sides, and the JIT cannot hoist them out of
 * a polling loop. A method that meets a malformed ring throws a {@link GuestError} and leaves the position unchanged.
 */
export interface Ring {
  readonly size: number;
  /** The position in the form of GET_VRING_BASE. */
  readonly base: number;
  /** Must be called before any method below, and again whenever the memory behind the ring has changed. */
  attach(parts: RingParts<Area>): void;
  /** Fills `element` with the next available buffer, if there is one. */
  take(element: Element): boolean;
  /** Undoes the latest `take` that has not been undone. */
  putBack(element: Element): void;
  /** Whether `take` has requests left that a crashed back end did not finish. */
  readonly hasUnfinished: boolean;
  /** What the inflight record holds of a taken element's descriptors, if it holds them. */
  recordedDescriptors(element: Element): Uint8Array;
  /** Enters an element that an earlier run has taken in the inflight record. */
  adopt(element: Element, descriptors: Uint8Array): void;
  /** Hands the first `count` elements to the driver, and says whether it wants to be notified. */
  publish(elements: readonly Element[], count: number): boolean;
  /**
   * Fills `buffers` with up to `most` of the next buffers, for as long as each is one descriptor of the kind that
   * `buffers.writable` says. Takes nothing and never throws: a malformed buffer just ends the peek, and `take` reports it.
   */
  peek(buffers: PeekedBuffers, most: number): void;
  /** Takes and publishes the first `count` of them, with nothing else outstanding. */
  consume(buffers: PeekedBuffers, count: number): void;
  /** Whether the driver wants to be notified of what was consumed since the last call, or the last `publish`. */
  needsNotification(): boolean;
  /** Whether the driver has added buffers since `take` last found none. */
  hasAvailable(): boolean;
  /** Asks the driver to kick when it adds the next buffer, or not to kick. */
  enableKicks(wanted: boolean): void;
  /** Passes on each range of bytes that it may have written since the last call, for the dirty log. */
  reportWrites(onWrite: (part: "descriptors" | "device", offset: number, length: number) => void): void;
  /** Ends a run, so that the next starts from its base. With `keepsRequests`, its inflight record stays in force. */
  finishRun(keepsRequests?: boolean): void;
}

/** The 16-bit words of a part of a ring. */
export function wordsOf({ region, offset, length }: Area, alignment: number, name: string): Uint16Array {
  if (offset % alignment !== 0 || region.mapping.address % alignment !== 0) {
    throw new GuestError(`its ${name} is not aligned to ${alignment} bytes`);
  }
  return new Uint16Array(region.mapping.buffer, offset, length / 2);
}

/** The same bytes as 32-bit words. */
export function longWordsOf({ buffer, byteOffset, length }: Uint16Array): Int32Array {
  return new Int32Array(buffer, byteOffset, length >> 1);
}

export function viewOf({ region, offset, length }: Area): DataView {
  return new DataView(region.mapping.buffer, offset, length);
}

export interface RingOptions {
  readonly size: number;
  /** The position in the form of SET_VRING_BASE. */
  readonly base: number;
  readonly eventIdx: boolean;
  /** The driver may use EVENT_IDX although the front end does not say so. */
  readonly hiddenEventIdx?: boolean;
  /** How many slots before `base` an earlier run has taken and kept. */
  readonly keptSlots?: number;
  /** Elements are published in the order that they were taken. */
  readonly inOrder?: boolean;
  readonly reader: DescriptorReader;
  /** This ring's part of the inflight region, aligned to 8 bytes. */
  readonly inflight?: Uint8Array;
}

/** The entries from `first` on of a ring of `size`, as one or two ranges that do not wrap. */
export function forEachRange(
  first: number,
  count: number,
  size: number,
  visit: (first: number, count: number) => void,
): void {
  const head = Math.min(count, size - first);
  if (head > 0) visit(first, head);
  if (count > head) visit(0, Math.min(count - head, first));
}

export function keptRequestsMismatch(): GuestError {
  return new GuestError("its kept requests do not fit it");
}
