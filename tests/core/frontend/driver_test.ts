import assert from "node:assert/strict";
import { Allocator } from "../../../core/frontend/allocator.ts";
import { RingQueue } from "../../../core/frontend/driver_queue.ts";
import { Driver, Frontend, SharedMemory } from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { cat, fdCount, mappingCount, pattern, test, turns, u16, u32, until } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import { featuresFor } from "../../support/rig.ts";

const DIRECT = ~(1n << 28n);

for (const layout of LAYOUTS) {
  for (const indirect of [true, false]) {
    test(`more requests than fit wait their turn (${layout}, ${indirect ? "indirect" : "direct"})`, async () => {
      await using backEnd = new BackEnd();
      const features = featuresFor(layout) & (indirect ? ~0n : DIRECT);
      await using driver = await Driver.attach(backEnd.path, { features, queueSize: 8 });
      await Promise.all(Array.from({ length: 100 }, async (_, i) => {
        const parts = Array.from({ length: 1 + i % 4 }, (_, part) => pattern(i, part));
        assert.deepEqual(await driver.queues[0].request(parts, [1, 0, 500]), cat(...parts));
      }));
    });
  }
}

test("add() uses the caller's buffers, and says when the ring is full", async () => {
  await using backEnd = new BackEnd();
  await using driver = await Driver.attach(backEnd.path, { queueSize: 1 });
  const [[queue], input, output, lengths] = [driver.queues, driver.allocate(3), driver.allocate(3), []];
  input.bytes.set(pattern(3));
  const add = () => queue.add([input], [output], (length) => lengths.push(length));
  assert.deepEqual([add(), add()], [true, false]);
  queue.kick();
  await until(() => lengths.length > 0);
  assert.deepEqual([lengths, output.bytes.slice()], [[3], pattern(3)]);
});

test("a request that can never fit is rejected by itself, even behind others, and keeps no memory", async () => {
  await using backEnd = new BackEnd();
  await using driver = await Driver.attach(backEnd.path, { features: 0n, queueSize: 2, memorySize: 0x10000 });
  const [queue] = driver.queues;
  const others = [1, 2].map(() => queue.request([pattern(1)], 1));
  await assert.rejects(queue.request([]), /chain of 0 descriptors/);
  for (let i = 0; i < 20; i++) {
    await assert.rejects(queue.request([pattern(4096)], [1, 1]), /chain of 3 descriptors/);
    await assert.rejects(queue.request([pattern(4096)], 0x10000), /used up/);
  }
  assert.deepEqual(await Promise.all([...others, queue.request([pattern(4096)], 1)]), Array(3).fill(pattern(1)));
});

test("an onUsed that throws does not stall the queue", async () => {
  using memory = new SharedMemory(0x10000);
  const queue = new RingQueue(new Allocator(memory), 4, 0n);
  queue.add([{ address: 0, length: 1 }], [], () => assert.fail("boom"));
  const answer = queue.request([], 1);
  queue.parts.device.bytes.set(cat(u16(0, 2), u32(0, 0, 1, 1)));
  assert.throws(() => queue.processUsed(), /boom/);
  assert.equal((await Promise.race([answer, turns()]))?.length, 1);
});

test("a buffer that the back end never had fails the queue", async () => {
  using memory = new SharedMemory(0x10000);
  const queue = new RingQueue(new Allocator(memory), 4, 0n);
  const answer = queue.request([], 1);
  queue.parts.device.bytes.set(cat(u16(0, 1), u32(99, 0)));
  queue.processUsed();
  await assert.rejects(answer, /returned buffer 99/);
});

test("requests are rejected by a reboot, by a ring error and by the end of the connection", async () => {
  await using backEnd = new BackEnd({ queues: [passive] });
  await using driver = await Driver.attach(backEnd.path);
  const rejection = (reason) => assert.rejects(driver.queues[0].request([], 1), reason);
  await Promise.all([rejection(/rebooted/), driver.reboot()]);
  driver.queues[0].add([{ address: 2 ** 40, length: 1 }], [], assert.fail);
  await Promise.all([rejection(/malformed/), backEnd.connection.queues[0].take()]);
  await driver.reboot();
  await Promise.all([rejection(/closed/), backEnd.server.shutdown()]);
  await rejection(/closed/);
});

test("an attach that fails halfway rejects and leaks nothing", async () => {
  await using backEnd = new BackEnd();
  const before = [fdCount(), mappingCount()];
  for (const [options, reason] of [[{ queueCount: 2 }, /SET_VRING_NUM/], [{ queueSize: 3 }, /power of two/]]) {
    await assert.rejects(Driver.attach(backEnd.path, options), reason);
    await backEnd.disconnected();
  }
  assert.deepEqual([fdCount(), mappingCount()], before);
});

for (const packed of [false, true]) {
  test(`with IN_ORDER one used entry returns all earlier buffers (${packed ? "packed" : "split"})`, () => {
    using memory = new SharedMemory(0x10000);
    const queue = new RingQueue(new Allocator(memory), 4, 1n << 35n | (packed ? 1n << 34n : 0n));
    const lengths = [];
    const add = (length) => queue.add([], [{ address: 0x8000, length }], (used) => lengths.push(used));
    for (const length of [10, 20, 30]) add(length);
    if (packed) queue.parts.descriptors.bytes.set(cat(u32(7), u16(2), u16(0x8082)), 8);
    else queue.parts.device.bytes.set(cat(u16(0), u16(3), u32(2), u32(7)));
    queue.processUsed();
    assert.deepEqual(lengths, [10, 20, 7]);
    if (packed) return;
    // A split ring's descriptors must then be used in the order of the table.
    for (const length of [1, 2, 3]) add(length);
    assert.deepEqual(queue.parts.driver.bytes.slice(2, 12), cat(u16(6), u16(0), u16(1), u16(2), u16(3)));
  });
}

test("a back end that never finishes saving its state is given up on", async () => {
  await using backEnd = new BackEnd({ queues: [passive], saveState: () => new Promise(() => {}), loadState() {} });
  using frontend = await Frontend.connect(backEnd.path, { timeoutMs: 500 });
  await assert.rejects(frontend.saveState(), /SET_DEVICE_STATE_FD: there was no answer within 500 ms/);
});

test("a driver that accepts ACCESS_PLATFORM translates addresses to themselves", async () => {
  await using backEnd = new BackEnd({}, { enableFeatures: 1n << 33n });
  await using driver = await Driver.attach(backEnd.path, { features: 1n << 33n });
  assert.equal(driver.frontend.features >> 33n & 1n, 1n);
  assert.deepEqual(await driver.queues[0].request([pattern(9)], 9), pattern(9));
});
