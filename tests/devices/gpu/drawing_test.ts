import assert from "node:assert/strict";
import { SharedMemory } from "../../../mod.ts";
import { mappingCount, test, until } from "../../support/mod.ts";
import { Backing, Cmd, encode, noise, Resp } from "./support/guest.ts";
import { asRgba, crop, Rig, testBoth } from "./support/rig.ts";

const FORMATS = { BGRA: 1, BGRX: 2, ARGB: 3, XRGB: 4, RGBA: 67, XBGR: 68, ABGR: 121, RGBX: 134 };

testBoth("each of the eight formats reaches the display and a script in their own order", async (rig) => {
  await rig.plugIn();
  for (const [order, format] of Object.entries(FORMATS)) {
    const wanted = noise(35 * 3, format);
    const shift = { B: 0, G: 8, R: 16, A: 24, X: 24 };
    const bytes = Uint8Array.from([...wanted].flatMap((pixel) => [...order].map((part) => pixel >>> shift[part])));
    await rig.guest.show(format, 35, 3, new Uint32Array(bytes.buffer), { format });
    // A second transfer must not convert its neighbours again.
    await rig.guest.draw(format, 35, [3, 1, 4, 1]);
    await rig.sent();
    assert.deepEqual(rig.gpu.rgba().data, asRgba(wanted), order);
    assert.deepEqual(asRgba(rig.display.surfaces[0].pixels), asRgba(wanted), order);
  }
});

testBoth("only the damaged rectangle is copied and sent, from a backing in odd pieces", async (rig) => {
  await rig.plugIn();
  const [before, after] = [noise(100 * 50, 1), noise(100 * 50, 2)];
  const backing = await rig.guest.show(1, 100, 50, before, { pieceBytes: 333 });
  assert.deepEqual(await rig.sent(), ["SCANOUT 0 100 50", "UPDATE 0 0 0 100 50", "UPDATE 0 0 0 1 1"]);
  backing.fill(after);
  await rig.guest.draw(1, 100, [10, 20, 70, 9]);
  assert.deepEqual(await rig.sent(), ["UPDATE 0 10 20 70 9"]);
  const inside = (i) => i % 100 >= 10 && i % 100 < 80 && i >= 2000 && i < 2900;
  const expected = asRgba(before.map((pixel, i) => inside(i) ? after[i] : pixel));
  assert.deepEqual(asRgba(rig.display.surfaces[0].pixels), expected);
  assert.deepEqual(rig.gpu.rgba(), { width: 100, height: 50, data: expected });
  assert.deepEqual(
    rig.gpu.rgba(0, { x: 10, y: 20, width: 2, height: 3 }).data,
    asRgba(crop(after, 100, [10, 20, 2, 3])),
  );
  assert.deepEqual(rig.events, ["resize 0 100x50", "damage 0 0 0 100 50", "damage 0 10 20 70 9"]);
});

testBoth("row h of a transfer starts at the offset plus h strides, wherever the rectangle is", async (rig) => {
  const pixels = noise(16 * 16);
  await rig.guest.show(1, 16, 16, pixels);
  await rig.guest.run(Cmd.TRANSFER_2D, [8, 9, 4, 3, 4 * (16 + 2), 0, 1, 0]);
  await rig.guest.run(Cmd.FLUSH, [0, 0, 16, 16, 1, 0]);
  assert.deepEqual(rig.gpu.rgba(0, { x: 8, y: 9, width: 4, height: 3 }).data, asRgba(crop(pixels, 16, [2, 1, 4, 3])));
});

