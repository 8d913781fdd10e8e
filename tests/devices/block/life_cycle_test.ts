import assert from "node:assert/strict";
import { DiskImage, RamDisk } from "../../../devices/block/mod.ts";
import { SharedMemory, VHOST_F_LOG_ALL } from "../../../mod.ts";
import { assertBytes, pattern, test, turns, until } from "../../support/mod.ts";
import { Bench, FLUSH, IOERR, MIB, OK, SIZE, WatchedDisk } from "./support.ts";

/** Stops the queues as a monitor does at the end of a live migration. */
async function migrateAway(t, disk) {
  await startLogging(t, disk);
  await disk.pause();
}

async function startLogging(t, { frontend }) {
  await frontend.setLog(t.use(new SharedMemory(MIB)));
  await frontend.setFeatures(frontend.features | VHOST_F_LOG_ALL);
}

for (const [name, stop] of [
  ["stopped", (disk) => disk.pause()],
  ["disabled", (disk) => disk.frontend.enableQueue(0, false)],
]) {
  test(`a queue that is being ${name} waits for its requests, and completes them`, async () => {
    await using t = new Bench();
    const storage = new WatchedDisk();
    const disk = await t.start(storage);
    storage.held.add("flush");
    const flush = disk.flush();
    await until(() => storage.waiting.length > 0);
    let stopped = false;
    const stopping = stop(disk).then(() => stopped = true);
    await turns(20);
    assert.equal(stopped, false);
    storage.held.clear();
    storage.waiting[0].resolve();
    await stopping;
    assert.deepEqual([await flush, t.errors], [OK, []]);
  });
}

test("a slow write of a front end that has left cannot land on the next one's", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const server = t.serve(storage);
  const first = await t.attach(server);
  storage.held.add("write").add("read");
  for (const request of [first.write(0, pattern(512, 1)), first.read(8, 512)]) request.catch(() => {});
  await until(() => storage.waiting.length === 2);
  storage.held.clear();
  await first[Symbol.asyncDispose]();
  const write = (await t.attach(server)).write(0, pattern(512, 2));
  await turns(20);
  for (const { resolve } of storage.waiting) resolve();
  assert.equal(await write, OK);
  assertBytes(storage.bytes.subarray(0, 512), pattern(512, 2));
  assert.deepEqual(t.errors, []);
});

test("the disk grows and tells the driver, and does not shrink", async () => {
  await using t = new Bench();
  const server = t.serve(await t.image());
  let notices = 0;
  const disk = await t.attach(server, { onConfigChange: () => void notices++ });
  Deno.truncateSync(t.path, 2 * SIZE + 100);
  assert.equal(await disk.write(SIZE / 512, pattern(512)), IOERR);
  await server.updateSize();
  await until(() => notices === 1);
  assert.deepEqual([server.size, (await disk.config()).getUint32(0, true)], [2 * SIZE, 2 * SIZE / 512]);
  assert.equal(await disk.write(SIZE / 512, pattern(512)), OK);

  Deno.truncateSync(t.path, 1000);
  await assert.rejects(server.updateSize(), /Cannot shrink the disk from 8388608 to 1000 bytes/);
  assert.deepEqual([server.size, (await disk.read(0, 1024)).status], [2 * SIZE, IOERR]);
  assert.match(t.errors.at(-1), /^A read of 1024 bytes at byte 0 failed: the image has shrunk$/);
});

test("a migration hands the image's lock over, a pause does not, and a guest that returns takes it back", async () => {
  await using t = new Bench();
  const source = await t.start(await t.image());
  const target = await t.start(await t.image({ incoming: true }));
  let arrived;
  target.write(0, pattern(512)).then((status) => arrived = { status });
  await source.pause();
  await until(() => t.errors.length > 0);
  assert.match(t.errors.splice(0).join(), /^The guest's requests are waiting for the disk: Cannot lock .*using it$/);
  assert.equal(arrived, undefined);

  await source.resume();
  await migrateAway(t, source);
  assert.equal((await until(() => arrived)).status, OK);
  await assert.rejects(DiskImage.open(t.path), Deno.errors.Busy);
  await migrateAway(t, target);
  await source.resume();
  assertBytes((await source.read(0, 512)).data, pattern(512));
  await assert.rejects(DiskImage.open(t.path), Deno.errors.Busy);
});

test("a storage is flushed before it is handed over, and is kept if that fails", async () => {
  for (const fails of [false, true]) {
    await using t = new Bench();
    const calls = [];
    const note = (name) => () => void calls.push(name);
    const storage = Object.assign(new RamDisk(SIZE), { activate: note("activate"), deactivate: note("deactivate") });
    storage.flush = fails ? () => Promise.reject(new Error("no")) : note("flush");
    await migrateAway(t, await t.start(storage));
    assert.deepEqual(calls, fails ? ["activate"] : ["activate", "flush", "deactivate"]);
    assert.deepEqual(t.errors, fails ? ["Cannot hand the disk over for a migration: no"] : []);
  }
});

for (const [name, stop] of [["migration", migrateAway], ["pause", (_, disk) => disk.pause()]]) {
  test(`the monitor learns that a ${name} has stopped the disk only once that is flushed`, async () => {
    await using t = new Bench();
    const storage = new WatchedDisk();
    const disk = await t.start(storage);
    assert.equal(await disk.write(0, pattern(512)), OK);
    storage.held.add("flush");
    let stopped = false;
    const stopping = stop(t, disk).then(() => stopped = true);
    await until(() => stopped || storage.waiting.length > 0);
    await turns(20);
    assert.equal(stopped, false);
    storage.waiting[0].resolve();
    await stopping;
    assert.equal(storage.news(), "write flush");
  });
}

test("a monitor that dies during a migration does not give the image away", async () => {
  await using t = new Bench();
  const disk = await t.start(await t.image());
  await startLogging(t, disk);
  disk.frontend[Symbol.dispose]();
  await assert.rejects(DiskImage.open(t.path).then((image) => t.use(image)), Deno.errors.Busy);
});

test("a server can be shut down while a stop waits for a storage that hangs", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const server = t.serve(storage);
  const disk = await t.attach(server);
  storage.held.add("flush");
  const refused = assert.rejects(disk.pause());
  await until(() => storage.waiting.length > 0);
  await server.shutdown();
  await refused;
});

test("a request says that it has failed until it has succeeded, in case a stop gives it back unfinished", async () => {
  await using t = new Bench();
  const storage = new WatchedDisk();
  const disk = await t.start(storage);
  storage.held.add("flush");
  const [header, status] = [disk.allocate(16), disk.allocate(1)];
  header.bytes.fill(0)[0] = FLUSH;
  status.bytes[0] = OK;
  disk.queues[0].add([header], [status], () => {});
  disk.queues[0].kick();
  await until(() => storage.waiting.length > 0);
  assert.equal(status.bytes[0], IOERR);
  storage.waiting[0].resolve();
  await until(() => status.bytes[0] === OK);
});
