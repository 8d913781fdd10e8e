/** Copies to, from and within guest memory. The choices here show in the `net` rows of the benchmark. */
import { moveBytes, moveIn, moveOut } from "../../ffi/libc/move.ts";
import { checkType } from "../arguments.ts";
import type { Region } from "./region.ts";

/** Up to this many bytes, a loop in JavaScript is faster than calling memmove(). */
const SMALL_COPY = 64;

export function copyIn(region: Region, to: number, source: Uint8Array | DataView, from: number, length: number): void {
  if (length > SMALL_COPY) moveIn(region.mapping, to, source, from, length);
  else if (source instanceof Uint8Array) copyBytes(region.bytes, to, source, from, length);
  else copyWords(region.view, to, asDataView(source), from, length);
}

export function copyOut(target: Uint8Array | DataView, to: number, region: Region, from: number, length: number): void {
  if (length > SMALL_COPY) moveOut(target, to, region.mapping, from, length);
  else if (target instanceof Uint8Array) copyBytes(target, to, region.bytes, from, length);
  else copyWords(asDataView(target), to, region.view, from, length);
}

export function copyAcross(target: Region, to: number, source: Region, from: number, length: number): void {
  if (length <= SMALL_COPY) copyWords(target.view, to, source.view, from, length);
  else moveBytes(target.mapping, to, source.mapping, from, length);
}

function copyBytes(target: Uint8Array, to: number, source: Uint8Array, from: number, length: number): void {
  if (length === source.length) target.set(source, to);
  else for (let i = 0; i < length; i++) target[to + i] = source[from + i];
}

function copyWords(target: DataView, to: number, source: DataView, from: number, length: number): void {
  if (length < 8) {
    for (let i = 0; i < length; i++) target.setUint8(to + i, source.getUint8(from + i));
    return;
  }
  // The last word may overlap the one before it. That is faster than copying the remainder byte by byte.
  const last = length - 8;
  for (let i = 0; i < last; i += 8) target.setBigInt64(to + i, source.getBigInt64(from + i, true), true);
  target.setBigInt64(to + last, source.getBigInt64(from + last, true), true);
}

/** The types ask for a `DataView` here, but any other kind of view and a bare `ArrayBuffer` work too. */
function asDataView(bytes: ArrayBufferView | ArrayBuffer): DataView {
  if (bytes instanceof DataView) return bytes;
  return ArrayBuffer.isView(bytes)
    ? new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
    : new DataView(bytes);
}

/** Throws unless `bytes` is a byte array and the range from `start` up to `end` is inside it. */
export function checkPart(bytes: Uint8Array | DataView, start: number, end: number): void {
  if (start >>> 0 === start && end <= bytes?.byteLength) return;
  checkType("copy", "bytes", bytes, bytes?.byteLength !== undefined, "a Uint8Array or a DataView");
  throw new RangeError(`Cannot use bytes ${start} to ${end} of an array of ${bytes.byteLength}`);
}
