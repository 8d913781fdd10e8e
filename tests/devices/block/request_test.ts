import assert from "node:assert/strict";
import { randomFillSync } from "node:crypto";
import { RamDisk } from "../../../devices/block/mod.ts";
import { blockRequest, readBlocks } from "../../support/block_requests.ts";
import { ENGINES } from "../../support/io_uring.ts";
import { assertBytes, cat, pattern, test, u32, u64, until } from "../../support/mod.ts";
import * as B from "./support.ts";

const { Bench, IOERR, MIB, OK, range, SIZE, UNSUPP } = B;

const STORAGES = [
  ["a RAM disk", () => new RamDisk(SIZE)],
  ...ENGINES.flatMap(([engine, skip]) => [
    [`an image with ${engine}`, (t) => t.image({ engine }), skip],
    [`an image with ${engine} and O_DIRECT`, (t) => t.image({ engine, direct: true }), skip],
  ]),
];

for (const [name, open, skip] of STORAGES) {
  const start = async (t) => {
    const storage = await open(t);
    return [await t.start(storage), () => storage.bytes ?? Deno.readFileSync(t.path)];
  };

  test(`${name} stores what one queue writes and another reads, however a request is cut`, async () => {
    await using t = new Bench();
    const [disk, contents] = await start(t);
    const data = randomFillSync(new Uint8Array(2 * MIB + 512));
    assert.deepEqual([await disk.write(7, data), await disk.flush()], [OK, OK]);
    assertBytes((await disk.read(7, data.length)).data, data);
    assertBytes(contents().subarray(7 * 512, 7 * 512 + data.length), data);

    const whole = cat(u32(B.OUT, 0), u64(1), pattern(1024));
    const [queue] = disk.queues;
    assertBytes(
      await queue.request([whole.subarray(0, 5), whole.subarray(5, 99), whole.subarray(99)], 1),
      Uint8Array.of(OK),
    );
    assertBytes(await queue.request([u32(B.IN, 0), u64(1)], [3, 700, 322]), cat(pattern(1024), [OK]));
    assert.deepEqual(t.errors, []);
  }, skip);

  test(`${name} discards and writes zeroes`, async () => {
    await using t = new Bench();
    const [disk, contents] = await start(t);
    const expected = new Uint8Array(SIZE).fill(1);
    await disk.write(0, expected);
    assert.equal(await disk.discard(range(8, 8), range(0, 0), range(64, 16)), OK);
    assert.deepEqual([await disk.zero(range(101, 3)), await disk.zero(range(2048, 4099, 1))], [OK, OK]);
    for (const [sector, count] of [[8, 8], [64, 16], [101, 3], [2048, 4099]]) {
      expected.fill(0, sector * 512, (sector + count) * 512);
    }
    assertBytes(contents(), expected);
  }, skip);

  test(`${name} refuses what lies outside it or is malformed, and changes nothing`, async () => {
    await using t = new Bench();
    const [disk, contents] = await start(t);
    const ones = new Uint8Array(1024).fill(1);
    await disk.write(0, ones);
    for (const sector of [SIZE / 512 - 1, 2n ** 32n, 2n ** 55n, 2n ** 64n - 1n]) {
      assert.deepEqual([await disk.write(sector, ones), (await disk.read(sector, 1024)).status], [IOERR, IOERR]);
      assert.equal(await disk.discard(range(0, 1), range(sector, 2)), IOERR);
      assert.equal(await disk.zero(range(sector, 2)), IOERR);
    }
    assert.equal(await disk.write(9, ones.subarray(0, 100)), IOERR);
    assert.deepEqual([await disk.discard(), await disk.discard(range(0, 1).subarray(1))], [IOERR, IOERR]);
    assert.equal(await disk.discard(...Array(33).fill(range(0, 1))), IOERR);
    assert.equal(await disk.zero(range(0, 1), range(1, 1)), IOERR);
    assert.deepEqual([await disk.discard(range(0, 1, 1)), await disk.zero(range(0, 1, 2))], [UNSUPP, UNSUPP]);
    const [queue] = disk.queues;
    assert.equal((await blockRequest(queue, 99, 0, [], 0)).status, UNSUPP);
    assertBytes(await queue.request([new Uint8Array(3)], 1), Uint8Array.of(IOERR));
    assertBytes(await queue.request([u32(B.OUT, 0), u64(9), ones]), new Uint8Array());
    assertBytes(contents(), new Uint8Array(SIZE).fill(1, 0, 1024));
    assert.equal(t.errors[0], `A write of 1024 bytes at byte ${SIZE - 512} failed: the disk has only ${SIZE} bytes`);
  }, skip);
}

