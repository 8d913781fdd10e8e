import assert from "node:assert/strict";
import { Buffer } from "node:buffer";

export const utf8 = (string) => new TextEncoder().encode(string);
/** `null`, the end of a connection, stays `null`. */
export const text = (bytes) => bytes && new TextDecoder().decode(bytes);
export const concat = (chunks) => new Uint8Array(Buffer.concat(chunks));

/** A generator of whole numbers below a given bound (xorshift32). */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return (bound) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor((state >>> 0) / 2 ** 32 * bound);
  };
}

/** Bytes with no period, so that a lost, repeated or swapped piece shows. */
export function pattern(length, seed = 0) {
  const random = seeded(seed);
  const words = new Uint32Array(Math.ceil(length / 4));
  for (let i = 0; i < words.length; i++) words[i] = random(2 ** 32);
  return new Uint8Array(words.buffer, 0, length);
}

/** Names the first difference, where `deepEqual` would print megabytes. */
export function assertBytes(actual, expected) {
  assert.equal(actual?.length, expected.length);
  if (Buffer.compare(actual, expected) === 0) return;
  assert.fail(`The bytes differ from offset ${actual.findIndex((byte, i) => byte !== expected[i])}`);
}
