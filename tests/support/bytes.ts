/** Little-endian bytes, built without the product's codec so that the two cannot share a mistake. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";

type Integer = number | bigint;

export const u16 = (...values: number[]) => new Uint8Array(Uint16Array.from(values).buffer);
export const u32 = (...values: number[]) => new Uint8Array(Uint32Array.from(values).buffer);
export const u64 = (...values: Integer[]) => new Uint8Array(BigUint64Array.from(values, BigInt).buffer);
export const cat = (...parts: Uint8Array[]) => Uint8Array.from(parts.flatMap((part) => [...part]));
export const ascii = (text: string) => new TextEncoder().encode(text);
/** White space is ignored. */
export const fromHex = (text: string) => Uint8Array.fromHex(text.replace(/\s/g, ""));

/** Bytes that are never 0 and do not repeat at any power of two. */
export function pattern(length: number, seed = 0): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length);
  for (let i = 0; i < length; i++) bytes[i] = (i + seed) % 251 + 1;
  return bytes;
}

/** Names the first difference, where `deepEqual` would print megabytes. */
export function assertBytes(actual: Uint8Array, expected: Uint8Array): void {
  assert.equal(actual?.length, expected.length);
  if (Buffer.compare(actual, expected) === 0) return;
  assert.fail(`The bytes differ from offset ${actual.findIndex((byte, i) => byte !== expected[i])}`);
}
