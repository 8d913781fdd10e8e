import assert from "node:assert/strict";
import { createCipheriv, createHmac } from "node:crypto";
import { serveCrypto } from "../../../devices/crypto/mod.ts";
import { CBC, CTR, LAYOUTS, OK, sessionMessage, XTS } from "../../devices/crypto/support.ts";
import { join } from "../../devices/net/support/frames.ts";
import { u32, u64 } from "../../support/mod.ts";
import type { Guest } from "../support/guest.ts";
import type { Serve } from "../support/scene.ts";

const [CREATE_SESSION, CLOSE_SESSION] = [26, 27];
const HMAC_SHA256 = 4;

function encode({ id, mac, digest = 0 }, iv: Uint8Array, source: Uint8Array, ranges = [0, source.length, 0, 0]) {
  const lengths = [iv.length, source.length, source.length];
  return join(u32(0, 0, id, 0, 0, 0, ...lengths, ...ranges, 0, digest, 0, mac ? 2 : 1, 0), iv, source);
}

async function create(guest: Guest, message: Uint8Array, layout = LAYOUTS.newest): Promise<number> {
  const reply = await guest.frontend.ask(CREATE_SESSION, message);
  assert.equal(reply.length, message.length);
  assert.ok(reply.subarray(40, 632).every((byte) => byte === 0), "The reply holds a key");
  return Number(new DataView(reply.buffer).getBigInt64(layout.id, true));
}

export const crypto: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  scene.use(serveCrypto({ ...socket, maxSessions: 8 }));
  const sessions = [];

  async function open(guest: Guest): Promise<void> {
    const cipher = random.pick([CBC, CTR, XTS]);
    const length = random.pick(cipher === XTS ? [32, 64] : [16, 24, 32]);
    const session = {
      ...{
        cipher,
        key: random.oneIn(8) ? new Uint8Array(length) : random.bytes(length),
        direction: 1 + random.below(2),
      },
      ...random.oneIn(2) && {
        ...{ mac: 1 + random.below(6), macKey: random.bytes(random.pick([0, 1, 20, 512])) },
        ...{ digest: 1 + random.below(20), order: 1 + random.below(2) },
      },
    };
    const layout = random.pick(Object.values(LAYOUTS));
    const message = sessionMessage(session, layout);
    // Another size would end the connection.
    message.set(random.spoil(message.subarray(0, 40)));
    const id = await create(guest, message, layout);
    if (id > 0) sessions.push({ ...session, id });
  }

  return {
    ports: [{ path: socket.socketPath, queues: 2 }],
    answering: [0, 1],
    async step([guest]) {
      if (sessions.length === 0 || random.oneIn(25)) return await open(guest);
      if (random.oneIn(30)) {
        const id = random.oneIn(5) ? BigInt(random.edge()) << 32n : sessions.splice(random.below(8), 1)[0]?.id ?? 0;
        return await guest.frontend.send(CLOSE_SESSION, u64(id));
      }
      const session = random.pick(sessions);
      const length = random.oneIn(4) ? random.below(200) : 16 * random.below(random.pick([8, 200]));
      const range = (start = 16 * random.below(length / 16)) => [start, length - start];
      const request = encode(session, random.bytes(16), random.bytes(length), [...range(), ...range()]);
      const room = length + (session.digest ?? 0) + 1;
      guest.add(random.below(2), random.spoil(request, 72), random.oneIn(8) ? random.below(room + 20) : room);
    },
    async probe([guest]) {
      const [key, iv, macKey, source] = [16, 16, 20, 16 + 16 * random.below(9)].map((length) => random.bytes(length));
      const session = { key, mac: HMAC_SHA256, macKey, digest: 32 };
      const id = await create(guest, sessionMessage(session));
      const request = encode({ ...session, id }, iv, source, [0, source.length, 0, source.length]);
      const answer = await guest.ask(0, request, source.length + 33);
      const ciphered = createCipheriv("aes-128-cbc", key, iv).setAutoPadding(false).update(source);
      assert.deepEqual(answer, join(ciphered, createHmac("sha256", macKey).update(ciphered).digest(), [OK]));
      return answer;
    },
  };
};
