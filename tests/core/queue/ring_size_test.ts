import assert from "node:assert/strict";
import { Driver, Frontend, SharedMemory, VHOST_F_LOG_ALL, VIRTIO_F_IN_ORDER } from "../../../mod.ts";
import { BackEnd, echo, passive } from "../../support/back_end.ts";
import { pattern, test, turns, u16, until } from "../../support/mod.ts";
import { DATA, LAYOUTS, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const LARGEST = 32768;
const NO_ACKS = { protocolFeatures: 0n };

const IMPOSSIBLE = [
  [0, {}, /size 0 is not from 1 to 32768/],
  [65536, {}, /size 65536 is not from 1 to 32768/],
  [2048, { maxQueueSize: 1024 }, /size 2048 is not from 1 to 1024/],
  [6, {}, /not a power of two/, "split"],
];

/** A ring of the largest size in memory of its own. */
async function startLargest(rig, layout, changes = {}) {
  const start = 2 ** 24;
  if (rig.ram.regions.length === 1) await rig.addMemory(start, 2 ** 21);
  const ring = rig.rings[0] = new RawRing(rig.ram, layout, LARGEST);
  Object.assign(ring.setup, { descriptors: start, driver: start + 2 ** 19, device: start + 2 ** 20 });
  await rig.startQueue(changes);
}

async function reconnect(rig, layout) {
  rig.frontend[Symbol.dispose]();
  await rig.backEnd.disconnected();
  rig.frontend = await Frontend.connect(rig.backEnd.path);
  await rig.frontend.setFeatures(featuresFor(layout));
  await rig.frontend.setMemory(rig.ram.regions);
}

for (const layout of LAYOUTS) {
  test(`a ring of 32,768 entries works by default, for more than a lap (${layout})`, async () => {
    await using backEnd = new BackEnd({ features: VIRTIO_F_IN_ORDER });
    await using driver = await Driver.attach(backEnd.path, { features: featuresFor(layout), queueSize: LARGEST });
    const [queue] = driver.queues;
    const buffer = driver.allocate(4);
    let used = 0;
    for (const total of [LARGEST, LARGEST + 100]) {
      for (let i = used; i < total; i++) assert.ok(queue.add([buffer], [], () => used++));
      queue.kick();
      await until(() => used === total);
    }
    assert.deepEqual(await queue.request([pattern(9)], 9), pattern(9));
  });

  for (const [size, device, reason, only = layout] of IMPOSSIBLE) {
    if (only !== layout) continue;
    test(`size ${size} is refused when it is set, and the connection lives (${layout})`, async () => {
      await using rig = await Rig.connect({ layout, device });
      await assert.rejects(rig.frontend.send(8, Uint8Array.of(0, 0, 0, 0, ...u16(size, size >> 16))), /refused/);
      assert.match(rig.backEnd.messages[0], reason);
      await rig.startQueue();
      assert.equal(rig.finish(rig.take(readable(DATA, 1))), 0);
    });

    if (size === 0 || size > 2048) continue;
    test(`with no way to refuse size ${size}, only that queue stays stopped (${layout})`, async () => {
      await using rig = await Rig.connect({ layout, frontend: NO_ACKS, device: { ...device, queues: [echo, echo] } });
      await rig.startQueue({ size });
      await rig.startQueue({}, 1);
      await until(() => rig.faults.length > 0);
      assert.deepEqual([rig.faults, rig.backEnd.connection.queues.map(({ enabled }) => enabled)], [[0], [false, true]]);
      assert.match(rig.backEnd.messages[1], reason);
    });
  }

  test(`an async handler has 1,024 requests at once, and gets the rest as it finishes (${layout})`, async () => {
    const gates = [];
    const device = { queues: [() => new Promise((resolve) => gates.push(resolve))], features: VIRTIO_F_IN_ORDER };
    await using rig = await Rig.connect({ layout, device });
    await startLargest(rig, layout);
    for (let i = 0; i < 1100; i++) rig.submit(readable(DATA, 1));
    await until(() => gates.length === 1024);
    await turns();
    assert.equal(gates.length, 1024);
    // The first is held back, so nothing can be published.
    for (const open of gates.slice(1)) open();
    await until(() => gates.length === 1100);
    for (const open of gates) open();
    await rig.ring.untilUsed(1100);
  });

  test(`one request on the largest ring dirties a few pages, not the ring (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, features: VHOST_F_LOG_ALL });
    using log = new SharedMemory(4096);
    await rig.frontend.setLog(log);
    await startLargest(rig, layout);
    const dirtyPages = () => {
      const pages = [...Array(8 * log.size).keys()].filter((page) => log.bytes[page >> 3] >> (page & 7) & 1);
      log.bytes.fill(0);
      return pages.map((page) => 4096 * page);
    };
    const { descriptors, device } = rig.ring.setup;
    for (let i = 0; i < 600; i++) rig.finish(rig.take(readable(DATA, 1)));
    dirtyPages();
    rig.finish(rig.take(readable(DATA, 1)));
    assert.deepEqual(dirtyPages(), layout === "split" ? [device, device + 4096] : [descriptors + 8192, device]);
  });

  test(`rings of different sizes share an inflight region that is made for the first (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, device: { queues: [passive, passive, passive] } });
    using inflight = await rig.frontend.getInflight(3, 8);
    const sizes = [8, 64, 4];
    for (const [index, size] of sizes.entries()) {
      const ring = rig.rings[index] = new RawRing(rig.ram, layout, size, index);
      await rig.startQueue({}, index);
      const queue = rig.backEnd.connection.queues[index];
      const requests = Array.from({ length: size }, (_, i) => (ring.add(writable(DATA, 1 + i)), queue.take()));
      for (const request of requests.slice(1, -1)) queue.complete(request);
      queue.flush();
    }
    await reconnect(rig, layout);
    await rig.frontend.setInflight(inflight);
    for (const [index, size] of sizes.entries()) {
      await rig.startQueue({}, index);
      const queue = rig.backEnd.connection.queues[index];
      assert.deepEqual([queue.take().writable, queue.take().writable, queue.take()], [1, size, undefined]);
    }
  });
}

