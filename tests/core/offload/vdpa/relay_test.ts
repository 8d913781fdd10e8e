import assert from "node:assert/strict";
import { REQUESTS } from "../../../../core/protocol/requests.ts";
import { seeded, test, turns, u64, until } from "../../../support/mod.ts";
import { MEMORY_SIZE, vdpaRig } from "./fake_vdpa.ts";

const page = (number) => ({ address: 0x100000 + 4096 * number, length: 4096 });

async function relayRig(traits = {}, driverOptions = {}) {
  const rig = await vdpaRig(traits, { features: 0n, ...driverOptions });
  await rig.startLogging();
  await until(() => rig.vdpa.running);
  return rig;
}

test("all room of a request is logged, whatever length the device reports and whatever the guest rewrites", async () => {
  await using rig = await relayRig();
  const request = rig.add([page(0)], [page(2), { address: page(4).address - 1, length: 2 }]);
  const chain = await rig.vdpa.take();
  assert.deepEqual(chain.spans.map(({ length }) => length), [4096, 4096, 2]);
  rig.driver.queues[0].parts.descriptors.bytes.fill(0);
  rig.vdpa.use(chain, 1);
  await until(() => request.length === 1);
  assert.deepEqual([0, 1, 2, 3, 4, 5].filter((i) => rig.isLogged(page(i).address)), [2, 3, 4]);
  assert.ok(rig.isLogged(rig.driver.queues[0].parts.device.address));
});

test("the shadow rings are gone before the device gets the guest's own again", async () => {
  await using rig = await relayRig({ canResume: true });
  assert.deepEqual([...rig.vdpa.mappings.keys()], [0, MEMORY_SIZE]);
  await rig.driver.frontend.setFeatures(1n << 32n);
  await until(() => rig.vdpa.running);
  assert.deepEqual([...rig.vdpa.mappings.keys()], [0]);
});

test("at a stop, unfinished requests are logged, and go back on the ring or complete empty", async () => {
  await using rig = await relayRig({ deviceId: 1, queueCount: 2 });
  const requests = [0, 1, 2, 3].map((i) => rig.add([], [page(i)]));
  await rig.vdpa.take();
  rig.vdpa.use(await rig.vdpa.take(), 9);
  await rig.driver.pause();
  assert.deepEqual(requests.map(({ length }) => length), [0, 9, undefined, undefined]);
  assert.ok([0, 1, 2, 3].every((i) => rig.isLogged(page(i).address)));
  await rig.driver.resume();
  assert.deepEqual([(await rig.vdpa.take()).spans, (await rig.vdpa.take()).spans], [[page(2)], [page(3)]]);
});

test("a disk's request that cannot start again fails, and does not pass for done", async () => {
  await using rig = await relayRig({ canSuspend: false });
  const [lost, done] = [0, 1].map((i) => rig.add([page(0)], [page(1 + i), page(3 + i)]));
  await rig.vdpa.take();
  rig.vdpa.use(await rig.vdpa.take(), 1);
  await rig.driver.pause();
  await until(() => lost.length !== undefined && done.length === 1);
  const status = (i) => rig.driver.memory.bytes[page(3 + i).address + 4095];
  assert.deepEqual([status(0), status(1)], [1, 0]);
  assert.ok(rig.isLogged(page(3).address));
});

test("requests wait for room in the shadow ring", async () => {
  await using rig = await relayRig({}, { features: 1n << 28n | 1n << 29n, queueSize: 4 });
  const requests = [0, 1, 2, 3].map((i) => rig.add([page(i)], [page(4), page(5)]));
  for (const [i, request] of requests.entries()) {
    const chain = await rig.vdpa.take();
    assert.deepEqual(chain.spans, [page(i), page(4), page(5)]);
    rig.vdpa.use(chain, i);
    await until(() => request.length === i);
  }
});

for (
  const [name, span, message] of [
    ["a buffer among the shadow rings", { address: MEMORY_SIZE, length: 16 }, /0x400000 is not in shared memory/],
    ["a buffer that runs into them", { address: MEMORY_SIZE - 1, length: 2 }, /0x400000 is not in shared memory/],
    ["an empty chain", { address: 0, length: 0 }, /chain 1 is in 0 pieces/],
  ]
) {
  test(`${name} stops the queue and never reaches the device`, async () => {
    await using rig = await relayRig();
    rig.add([], [page(0)]);
    rig.add([], [span]);
    await until(() => rig.errors.length > 0);
    assert.match(rig.errors.join(), message);
    assert.equal(rig.vdpa.at(rig.vdpa.rings[0].driver, 4).getUint16(2, true), 1);
    assert.equal(await rig.driver.frontend.stopQueue(0), 0);
  });
}

test("a device that returns a buffer that it does not have stops the queue", async () => {
  await using rig = await relayRig();
  rig.vdpa.use({ id: 77 }, 0);
  await until(() => rig.errors.length > 0);
  await rig.driver.pause();
  assert.deepEqual(rig.errors, ["Queue 0 is stopped: the device returned buffer 77, which it did not have"]);
});

test("rings of random descriptors give the device only the guest's memory", async () => {
  await using rig = await relayRig({}, { queueSize: 8 });
  const random = seeded(1);
  let relayed = 0;
  for (let round = 0; round < 60; round++) {
    const { parts, notify } = rig.driver.queues[0];
    for (let i = 0; i < 8; i++) {
      const flags = [0, 2, 2, 1, 3, 4][random(6)];
      const rest = BigInt(16 * random(64)) | BigInt(flags) << 32n | BigInt(random(9)) << 48n;
      parts.descriptors.bytes.set(u64(MEMORY_SIZE - 4000 + random(4200), rest), 16 * i);
      parts.driver.bytes[4 + 2 * i] = random(9);
    }
    parts.driver.bytes[2] = random(12);
    notify();
    await turns(2);
    while (rig.vdpa.at(rig.vdpa.rings[0].driver, 4).getUint16(2, true) !== rig.vdpa.rings[0].base) {
      const { spans } = await rig.vdpa.take();
      assert.ok(spans.every(({ address, length }) => address + length <= MEMORY_SIZE));
      relayed++;
    }
    await rig.driver.reboot();
    await rig.startLogging();
    await until(() => rig.vdpa.running);
  }
  assert.ok(relayed > 10 && rig.errors.length > 10);
  assert.deepEqual(rig.errors.filter((message) => !message.startsWith("Queue 0 is stopped: ")), []);
});

test("a ring with no kick fd is relayed, and polled", async () => {
  await using rig = await vdpaRig();
  await rig.driver.frontend.send(REQUESTS.SET_VRING_KICK.code, u64(0x100));
  await until(() => rig.vdpa.running);
  const request = rig.add([], [page(0)]);
  rig.vdpa.use(await rig.vdpa.take(), 5);
  await until(() => request.length === 5);
  assert.equal(rig.vdpa.rings[0].descriptors, MEMORY_SIZE);
});