testBoth("scanouts that show parts of one resource each get their part, from their own corner", async (rig) => {
  await rig.plugIn();
  const pixels = noise(200 * 100);
  await rig.guest.create(1, 200, 100, pixels);
  await rig.guest.run(Cmd.TRANSFER_2D, [0, 0, 200, 100, 0, 0, 1, 0]);
  const parts = [[0, 0, 120, 100], [100, 10, 100, 80]];
  for (const [id, part] of parts.entries()) await rig.guest.run(Cmd.SET_SCANOUT, [...part, id, 1]);
  await rig.sent();
  await rig.guest.draw(1, 200, [110, 5, 30, 20]);
  await rig.guest.draw(1, 200, [150, 95, 5, 5]);
  assert.deepEqual((await rig.sent()).sort(), ["UPDATE 0 110 5 10 20", "UPDATE 1 10 0 30 15"]);
  for (const [id, part] of parts.entries()) {
    assert.deepEqual(asRgba(rig.display.surfaces[id].pixels), asRgba(crop(pixels, 200, part)));
    assert.deepEqual(rig.gpu.rgba(id).data, asRgba(crop(pixels, 200, part)));
  }
});

test("a rectangle of more rows than one system call takes arrives whole", async () => {
  await using rig = await Rig.start();
  await rig.plugIn();
  const pixels = noise(400 * 3000);
  await rig.guest.create(1, 400, 3000, pixels);
  await rig.guest.run(Cmd.TRANSFER_2D, [0, 0, 400, 3000, 0, 0, 1, 0]);
  await rig.guest.run(Cmd.SET_SCANOUT, [1, 0, 398, 3000, 0, 1]);
  await rig.showing(crop(pixels, 400, [1, 0, 398, 3000]));
});

testBoth("a page flip sends its picture once, and no new size", async (rig) => {
  await rig.plugIn();
  await rig.guest.show(1, 32, 32, noise(1024, 1));
  await rig.guest.create(2, 32, 32, noise(1024, 2));
  await rig.guest.draw(2, 32, [0, 0, 32, 32]);
  await rig.sent();
  await rig.driver.frontend.enableQueue(0, false);
  const flip = [rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 32, 32, 0, 2]), rig.guest.run(Cmd.FLUSH, [0, 0, 32, 32, 2, 0])];
  await rig.driver.frontend.enableQueue(0, true);
  await Promise.all(flip);
  // A burst that runs out of time between the two commands presents twice.
  assert.match((await rig.sent()).join(), /^UPDATE 0 0 0 32 32(,UPDATE 0 0 0 32 32)?$/);
  assert.deepEqual(asRgba(rig.display.surfaces[0].pixels), asRgba(noise(1024, 2)));
});

testBoth("resource 0, an empty rectangle, or releasing the shown resource, turns a scanout off", async (rig) => {
  await rig.plugIn();
  await rig.guest.show(1, 20, 10, noise(200));
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 0]);
  assert.equal(rig.gpu.rgba(), undefined);
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 20, 10, 0, 1]);
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 1]);
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 20, 10, 0, 1]);
  await rig.guest.run(Cmd.UNREF, [1, 0]);
  assert.equal(await rig.gpu.png(), undefined);
  const cycle = ["SCANOUT 0 20 10", "UPDATE 0 0 0 20 10", "UPDATE 0 0 0 1 1", "SCANOUT 0 0 0"];
  assert.deepEqual(await rig.sent(), [...cycle, ...cycle, ...cycle]);
  assert.equal(rig.events.at(-1), "resize 0 off");
});

testBoth("a cursor is shown, moved and hidden, keeps its alpha, and completes with length 0", async (rig) => {
  await rig.plugIn();
  const cursor = async (type, x, y, id) =>
    assert.equal((await rig.driver.queues[1].request([encode(type, [0, x, y, 0, id, 3, 4, 0])])).length, 0);
  await rig.guest.create(1, 64, 64, noise(4096), { format: 1 });
  await rig.guest.draw(1, 64, [0, 0, 64, 64]);
  await cursor(Cmd.UPDATE_CURSOR, 10, 20, 1);
  await cursor(Cmd.MOVE_CURSOR, 11, 21, 0);
  await cursor(Cmd.UPDATE_CURSOR, 12, 22, 0);
  assert.deepEqual(await rig.sent(), ["CURSOR_UPDATE 0 10 20 3 4", "CURSOR_POS 0 11 21", "CURSOR_POS_HIDE 0 12 22"]);
  assert.deepEqual(rig.display.cursor, noise(4096));

  await rig.guest.create(2, 2, 70, noise(140));
  await rig.guest.draw(2, 2, [0, 0, 2, 70]);
  await cursor(Cmd.UPDATE_CURSOR, 0, 0, 2);
  await rig.sent();
  assert.deepEqual(
    rig.display.cursor,
    new Uint32Array(4096).map((_, i) => i % 64 < 2 ? noise(140)[(i >> 6) * 2 + i % 64] : 0),
  );
});