test("the configuration space describes the disk, and the serial number is padded", async () => {
  await using t = new Bench();
  const topology = { physicalBlockSize: 16384, alignmentOffset: 4096, minIoSize: 65536, optimalIoSize: MIB };
  const storage = Object.assign(new RamDisk(SIZE + 512), { topology });
  const disk = await t.start(storage, { blockSize: 4096, queueCount: 3, serial: "abc" });
  const config = await disk.config();
  const at = (bits, offset) => config[`getUint${bits}`](offset, true);
  assert.deepEqual([at(32, 0), at(32, 20), at(16, 34), disk.frontend.queueCount], [SIZE / 512, 4096, 3, 3]);
  assert.deepEqual([at(8, 24), at(8, 25), at(16, 26), at(32, 28), at(32, 44)], [2, 1, 16, 256, 32]);
  assert.equal(
    new TextDecoder().decode((await blockRequest(disk.queues[0], B.GET_ID, 0, [], 20)).data),
    "abc".padEnd(20, "\0"),
  );
  assert.deepEqual([await disk.write(8, pattern(4096)), await disk.write(1, pattern(4096))], [OK, IOERR]);
});

test("a read-only disk says so, and refuses every kind of write", async () => {
  await using t = new Bench();
  const storage = new RamDisk(pattern(4096));
  const disk = await t.start(storage, { readOnly: true });
  assert.equal(disk.frontend.offeredFeatures & (B.F_RO | B.F_DISCARD | B.F_WRITE_ZEROES), B.F_RO);
  const statuses = [
    disk.write(0, new Uint8Array(512)),
    disk.discard(range(0, 1)),
    disk.zero(range(0, 1)),
    disk.flush(),
  ];
  assert.deepEqual(await Promise.all(statuses), [IOERR, IOERR, IOERR, OK]);
  assertBytes((await disk.read(0, 4096)).data, pattern(4096));
});

test("without discard, the guest cannot free an image's space", async () => {
  await using t = new Bench();
  const disk = await t.start(await t.image(), { discard: false });
  await disk.write(0, pattern(MIB));
  assert.equal(disk.frontend.offeredFeatures & B.F_DISCARD, 0n);
  assert.deepEqual([await disk.discard(range(0, 2048)), await disk.zero(range(0, 2048, 1))], [UNSUPP, OK]);
  assert.ok(Deno.statSync(t.path).blocks >= 2048);
});

test("a storage's error fails its request alone, and a slow request holds up no other", async () => {
  await using t = new Bench();
  const storage = new B.WatchedDisk();
  const disk = await t.start(storage);
  storage.held.add("write");
  const write = disk.write(1, pattern(512));
  await until(() => storage.waiting.length > 0);
  assert.equal((await readBlocks(disk.queues[0], 0, 512)).status, OK);
  storage.waiting[0].reject(new Error("bad sector"));
  assert.deepEqual([await write, await disk.flush()], [IOERR, OK]);
  assert.deepEqual(t.errors, ["A write of 512 bytes at byte 512 failed: bad sector"]);
});

test("a disk has 256 requests under way at most, and a second queue gets its share", async () => {
  await using t = new Bench();
  const storage = new B.WatchedDisk();
  const disk = await t.start(storage, {}, { queueSize: 2048 });
  storage.held.add("write").add("read");
  const requests = Array.from({ length: 600 }, (_, i) => disk.write(i, pattern(512)));
  await until(() => storage.waiting.length === 256);
  requests.push(disk.read(0, 512));
  for (let ended = 0; !storage.calls.includes("read"); ended++) {
    assert.ok(ended < 20);
    storage.waiting.shift().resolve();
    await until(() => storage.waiting.length >= 256);
    assert.equal(storage.waiting.length, 256);
  }
  storage.held.clear();
  for (const { resolve } of storage.waiting) resolve();
  await Promise.all(requests);
});

test("a wrong option is named", async () => {
  await using t = new Bench();
  const refuses = (options, message) => assert.throws(() => t.serve(new RamDisk(SIZE), options), message);
  refuses({ storage: "disk.img" }, /`storage` must be an object with `size`, `read` and `write`/);
  refuses({ storage: { read() {}, write() {} } }, /Cannot use a storage of size undefined/);
  refuses({ serial: "x".repeat(21) }, /`serial` must be up to 20/);
  refuses({ blockSize: 1000 }, /`blockSize` must be a power of two/);
  refuses({ queueCount: 257 }, /queueCount 257/);
  assert.throws(() => new RamDisk(1000), /multiple of 512/);
});
