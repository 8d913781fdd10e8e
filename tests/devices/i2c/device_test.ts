import assert from "node:assert/strict";
import { I2cBus, serveI2c } from "../../../devices/i2c/mod.ts";
import { GuestError } from "../../../mod.ts";
import { cat, runScript, tempDir, test, turns, u16, u32, until } from "../../support/mod.ts";
import { ERR, FAIL_NEXT, header, I2cGuest, M_RD, memoryChip } from "./support.ts";

/** The bus has `memory` at 0x50. `attach` adds a guest. */
function testI2c(name, fn) {
  test(name, async () => {
    await using stack = new AsyncDisposableStack();
    const dir = stack.use(tempDir());
    const [bus, memory, errors] = [new I2cBus(), memoryChip(), []];
    bus.attach(0x50, memory);
    async function attach(options) {
      const socketPath = dir.join(crypto.randomUUID());
      stack.use(serveI2c({ socketPath, bus, onError: (error) => errors.push(error) }));
      return stack.use(await I2cGuest.attach(socketPath, options));
    }
    await fn({ bus, memory, errors, attach, guest: await attach() });
    assert.deepEqual(errors, []);
  });
}

/** A chip at 0x10 whose reads wait for `open`. */
function attachSlowChip(bus) {
  const { promise, resolve } = Promise.withResolvers();
  const slow = { reads: 0, open: () => resolve([7]), read: () => (slow.reads++, promise) };
  bus.attach(0x10, slow);
  return slow;
}

testI2c("a guest writes a chip and reads it back", async ({ guest }) => {
  assert.equal(await guest.send(0x50, [4, 1, 2, 3]), "ok");
  assert.deepEqual(await guest.transfer([0x50, [5]], [0x50, 2]), ["ok", [2, 3]]);
  assert.equal((await guest.send(0x50, 65_535)).length, 65_535);
});

testI2c("a message without data finds a chip, without a call, while it is plugged in", async ({ guest, bus }) => {
  const probe = async () => [await guest.send(0x20, []), await guest.send(0x20, 0)];
  {
    using _ = bus.attach(0x20, { read: assert.fail, write: assert.fail });
    assert.deepEqual(await probe(), ["ok", []]);
  }
  assert.deepEqual(await probe(), ["failed", "failed"]);
});

testI2c("a chip's answer is padded or cut, and a chip can refuse", async ({ guest, bus }) => {
  bus.attach(1, { read: () => [1, 2] });
  bus.attach(2, { read: () => false, write: ([byte]) => Promise.resolve(byte === 1) });
  bus.attach(3, { write() {} });
  const results = [];
  for (const message of [[1, 1], [1, 3], [1, [0]], [2, 1], [2, [0]], [2, [1]], [3, 1]]) {
    results.push(await guest.send(...message));
  }
  assert.deepEqual(results, [[1], [1, 2, 0xff], "failed", "failed", "failed", "ok", "failed"]);
});

testI2c("a failure ends its group and spares the next", async ({ guest, memory }) => {
  const groups = [guest.transfer([0x50, [0, 1]], [0x51, [0]], [0x50, [1, 2]]), guest.transfer([0x50, [2, 3]])];
  assert.deepEqual(await Promise.all(groups), [["ok", "failed", "failed"], ["ok"]]);
  assert.deepEqual([...memory.cells.subarray(0, 3)], [1, 0, 3]);
});

testI2c("a chip's bug fails its message and is reported with its address", async ({ guest, bus, errors }) => {
  bus.attach(0x21, { write: () => Promise.reject(new Error("oops")), read: () => [256] });
  assert.deepEqual(await guest.transfer([0x50, [0]], [0x21, [0]]), ["ok", "failed"]);
  assert.match(errors.pop().message, /chip at 0x21 failed: oops/);
  assert.equal(await guest.send(0x21, 1), "failed");
  assert.match(errors.pop().message, /must be a Uint8Array, an array of bytes or false/);
});

test("a chip's bug is printed if there is no onError", async () => {
  using dir = tempDir();
  const output = await runScript(`
    import { I2cBus, serveI2c } from "~/devices/i2c/mod.ts";
    import { I2cGuest } from "~/tests/devices/i2c/support.ts";
    console.error = (error) => console.log(error.message);
    const [bus, socketPath] = [new I2cBus(), "${dir.join("s")}"];
    bus.attach(1, { read() { throw new Error("oops"); } });
    await using server = serveI2c({ socketPath, bus });
    await using guest = await I2cGuest.attach(socketPath);
    await guest.send(1, 1);`);
  assert.equal(output, "The I2C chip at 0x1 failed: oops");
});

testI2c("no other guest gets between the messages of a group", async ({ guest, attach, bus, memory }) => {
  const [other, slow] = [await attach(), attachSlowChip(bus)];
  memory.cells.set([10, 11]);
  const first = guest.send(0x50, [0], true);
  await turns();
  assert.equal(await other.send(0x50, [1]), "ok");
  const rest = guest.transfer([0x10, 1], [0x50, 1]);
  await until(() => slow.reads);
  const intruder = other.send(0x50, [1]);
  await turns();
  slow.open();
  assert.deepEqual([await first, await rest, await intruder], ["ok", [[7], [10]], "ok"]);
});