test("the largest packed ring resumes after a crash at its very last position", async () => {
  await using rig = await Rig.connect({ layout: "packed", device: { features: VIRTIO_F_IN_ORDER } });
  await startLargest(rig, "packed", { base: 0x7ffe });
  const flagsAt = (slot) => rig.ring.setup.descriptors + 16 * slot;
  const offer = (slot, length) =>
    rig.ram.write(flagsAt(slot), rig.ring.encode({ address: DATA, length, flags: 0x8002 }));
  offer(0x7ffe, 1);
  rig.queue.complete(rig.queue.take());
  rig.queue.flush();
  offer(0x7fff, 2);
  await reconnect(rig, "packed");
  await rig.startQueue({ base: 0x7ffe });
  assert.equal(rig.queue.take().writable, 2);
});

test("a queue takes no more while its requests have 2^22 pieces of memory", async () => {
  await using rig = await Rig.connect();
  await startLargest(rig, "split");
  const table = rig.ring.table(DATA, Array(1024).fill(readable(0, 1)));
  const held = Array.from({ length: 4097 }, () => rig.take(table));
  assert.deepEqual([held.at(-2)?.readable, held.at(-1)], [1024, undefined]);
  rig.finish(held[0]);
  assert.equal(rig.queue.take().readable, 1024);
});

test("size 0 marks a ring that the driver does not use, if the front end asks for no ack", async () => {
  await using rig = await Rig.connect({ frontend: NO_ACKS });
  await rig.startQueue({ size: 0 });
  assert.deepEqual([rig.queue.enabled, rig.faults, rig.backEnd.errors], [false, [], []]);
});
