/** A device that keeps its requests in order, and so can resume after a crash with no record and a stale base. */
import assert from "node:assert/strict";
import { Frontend, VIRTIO_F_IN_ORDER } from "../../../mod.ts";
import { test, u16, u32 } from "../../support/mod.ts";
import { DATA, LAYOUTS, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const start = (layout, socket) => Rig.start({ layout, socket, device: { features: VIRTIO_F_IN_ORDER } });
const chainOf = (slots) => Array(slots).fill(writable(DATA, 100));

/** A back end writes nothing more once its front end has gone, so the ring is left as by a crash. */
async function crash(rig, layout, damage = () => {}) {
  rig.frontend[Symbol.dispose]();
  await rig.backEnd.disconnected();
  damage();
  rig.frontend = await Frontend.connect(rig.backEnd.path);
  await rig.frontend.setFeatures(featuresFor(layout));
  await rig.frontend.setMemory(rig.ram.regions);
  await rig.startQueue();
}

/** Completes all that is available with one byte each, as one batch. Returns the room that each had. */
function serveAll({ queue }) {
  const rooms = [];
  for (let chain; (chain = queue.take()); queue.complete(chain)) {
    rooms.push(chain.writable);
    chain.writeUint8(1);
  }
  queue.flush();
  return rooms;
}

for (const layout of LAYOUTS) {
  for (const [name, socket] of [["accepted", {}], ["offered", { disableFeatures: VIRTIO_F_IN_ORDER }]]) {
    test(`requests go back in order though IN_ORDER was not ${name} (${layout})`, async () => {
      await using rig = await start(layout, socket);
      const [first, second, third] = [1, 1, 1].map(() => rig.take(readable(DATA, 1)));
      rig.finish(third);
      rig.finish(second);
      assert.deepEqual(rig.ring.used, []);
      rig.finish(first);
      assert.deepEqual(rig.ring.usedIds, [0, 1, 2]);
    });
  }

  for (const slots of [1, 2, 3]) {
    test(`after a crash, chains of ${slots} go on from the first that was not used, in any lap (${layout})`, async () => {
      await using rig = await start(layout);
      for (let round = 1; round <= 10; round++) {
        rig.finish(rig.take(...chainOf(slots)));
        // Every other crash finds a request in hand, and the rest an empty ring.
        if (round % 2) rig.take(...chainOf(1));
        await crash(rig, layout);
        if (round % 2 === 0) rig.ring.add(...chainOf(1));
        assert.deepEqual([serveAll(rig), rig.ring.used.length], [[100], 2 * round]);
      }
    });
  }
}

for (const [before, batch] of [[0, [1, 1, 1]], [7, [1, 1, 1]], [0, [2, 3]], [6, [1, 3, 2]], [13, [3, 1, 1]]]) {
  test(`a crash at any point in a packed batch of ${batch} after ${before} loses and repeats nothing`, async () => {
    await using rig = await start("packed");
    const { descriptors, device } = rig.ring.setup;
    const flagsAt = (slot) => descriptors + 16 * ((before + slot) % 8) + 14;
    // Each chain is marked from its last slot to its first, and the very first slot after all others.
    const heads = batch.map((_, i) => batch.slice(0, i).reduce((sum, slots) => sum + slots, 0));
    const order = heads.flatMap((head, i) => [...Array(batch[i]).keys()].map((n) => head + n).reverse());
    const writes = [...order.filter((slot) => slot > 0), 0];

    for (let done = 1; done <= writes.length; done++) {
      await rig.frontend.stopQueue(0);
      rig.rings[0] = new RawRing(rig.ram, "packed");
      await rig.startQueue();
      for (let i = 0; i < before; i++) rig.finish(rig.take(...chainOf(1)));
      const ids = batch.map((slots) => rig.ring.add(...chainOf(slots)));
      const bookmark = rig.ram.read(device, 2);
      const offered = new Map(writes.map((slot) => [slot, rig.ram.read(flagsAt(slot), 2)]));
      const begun = heads.findLastIndex((head) => writes.slice(0, done).some((slot) => slot >= head)) + 1;
      serveAll(rig);
      await crash(rig, "packed", () => {
        rig.ram.write(device, bookmark);
        for (const slot of writes.slice(done)) rig.ram.write(flagsAt(slot), offered.get(slot));
        for (const head of heads.slice(begun)) rig.ram.write(flagsAt(head) - 6, u32(100));
      });
      assert.deepEqual(serveAll(rig), batch.slice(begun).map((slots) => 100 * slots));
      assert.deepEqual(rig.ring.used.slice(before), ids.map((id) => ({ id, length: 1 })));
    }
  });
}

test("a batch that went out without its bookmark is passed even if the driver has filled its slots again", async () => {
  await using rig = await start("packed");
  for (let i = 0; i < 4; i++) rig.ring.add(...chainOf(2));
  const bookmark = rig.ram.read(rig.ring.setup.device, 2);
  serveAll(rig);
  assert.equal(rig.ring.used.length, 4);
  rig.ring.add(...chainOf(3));
  await crash(rig, "packed", () => rig.ram.write(rig.ring.setup.device, bookmark));
  assert.deepEqual([serveAll(rig), rig.ring.used.length], [[300], 5]);
});

test("a clean stop leaves no bookmark, and what cannot be one is ignored", async () => {
  await using rig = await start("packed");
  const { device } = rig.ring.setup;
  for (const area of [u16(0, 0), u16(17, 0), u16(7, 2)]) {
    const base = await rig.frontend.stopQueue(0);
    assert.equal(rig.ram.word(device), 0);
    rig.ram.write(device, area);
    await rig.startQueue({ base });
    rig.ring.add(...chainOf(1));
    assert.deepEqual(serveAll(rig), [100]);
  }
});
