import assert from "node:assert/strict";
import { pattern, test, turns, until } from "../../support/mod.ts";
import { Bench, F_CONFIG_WCE, F_FLUSH, IOERR, OK, range, WatchedDisk, WRITEBACK } from "./support.ts";

const SWITCHABLE = { features: F_FLUSH | F_CONFIG_WCE };

/** The storage's calls for one write. */
async function callsOfWrite(disk, storage) {
  storage.news();
  assert.equal(await disk.write(0, pattern(512)), OK);
  return storage.news();
}

test("a flush waits for a call that began after it, and those that wait together share one", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const disk = await t.start(storage);
  storage.held.add("flush");
  const ended = [];
  const flush = (name) => disk.flush().then(() => ended.push(name));
  const flushes = [flush("first")];
  await until(() => storage.waiting.length === 1);
  flushes.push(flush("second"), flush("third"));
  await turns(10);
  assert.deepEqual([ended, storage.waiting.length], [[], 1]);
  storage.waiting[0].resolve();
  await until(() => storage.waiting.length === 2);
  await turns(10);
  assert.deepEqual(ended, ["first"]);
  storage.waiting[1].resolve();
  await Promise.all(flushes);
  assert.equal(storage.news(), "flush flush");
});

test("after a failed flush none succeeds: not for the next driver, and not after a transfer of state", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const server = t.serve(storage);
  const first = await t.attach(server);
  storage.held.add("flush");
  const flushes = [first.flush()];
  await until(() => storage.waiting.length === 1);
  flushes.push(first.flush());
  await turns();
  storage.held.clear();
  storage.waiting[0].reject(new Error("the cache is lost"));
  assert.deepEqual(await Promise.all(flushes), [IOERR, IOERR]);
  assert.deepEqual([await first.write(0, pattern(512)), (await first.read(0, 512)).status], [OK, OK]);
  await first.pause();
  const state = await first.frontend.saveState();
  await first[Symbol.asyncDispose]();
  assert.equal(await (await t.attach(server)).flush(), IOERR);
  assert.equal(await (await t.start(storage)).flush(), IOERR);

  const target = await t.start(new WatchedDisk());
  await target.pause();
  await target.frontend.loadState(state);
  await assert.rejects(target.frontend.loadState(state.with(0, 2)));
  await target.resume();
  assert.equal(await target.flush(), IOERR);
  assert.match(t.errors.join("\n"), /^A flush failed: the cache is lost\nA flush failed: an earlier [^]*has version 2/);
});

test("each kind of write is flushed for a driver that cannot flush, and if the cache starts off", async () => {
  for (const [options, driverOptions] of [
    [{}, { features: 0n }],
    [{}, { features: F_CONFIG_WCE }],
    [{ writeCache: false }],
  ]) {
    await using t = new Bench();
    const storage = new WatchedDisk();
    const disk = await t.start(storage, options, driverOptions);
    assert.equal(await callsOfWrite(disk, storage), "write flush");
    await disk.zero(range(0, 1));
    await disk.discard(range(0, 1));
    assert.equal(storage.news(), "write flush flush");
    if (driverOptions?.features !== 0n) assert.equal((await disk.config()).getUint8(WRITEBACK), 0);
  }
});

test("a write straight to an image is flushed too while the cache is off", async () => {
  await using t = new Bench();
  const image = Object.assign(await t.image(), { flush: () => Promise.reject(new Error("it was asked")) });
  const disk = await t.start(image, { writeCache: false });
  assert.equal(await disk.write(0, pattern(512)), IOERR);
  assert.deepEqual(t.errors, ["A write of 512 bytes at byte 0 failed: it was asked"]);
});

test("the driver switches the cache, and its choice outlasts a reboot and a transfer of state", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const disk = await t.start(storage, {}, SWITCHABLE);
  assert.equal((await disk.config()).getUint8(WRITEBACK), 1);
  assert.equal(await callsOfWrite(disk, storage), "write");
  await disk.frontend.writeConfig(WRITEBACK, Uint8Array.of(0));
  await assert.rejects(disk.frontend.writeConfig(0, Uint8Array.of(0)));
  await disk.reboot();
  await disk.flush();
  assert.equal(await callsOfWrite(disk, storage), "write flush");
  await disk.pause();

  const target = await t.start(storage, {}, SWITCHABLE);
  await target.config();
  await target.pause();
  await target.frontend.loadState(await disk.frontend.saveState());
  await target.resume();
  assert.equal(await callsOfWrite(target, storage), "write flush");
  await target.frontend.writeConfig(WRITEBACK, Uint8Array.of(1));
  assert.equal(await callsOfWrite(target, storage), "write");
});

test("a driver that may have switched the cache off elsewhere gets none until it flushes", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  // QEMU does not read the configuration when it reconnects.
  const reconnected = await t.start(storage, {}, SWITCHABLE);
  // The target of a migration reads it, but starts its rings in the middle.
  const migrated = await t.start(storage, {}, SWITCHABLE);
  await migrated.config();
  await migrated.pause();
  await migrated.frontend.send(10, new Uint8Array(Uint32Array.of(0, 5).buffer));
  await migrated.resume();
  const image = Object.assign(await t.image({ incoming: true }), { flush: () => storage.flush() });
  const awaited = await t.start(Object.assign(image, { write: (...args) => storage.write(...args) }), {}, SWITCHABLE);
  await awaited.config();
  for (const disk of [reconnected, migrated, awaited]) {
    assert.equal(await callsOfWrite(disk, storage), "write flush");
    await disk.flush();
    assert.equal(await callsOfWrite(disk, storage), "write");
  }
});

test("a flush from firmware that cannot see the cache's setting says nothing about the next driver", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const disk = await t.start(storage, {}, { features: F_FLUSH });
  await disk.flush();
  await disk.pause();
  await disk.frontend.setFeatures(disk.frontend.features | F_CONFIG_WCE);
  await disk.resume();
  assert.equal(await callsOfWrite(disk, storage), "write flush");
});

test("switching the cache off flushes what it holds, since the driver will not ask again", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const disk = await t.start(storage, {}, SWITCHABLE);
  await disk.config();
  assert.equal(await callsOfWrite(disk, storage), "write");
  await disk.frontend.writeConfig(WRITEBACK, Uint8Array.of(0));
  assert.equal(storage.news(), "flush");
});
