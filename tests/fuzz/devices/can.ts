import assert from "node:assert/strict";
import { CanBus, serveCan } from "../../../devices/can/mod.ts";
import { FLAG_EXTENDED, FLAG_FD, FLAG_RTR, header, OK } from "../../devices/can/support.ts";
import { cat, u16 } from "../../support/mod.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

const [TX, RX, CONTROL] = [0, 1, 2];
const [START, STOP] = [u16(0x201), u16(0x202)];

export const can: Serve = (scene) => {
  const { random } = scene;
  const bus = new CanBus({ onError: scene.onError });
  const ports = ["a", "b"].map((name) => {
    const socket = scene.socket(name);
    scene.use(serveCan({ ...socket, bus }));
    return { path: socket.socketPath, queues: 3, features: random.pick([7n, 15n]) };
  });

  function frame(): Uint8Array {
    const flags = random.pick([0, FLAG_FD, FLAG_RTR]) | random.pick([0, FLAG_EXTENDED]);
    const length = random.below(flags & FLAG_FD ? 65 : 9);
    const id = random.below(flags & FLAG_EXTENDED ? 2 ** 29 : 2 ** 11);
    return cat(header({ length, flags, id }), flags & FLAG_RTR ? new Uint8Array(length) : random.bytes(length));
  }

  /** No guest may be given a frame that a bus could not carry. */
  function checkReceived(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    const [start, , flags, id] = new Uint32Array(bytes.slice(0, 16).buffer);
    assert.equal(start, 0x101 | bytes.length - 16 << 16);
    assert.ok(bytes.length - 16 <= (flags & FLAG_FD ? 64 : 8) && id < (flags & FLAG_EXTENDED ? 2 ** 29 : 2 ** 11));
  }

  return {
    ports,
    answering: [TX, CONTROL],
    step(guests) {
      const guest = random.pick(guests);
      const room = random.oneIn(10) ? random.below(3) : 1;
      if (random.oneIn(8)) guest.add(CONTROL, random.spoil(random.oneIn(5) ? STOP : START), room);
      else if (random.oneIn(2)) guest.add(TX, random.spoil(frame(), 16), room);
      else guest.add(RX, NOTHING, random.oneIn(5) ? random.below(80) : 80, checkReceived);
    },
    async probe([sender, receiver]) {
      const seen = [await sender.ask(CONTROL, START, 1), await receiver.ask(CONTROL, START, 1)];
      for (const bytes of random.list(3, frame)) {
        seen.push(await sender.ask(TX, bytes, 1), await receiver.ask(RX, NOTHING, 80));
        assert.deepEqual(seen.slice(-2), [Uint8Array.of(OK), cat(u16(0x101), bytes.subarray(2))]);
      }
      return seen;
    },
  };
};
