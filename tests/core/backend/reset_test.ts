/** Resets and removals that a front end does not announce, and what becomes of the old driver's memory. */
import assert from "node:assert/strict";
import { eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import { SharedMemory, VIRTIO_F_IN_ORDER } from "../../../mod.ts";
import { BackEnd, echo, passive } from "../../support/back_end.ts";
import { cat, fdCount, mappingCount, pattern, test, turns, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { DATA, LAYOUTS, RAM_END, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const DISCARD_GRACE_MS = 500;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const addRegion = (rig, region) => rig.frontend.send(R.ADD_MEM_REG, cat(u64(0), R.regionBytes(region)), [region.fd]);

/** Fills the pages of ring 0 as a guest that has freed them might. The result checks that they are still so. */
function reusePages(rig) {
  const { descriptors, driver } = rig.ring.setup;
  const contents = rig.ram.read(descriptors, 0x10000).map((byte, i) => i < 0x8000 ? byte : 0xa5);
  // It still looks like a ring with a request on it, so that whoever reads it will write to it.
  contents.set(rig.ram.read(driver, 0x100), driver - descriptors);
  rig.ram.write(descriptors, contents);
  return () => assert.deepEqual(rig.ram.read(descriptors, 0x10000), contents);
}

/** Starts a ring with bare messages, on a front end that thinks it is running already. */
async function setUpAnew(rig, index, kick) {
  const { setup } = rig.rings[index] = new RawRing(rig.ram, "split", 8, index);
  const addresses = [setup.descriptors, setup.device, setup.driver].map((at) => rig.ram.regions[0].userAddress + at);
  await rig.frontend.send(R.SET_VRING_NUM, u32(index, 8));
  await rig.frontend.send(R.SET_VRING_BASE, u32(index, 0));
  await rig.frontend.send(R.SET_VRING_ADDR, cat(u32(index, 0), u64(...addresses, 0)));
  await rig.frontend.send(R.SET_VRING_KICK, u64(index), [kick.raw]);
  await rig.frontend.enableQueue(index, true);
}

for (const size of [0x2000, 0x1000, 0x3000]) {
  test(`a region of ${size} bytes replaces the one of 8192 at its address`, async () => {
    await using rig = await Rig.start({ device: { queues: [echo] } });
    await rig.addMemory(RAM_END, 0x2000);
    using other = new SharedMemory(size, RAM_END);
    other.bytes.set(pattern(8));
    await addRegion(rig, { ...other, fd: other.fd, userAddress: rig.ram.regions[1].userAddress });
    rig.submit(readable(RAM_END, 8), writable(RAM_END + 8, 8));
    await rig.ring.untilUsed(1);
    assert.deepEqual([other.bytes.slice(8, 16), rig.ram.read(RAM_END, 16)], [pattern(8), new Uint8Array(16)]);
  });
}

test("a new device on the same socket inherits nothing of the removed one", async () => {
  await using rig = await Rig.connect();
  const [fds, mappings] = [fdCount(), mappingCount()];
  await rig.addMemory(RAM_END, 0x1000);
  await rig.frontend.setLog(rig.ram.regions[1]);
  (await rig.frontend.getInflight(1, 8))[Symbol.dispose]();
  await rig.startQueue();
  await rig.frontend.setStatus(15);
  await rig.frontend.stopQueue(0);
  rig.backEnd.news();
  await rig.frontend.send(R.SET_OWNER, R.NOTHING);
  // The test has gained the second region, and the back end has lost the first.
  assert.deepEqual([fdCount(), mappingCount()], [fds + 1, mappings]);
  assert.deepEqual(
    [rig.backEnd.news(), await rig.frontend.getStatus(), rig.backEnd.connection.features],
    ["reset", 0, 0n],
  );

  await rig.frontend.setFeatures(rig.frontend.features);
  await addRegion(rig, rig.ram.regions[0]);
  await rig.startQueue();
  assert.equal(rig.take(readable(RAM_END, 1)), undefined);
  assert.match(rig.backEnd.messages[0], /0x400000 is not in shared memory/);
});

for (const disables of [true, false]) {
  test(`rings that are set up anew one by one ${disables ? "after being disabled" : "as they run"} are one reset`, async () => {
    await using rig = await Rig.start({ device: { queues: [echo, echo, echo] } });
    using kick = eventfd();
    for (let round = 0; round < 2; round++) {
      rig.backEnd.news();
      if (disables) { for (const index of [0, 1, 2]) await rig.frontend.enableQueue(index, false); }
      for (const index of [0, 1, 2]) await setUpAnew(rig, index, kick);
      assert.equal(
        rig.backEnd.news(),
        "stop, disable 0, disable 1, disable 2, reset, enable 0, enable 1, enable 2, ready",
      );
    }
    rig.rings[2].add(readable(DATA, 1));
    signal(kick.raw);
    assert.equal((await rig.rings[2].untilUsed(1)).length, 1);
  });
}

test("an inflight region may come after a reset that only disabled the rings", async () => {
  await using rig = await Rig.connect();
  using kick = eventfd(), inflight = await rig.frontend.getInflight(1, 8);
  await rig.startQueue();
  rig.take(writable(DATA, 1));
  await rig.frontend.enableQueue(0, false);
  await rig.frontend.setInflight(inflight);
  rig.backEnd.news();
  await setUpAnew(rig, 0, kick);
  assert.deepEqual([rig.queue.take(), rig.backEnd.news()], [undefined, "reset, enable 0, ready"]);
});

for (const layout of LAYOUTS) {
  const discarding = { queues: [{ ...passive, discardWhileDisabled: true }], features: VIRTIO_F_IN_ORDER };

  test(`a disabled ring is not touched without a kick (${layout})`, async () => {
    await using rig = await Rig.start({ layout, device: discarding });
    const late = rig.take(readable(DATA, 1));
    rig.submit(readable(DATA, 1));
    await rig.frontend.enableQueue(0, false);
    const expectUntouched = reusePages(rig);
    rig.queue.complete(late);
    rig.queue.wake();
    await rig.addMemory(RAM_END, 4096);
    await sleep(DISCARD_GRACE_MS + 100);
    expectUntouched();
  });

  test(`a kick has a disabled ring emptied once, and then it is left alone again (${layout})`, async () => {
    await using rig = await Rig.start({ layout, device: discarding });
    await rig.frontend.enableQueue(0, false);
    for (const count of [1, 2]) {
      rig.submit(readable(DATA, 1));
      await rig.ring.untilUsed(count);
    }
    await turns();
    rig.ring.add(readable(DATA, 1));
    const expectUntouched = reusePages(rig);
    await rig.addMemory(RAM_END, 4096);
    await turns();
    await rig.frontend.stopQueue(0);
    expectUntouched();
  });

  test(`disabling a ring waits for its request handler, which cannot write afterwards (${layout})`, async () => {
    const gate = Promise.withResolvers();
    let taken = false;
    const handler = (request) => (taken = true, gate.promise.then(() => request.writeUint8(7)));
    await using rig = await Rig.start({ layout, device: { queues: [handler] } });
    rig.submit(writable(DATA, 1));
    await until(() => taken);
    const disabled = rig.frontend.enableQueue(0, false).then(() => [...rig.ring.used]);
    await until(() => !rig.queue.enabled);
    await turns();
    gate.resolve();
    assert.deepEqual(await disabled, [{ id: 0, length: 1 }]);
  });

  test(`what is completed on a disabled ring goes out when it is enabled or stopped (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    const [first, second] = [1, 2].map(() => rig.take(readable(DATA, 1)));
    await rig.frontend.enableQueue(0, false);
    rig.queue.complete(first);
    await rig.frontend.enableQueue(0, true);
    await rig.ring.untilUsed(1);
    await rig.frontend.enableQueue(0, false);
    rig.queue.complete(second);
    await rig.frontend.stopQueue(0);
    assert.deepEqual(rig.ring.usedIds, [0, 1]);
  });
}

test("a ring that is set up anew stops the engines of the others", async () => {
  const stops = [];
  const engine = { features: featuresFor("split"), start: ({ index }) => ({ stop: () => (stops.push(index), 5) }) };
  await using rig = await Rig.start({ device: { queues: [engine, engine] } });
  stops.length = 0;
  await rig.frontend.send(R.SET_VRING_NUM, u32(0, 8));
  assert.deepEqual([stops, rig.backEnd.connection.queues.map(({ enabled }) => enabled)], [[0, 1], [false, false]]);
});

test("a front end that reconnects without negotiating again gets the acks that it asks for", async () => {
  await using backEnd = new BackEnd();
  using client = new R.RawClient(backEnd.path);
  assert.ok(await client.acked(R.SET_VRING_ENABLE, u32(0, 0)));
});
