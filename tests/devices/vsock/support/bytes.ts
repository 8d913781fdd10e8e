import { Buffer } from "node:buffer";
import { seeded } from "../../../support/mod.ts";

export const utf8 = (string) => new TextEncoder().encode(string);
/** `null`, the end of a connection, stays `null`. */
export const text = (bytes) => bytes && new TextDecoder().decode(bytes);
export const concat = (chunks) => new Uint8Array(Buffer.concat(chunks));

/** Bytes with no period, so that a lost, repeated or swapped piece shows. */
export function pattern(length, seed = 0) {
  const random = seeded(seed);
  const words = new Uint32Array(Math.ceil(length / 4));
  for (let i = 0; i < words.length; i++) words[i] = random(2 ** 32);
  return new Uint8Array(words.buffer, 0, length);
}
