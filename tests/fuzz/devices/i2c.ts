import assert from "node:assert/strict";
import { I2cBus, serveI2c } from "../../../devices/i2c/mod.ts";
import { ERR, F_ZERO_LENGTH_REQUEST, FAIL_NEXT, header, M_RD, memoryChip, OK } from "../../devices/i2c/support.ts";
import { cat } from "../../support/mod.ts";
import type { Serve } from "../support/scene.ts";

const [MEMORY, SLOW, ABSENT] = [0x50, 0x51, 0x52];

/** Two guests on one bus. */
export const i2c: Serve = (scene) => {
  const { random } = scene;
  const bus = new I2cBus();
  bus.attach(MEMORY, memoryChip());
  bus.attach(SLOW, { read: () => new Promise((resolve) => setImmediate(resolve, [1])), write: ([byte]) => byte < 200 });
  const ports = ["a", "b"].map((name) => {
    const socket = scene.socket(name);
    scene.use(serveI2c({ ...socket, bus }));
    return { path: socket.socketPath, queues: 1, features: F_ZERO_LENGTH_REQUEST };
  });

  return {
    ports,
    answering: [0],
    step(guests) {
      const [flags, length] = [random.below(4), random.below(random.pick([3, 300]))];
      const head = header(random.pick([MEMORY, MEMORY, SLOW, ABSENT]), flags);
      const bytes = random.spoil(cat(head, random.bytes(flags & M_RD ? 0 : length)), head.length);
      const room = random.oneIn(10) ? random.below(4) : flags & M_RD ? length + 1 : 1;
      random.pick(guests).add(0, bytes, room, (answer) => assert.ok((answer.at(-1) ?? ERR) <= ERR));
    },
    async probe([writer, reader]) {
      const data = random.bytes(1 + random.below(200));
      const written = await writer.ask(0, cat(header(MEMORY), [3], data), 1);
      reader.add(0, cat(header(MEMORY, FAIL_NEXT), [3]), 1);
      const seen = [written, await reader.ask(0, header(MEMORY, M_RD), data.length + 1)];
      assert.deepEqual(cat(...seen), cat([OK], data, [OK]));
      return seen;
    },
  };
};
