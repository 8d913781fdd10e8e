/** The victim makes sessions and has data encrypted, which Deno's own cipher checks. */
import assert from "node:assert/strict";
import { createCipheriv } from "node:crypto";
import { Driver } from "../../../mod.ts";
import { CryptoGuest, OK } from "../../devices/crypto/support.ts";
import { assertBytes } from "../../support/bytes.ts";
import { noise, randomInt, ringFeatures } from "./random.ts";

const REQUESTS_PER_ROUND = 4;

export const flags = ["--socket-path=s"];

export async function victim() {
  const guest = new CryptoGuest(await Driver.attach("s", { queueCount: 1, features: ringFeatures() }));
  return async (number) => {
    const key = noise(32);
    const id = await guest.create({ key });
    await Promise.all(Array.from({ length: REQUESTS_PER_ROUND }, async () => {
      const [iv, source] = [noise(16), noise(16 * randomInt(1, 64))];
      const { status, output } = await guest.run(id, iv, source);
      assert.equal(status, OK);
      assertBytes(output, createCipheriv("aes-256-cbc", key, iv).setAutoPadding(false).update(source));
    }));
    // Every other one is left for the back end to free.
    if (number % 2) await guest.close(id);
  };
}
