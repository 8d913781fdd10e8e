import assert from "node:assert/strict";
import { serveRng } from "../../../devices/rng/mod.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

const FILLER = 0x5a;

export const rng: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  let reads = 0;
  /** Its answers are at times late, short or empty. */
  async function read(length: number): Promise<Uint8Array> {
    assert.ok(length >= 1 && length <= 65536);
    if (++reads % 7 === 0) await new Promise(setImmediate);
    return new Uint8Array(reads % 50 === 0 ? 0 : reads % 3 === 0 ? Math.ceil(length / 2) : length).fill(FILLER);
  }
  scene.use(serveRng({ ...socket, source: { read }, maxBytes: random.pick([20_000, 2 ** 40]), periodMs: 1 }));
  const check = (room: number, bytes: Uint8Array) =>
    assert.ok((bytes.length > 0 || room === 0) && bytes.every((byte) => byte === FILLER));

  return {
    ports: [{ path: socket.socketPath, queues: 1 }],
    answering: [0],
    step([guest]) {
      const room = random.below(random.oneIn(100) ? 100_000 : 100);
      guest.add(0, random.oneIn(10) ? random.bytes(8) : NOTHING, room, (bytes) => check(room, bytes));
    },
    async probe([guest]) {
      const seen = [];
      while (seen.length < 64) seen.push(...await guest.ask(0, NOTHING, 64 - seen.length));
      check(64, Uint8Array.from(seen));
      return seen;
    },
  };
};
