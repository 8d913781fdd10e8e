/** RFC 6143, 7.2.2 VNC Authentication. */
import { createCipheriv, timingSafeEqual } from "node:crypto";
import { checkType } from "../../../../mod.ts";
import { concat } from "./protocol.ts";

/** The password is a DES key. */
const KEY_BYTES = 8;
/** A host may guess this many times at once, and after that once in this time. */
const FREE_GUESSES = 5;
const GUESS_INTERVAL_MS = 2000;
/** The most hosts whose wrong guesses are remembered. */
const MAX_HOSTS = 1024;

export class Password {
  readonly #key = new Uint8Array(KEY_BYTES);
  /** When each host's wrong guesses will have been forgotten. The host that guessed last comes last. */
  readonly #forgottenAt = new Map<string, number>();

  constructor(password: string) {
    checkType("serve VNC", "password", password, typeof password === "string", "a string");
    const encoded = new TextEncoder().encode(password);
    if (encoded.length === 0 || encoded.length > KEY_BYTES) {
      throw new RangeError(`Cannot use a password of ${encoded.length} bytes: VNC allows 1 to ${KEY_BYTES}`);
    }
    // The first implementation read the bits of each byte backwards, and so every client does.
    encoded.forEach((byte, i) => {
      for (let bit = 0; bit < 8; bit++) this.#key[i] |= (byte >> bit & 1) << 7 - bit;
    });
  }

  /** Returns why `host`'s response to a challenge is refused, if it is. */
  whyWrong(host: string, challenge: Uint8Array, response: Uint8Array): string | undefined {
    const now = performance.now();
    const forgottenAt = Math.max(this.#forgottenAt.get(host) ?? now, now);
    if (forgottenAt - now > (FREE_GUESSES - 1) * GUESS_INTERVAL_MS) {
      return "too many wrong passwords have come from this host. Wait a few seconds";
    }
    const blocks = [challenge.subarray(0, KEY_BYTES), challenge.subarray(KEY_BYTES)];
    if (timingSafeEqual(concat(...blocks.map((block) => this.#encrypt(block))), response)) return undefined;
    this.#forgottenAt.delete(host);
    this.#forgottenAt.set(host, forgottenAt + GUESS_INTERVAL_MS);
    if (this.#forgottenAt.size > MAX_HOSTS) this.#forgottenAt.delete(this.#forgottenAt.keys().next().value!);
    return "the password is wrong";
  }

  /** Deno lacks single DES. Triple DES with three equal keys is the same, and so is CBC on one block with an IV of 0. */
  #encrypt(block: Uint8Array): Uint8Array {
    const cipher = createCipheriv("des-ede3-cbc", concat(this.#key, this.#key, this.#key), new Uint8Array(KEY_BYTES));
    return concat(cipher.setAutoPadding(false).update(block), cipher.final());
  }
}