testI2c("a group that is longer than the ring is served in parts, and a failure carries over", async ({ attach }) => {
  const guest = await attach({ queueSize: 4 });
  const writes = Array(9).fill([0x50, [0]]);
  const start = performance.now();
  assert.deepEqual(await guest.transfer(...writes), Array(9).fill("ok"));
  assert.deepEqual(await guest.transfer([0x51, [0]], ...writes), Array(10).fill("failed"));
  assert.ok(performance.now() - start < 2000);
  assert.equal(await guest.send(0x50, [0]), "ok");
});

testI2c("a group whose end never comes does not hang the driver", async ({ guest }) => {
  assert.equal(await guest.send(0x50, [0], true), "ok");
});

testI2c("a pause waits for the transfer under way, and does not repeat it", async ({ guest, bus }) => {
  const slow = attachSlowChip(bus);
  const answer = guest.send(0x10, 1);
  await until(() => slow.reads);
  const paused = guest.driver.pause();
  await turns();
  slow.open();
  await paused;
  await guest.driver.resume();
  assert.deepEqual([await answer, slow.reads], [[7], 1]);
});

testI2c("a reboot forgets a failed group", async ({ guest }) => {
  guest.send(0x51, [0], true).catch(() => {});
  await turns();
  await guest.driver.reboot();
  assert.equal(await guest.send(0x50, [0]), "ok");
});

testI2c("the transfers of a guest that has gone are dropped", async ({ guest, attach, bus, memory }) => {
  const slow = attachSlowChip(bus);
  Promise.allSettled([guest.send(0x10, 1), guest.send(0x50, [0, 9])]);
  await until(() => slow.reads);
  await guest[Symbol.asyncDispose]();
  await turns(20);
  slow.open();
  assert.equal(await (await attach()).send(0x50, [1]), "ok");
  await turns();
  assert.equal(memory.cells[0], 0);
});

testI2c("a guest that has gone loses its place in the bus's queue", async ({ guest, attach, bus, memory }) => {
  const [leaver, stayer, slow] = [await attach(), await attach(), attachSlowChip(bus)];
  const first = guest.send(0x10, 1);
  await until(() => slow.reads);
  leaver.send(0x50, [0, 9]).catch(() => {});
  await turns(20);
  let waits = true;
  const last = stayer.send(0x50, [1, 8]).finally(() => waits = false);
  await leaver[Symbol.asyncDispose]();
  await turns(20);
  assert.ok(waits);
  slow.open();
  assert.deepEqual([await first, await last, ...memory.cells.subarray(0, 2)], [[7], "ok", 0, 8]);
});

testI2c("a malformed message fails with its group, and says why", async ({ guest, memory, errors }) => {
  for (
    const [bytes, room, pattern] of [
      [cat(u16(0x50f2, 0), u32(FAIL_NEXT)), 1, /0x50f2 does not hold a 7-bit address/],
      [header(0x50, FAIL_NEXT | 4), 1, /unknown flags/],
      [cat(header(0x50, FAIL_NEXT | M_RD), [1]), 2, /it is a read/],
      [cat(header(0x50, FAIL_NEXT), [0, 1]), 2, /it is a write/],
      [header(0x50, FAIL_NEXT | M_RD), 65_537, /65536 bytes/],
      [cat(header(0x50, FAIL_NEXT), [0, 1]), 0, /room for its status/],
      [u16(0xa0), 1, /its header/],
    ]
  ) {
    const answer = guest.driver.queues[0].request([bytes], room);
    if (bytes.length > 2) assert.equal(await guest.send(0x50, [0, 1]), "failed");
    assert.deepEqual([(await answer).length, (await answer).at(-1)], [room, room ? ERR : undefined]);
    assert.ok(errors[0] instanceof GuestError);
    assert.match(errors.pop().message, pattern);
  }
  assert.equal(memory.cells[0], 0);
});

testI2c("a driver without the mandatory feature is refused", async ({ attach, errors }) => {
  assert.equal(await (await attach({ features: 0n })).send(0x50, [0]), "failed");
  assert.match(errors.pop().message, /VIRTIO_I2C_F_ZERO_LENGTH_REQUEST/);
});

test("a bus names a wrong argument", () => {
  using dir = tempDir();
  const [bus, file] = [new I2cBus(), dir.join("file")];
  Deno.writeTextFileSync(file, "");
  bus.attach(0x50, memoryChip());
  assert.throws(() => bus.attach(0x50, memoryChip()), /0x50: the bus has a chip there already/);
  assert.throws(() => bus.attach(0xa0, memoryChip()), /address 160: it must be a whole number from 0 to 127/);
  assert.throws(() => bus.attach(1, () => [1]), /`chip` must be an object with/);
  assert.throws(() => bus.passThrough(file, [0x50]), /has a chip there already/);
  assert.throws(() => bus.passThrough(file, 1), /`addresses` must be an array/);
  assert.throws(() => bus.passThrough(file, [1]), /file: it is not an I2C adapter/);
  assert.throws(() => serveI2c({ socketPath: dir.join("s") }), /`bus` must be an I2cBus/);
});