testBoth("fenced commands are answered in order, each with its fence", async (rig) => {
  await rig.guest.create(1, 8, 8, noise(64));
  const order = [];
  await Promise.all([5n, 2n ** 63n, 3n].map(async (fence) => {
    const response = await rig.guest.ask(Cmd.TRANSFER_2D, [0, 0, 8, 8, 0, 0, 1, 0], { fence });
    assert.deepEqual([...response.subarray(0, 2)], [Resp.OK, 1]);
    order.push(new BigUint64Array(response.buffer)[1]);
  }));
  assert.deepEqual(order, [5n, 2n ** 63n, 3n]);
});

testBoth("a pause keeps resources, and a reboot or a new front end drops them", async (rig) => {
  await rig.guest.show(1, 8, 8, noise(64));
  await rig.driver.pause();
  await rig.driver.resume();
  await rig.guest.draw(1, 8, [0, 0, 8, 8]);
  await rig.driver.reboot();
  assert.equal(rig.gpu.rgba(), undefined);
  await rig.guest.show(1, 4, 4, noise(16, 2));
  const mappings = mappingCount();
  await rig.driver[Symbol.asyncDispose]();
  await until(() => mappingCount() === mappings - 2);
  assert.deepEqual(rig.gpu.rgba().data, asRgba(noise(16, 2)), "the last picture stays");
  await rig.attach();
  assert.equal(rig.gpu.rgba(), undefined);
  await rig.guest.show(1, 8, 8, noise(64));
});

testBoth("a backing follows its memory out of the table and back", async (rig) => {
  const { driver, guest } = rig;
  using extra = new SharedMemory(2 ** 16, 2 ** 33);
  await driver.frontend.setMemory([driver.memory, extra]);
  const mappings = mappingCount();
  await guest.run(Cmd.CREATE_2D, [1, 2, 8, 8]);
  await guest.run(Cmd.ATTACH, [1, 1, 0, 2, 256, 0]);
  await guest.run(Cmd.SET_SCANOUT, [0, 0, 8, 8, 0, 1]);
  await driver.frontend.setMemory([driver.memory]);
  assert.equal(mappingCount(), mappings - 1);
  await rig.refuses(Cmd.TRANSFER_2D, [0, 0, 8, 8, 0, 0, 1, 0], Resp.PARAMETER, /not in shared memory/);
  await driver.frontend.setMemory([driver.memory, extra]);
  extra.bytes.set(new Uint8Array(noise(64).buffer));
  await guest.draw(1, 8, [0, 0, 8, 8]);
  assert.deepEqual(rig.gpu.rgba().data, asRgba(noise(64)));

  const other = new Backing(driver, 256);
  other.fill(noise(64, 2));
  await guest.run(Cmd.DETACH, [1, 0]);
  await guest.run(Cmd.ATTACH, [1, ...other.entries]);
  await guest.draw(1, 8, [0, 0, 8, 8]);
  assert.deepEqual(rig.gpu.rgba().data, asRgba(noise(64, 2)));
});

test("a script's mistakes and exceptions are its own", async () => {
  await using rig = await Rig.start({
    onDamage: () => Promise.reject(new Error("late")),
    onResize: () => assert.fail(),
  });
  await rig.guest.show(1, 8, 8, noise(64));
  await until(() => rig.errors.length === 2);
  assert.throws(() => rig.gpu.rgba(16), /scanout 16/);
  assert.throws(() => rig.gpu.rgba(0, { x: 4, y: 0, width: 5, height: 1 }), /5x1 at 4,0 of a scanout of 8x8/);
});
