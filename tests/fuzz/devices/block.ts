import assert from "node:assert/strict";
import { DiskImage, RamDisk, serveBlock } from "../../../devices/block/mod.ts";
import * as B from "../../devices/block/support.ts";
import { join } from "../../devices/net/support/frames.ts";
import { u32, u64 } from "../../support/mod.ts";
import type { Serve } from "../support/scene.ts";

const SECTORS = 256;
const header = (type: number, sector: number) => join(u32(type, 0), u64(sector));

/** A subject is set up without waiting, so all seeds share these. Their files have no name, and end with the process. */
const IMAGES = await Promise.all([{}, { engine: "threads" }, { direct: true }].map(async (options) => {
  const path = Deno.makeTempFileSync();
  Deno.truncateSync(path, SECTORS * 512);
  return await DiskImage.open(path, options).finally(() => Deno.removeSync(path));
}));

export const block: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  const storage = random.pick([...IMAGES, new RamDisk(SECTORS * 512)]);
  scene.use(serveBlock({ ...socket, storage, queueCount: 2, serial: "fuzz" }));
  const sector = () => random.oneIn(8) ? SECTORS - random.below(4) : random.below(SECTORS);
  const range = () => B.range(sector(), random.below(9), random.oneIn(4) ? random.below(4) : 0);

  return {
    ports: [{ path: socket.socketPath, queues: 2, features: B.F_FLUSH | B.F_CONFIG_WCE }],
    answering: [0, 1],
    async step([guest]) {
      if (random.oneIn(100)) return await guest.frontend.writeConfig(B.WRITEBACK, random.bytes(1).map((n) => n & 1));
      const length = random.oneIn(10) ? random.below(2000) : 512 * random.below(5);
      const [type, data, room] = random.pick([
        () => [B.IN, [], length],
        () => [B.OUT, [random.bytes(length)], 0],
        () => [random.pick([B.FLUSH, B.GET_ID, random.below(32)]), [], random.pick([0, 20, 30])],
        () => [random.pick([B.DISCARD, B.WRITE_ZEROES]), random.list(random.pick([1, 1, 2, 33]), range), 0],
      ])();
      const request = random.spoil(join(header(type, sector()), ...data), 32);
      guest.add(random.below(2), request, random.oneIn(20) ? 0 : room + 1);
    },
    async probe([guest]) {
      const [at, data] = [random.below(SECTORS - 3), random.bytes(1536)];
      const answers = [
        await guest.ask(0, join(header(B.OUT, at), data), 1),
        await guest.ask(1, join(header(B.WRITE_ZEROES, 0), B.range(at + 1, 1)), 1),
        await guest.ask(1, header(B.IN, at), data.length + 1),
      ];
      assert.deepEqual(answers, [join([B.OK]), join([B.OK]), join(data.fill(0, 512, 1024), [B.OK])]);
      await storage.refresh?.();
      assert.equal(storage.size, SECTORS * 512);
      return answers;
    },
  };
};
