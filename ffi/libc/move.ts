/** Bulk copies by memmove(). Unlike `set(subarray())` they make no view, and they take half its time for short runs. */
import { libc } from "./libc.ts";
import type { Mapping } from "./mapping.ts";

/** An array of up to this many bytes may lie on V8's heap, where it has no lasting address. */
const LARGEST_MOVABLE_ARRAY = 64;

/**
 * Two addresses, viewed as 32-bit halves and as 64-bit words, to convert between `number` and `bigint` without
 * allocating.
 */
const halves = new Uint32Array(new ArrayBuffer(16));
const addresses = new BigUint64Array(halves.buffer);

/** The address of an array's first byte. It is valid for as long as the caller keeps the array alive. */
export function locate(bytes: ArrayBufferView): number {
  // Reading `.buffer` moves a small array off V8's heap, which gives it a fixed address.
  const small = bytes.byteLength <= LARGEST_MOVABLE_ARRAY;
  addresses[0] = libc().identity(small ? bytes.buffer as ArrayBuffer : bytes as Uint8Array<ArrayBuffer>);
  return halves[0] + halves[1] * 2 ** 32 + (small ? bytes.byteOffset : 0);
}

function setAddresses(first: number, second: number): void {
  halves[0] = first;
  halves[1] = first / 2 ** 32;
  halves[2] = second;
  halves[3] = second / 2 ** 32;
}

/** memmove() between two raw addresses, with no bounds check. */
export function moveUnchecked(to: number, from: number, length: number): void {
  setAddresses(to, from);
  libc().memmove(addresses[0], addresses[1], length);
}

function checkBounds(to: number, targetSize: number, from: number, sourceSize: number, length: number): void {
  if (to >= 0 && from >= 0 && length >= 0 && to + length <= targetSize && from + length <= sourceSize) return;
  throw new RangeError(`Cannot copy ${length} bytes from offset ${from} to offset ${to}: that is outside the mapping`);
}

export function moveBytes(target: Mapping, to: number, source: Mapping, from: number, length: number): void {
  checkBounds(to, target.size, from, source.size, length);
  moveUnchecked(target.address + to, source.address + from, length);
}

export function moveIn(target: Mapping, to: number, source: ArrayBufferView, from: number, length: number): void {
  checkBounds(to, target.size, from, source.byteLength, length);
  moveUnchecked(target.address + to, locate(source) + from, length);
}

export function moveOut(target: ArrayBufferView, to: number, source: Mapping, from: number, length: number): void {
  checkBounds(to, target.byteLength, from, source.size, length);
  moveUnchecked(locate(target) + to, source.address + from, length);
}

/** Whether two arrays have the same `length` bytes at `offset`. */
export function areEqual(a: Uint8Array, b: Uint8Array, offset: number, length: number): boolean {
  checkBounds(offset, a.length, offset, b.length, length);
  setAddresses(locate(a) + offset, locate(b) + offset);
  return libc().memcmp(addresses[0], addresses[1], length) === 0;
}
