/** Requests that wait for outside events, as a GPIO's interrupts do, through pauses, snapshots and migrations. */
import assert from "node:assert/strict";
import * as V from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { ascii, cat, fromHex, test, u32, u64 } from "../../support/mod.ts";
import { DATA, LAYOUTS, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const STATELESS = { onReset: undefined };

/** Has the device take requests for lines 1 and 2, complete the second, and put the first back as its queue is disabled. */
async function withOneWaiting(layout, { device, inflight, ...options } = {}) {
  const held = [];
  const onQueueDisable = (queue) => held.splice(0).forEach((request) => queue.putBack(request));
  const rig = await Rig.connect({ layout, device: { onQueueDisable, ...device }, ...options });
  if (inflight) (await rig.frontend.getInflight(1, 8))[Symbol.dispose]();
  await rig.startQueue();
  rig.ram.write(DATA, Uint8Array.of(1, 2));
  const [first, second] = [0, 1].map((i) => rig.take(readable(DATA + i, 1), writable(DATA + 8 + i, 1)));
  assert.equal(first.readUint8(), 1);
  held.push(first);
  second.writeUint8(22);
  rig.finish(second);
  return Object.assign(rig, { held });
}

/** The waiting request comes again before a new one, and the driver gets each of the three once. */
function expectNothingLost(rig, queue = rig.queue) {
  rig.ring.add(writable(DATA + 16, 4));
  const [waiting, later] = [queue.take(), queue.take()];
  assert.deepEqual([waiting.readUint8(), waiting.writable, later.writable, queue.take()], [1, 1, 4, undefined]);
  waiting.writeUint8(11);
  for (const request of [waiting, later]) queue.complete(request);
  queue.flush();
  const used = rig.ring.used.toSorted((a, b) => a.id - b.id);
  assert.deepEqual(used, [{ id: 0, length: 1 }, { id: 2, length: 1 }, { id: 4, length: 0 }]);
  assert.deepEqual([rig.ram.read(DATA + 8, 2), rig.backEnd.errors], [Uint8Array.of(11, 22), []]);
}

for (const layout of LAYOUTS) {
  const VARIANTS = {
    "with both": { inflight: true, device: { features: V.VIRTIO_F_IN_ORDER } },
    "in any order": {},
    "with IN_ORDER": { device: { features: V.VIRTIO_F_IN_ORDER } },
    "with an inflight region": { inflight: true },
  };
  for (const [name, options] of Object.entries(VARIANTS)) {
    test(`a request that is put back after a later one is done outlasts two pauses, ${name} (${layout})`, async () => {
      await using rig = await withOneWaiting(layout, options);
      await rig.startQueue({ base: await rig.frontend.stopQueue(0) });
      rig.held.push(rig.queue.take());
      // Some front ends keep only 16 bits.
      await rig.startQueue({ base: await rig.frontend.stopQueue(0) & 0xffff });
      expectNothingLost(rig);
    });

    test(`it goes to another process with the device's state, ${name} (${layout})`, async () => {
      const device = { ...options.device, saveState: () => ascii("mine"), loadState: (state) => loaded.push(state) };
      const loaded = [];
      await using rig = await withOneWaiting(layout, { ...options, device });
      // A snapshot and a resume come first, as they do in cloud-hypervisor.
      await rig.startQueue({ base: await rig.frontend.stopQueue(0) });
      rig.held.push(rig.queue.take());
      await rig.frontend.setFeatures(featuresFor(layout) | V.VHOST_F_LOG_ALL);
      const base = await rig.frontend.stopQueue(0);
      const state = await rig.frontend.saveState();
      rig.frontend[Symbol.dispose]();
      await using target = new BackEnd({ ...device, queues: [passive] });
      using frontend = await V.Frontend.connect(target.path);
      await frontend.setFeatures(featuresFor(layout));
      await frontend.setMemory(rig.ram.regions);
      if (options.inflight) (await frontend.getInflight(1, 8))[Symbol.dispose]();
      await frontend.loadState(state);
      await frontend.startQueue(0, { ...rig.ring.setup, base });
      expectNothingLost(rig, target.connection.queues[0]);
      assert.deepEqual(loaded, [ascii("mine")]);
    });
  }

  test(`it is in the inflight record again after a pause, and goes on from there after a crash (${layout})`, async () => {
    await using rig = await withOneWaiting(layout, { inflight: true });
    const base = await rig.frontend.stopQueue(0);
    using inflight = await rig.frontend.getInflight(1, 8);
    await rig.startQueue({ base });
    rig.frontend[Symbol.dispose]();
    await rig.backEnd.disconnected();
    rig.frontend = await V.Frontend.connect(rig.backEnd.path);
    await rig.frontend.setFeatures(featuresFor(layout));
    await rig.frontend.setMemory(rig.ram.regions);
    await rig.frontend.setInflight(inflight);
    await rig.startQueue();
    // The next back end has only the record, so it is what must carry the request over this pause.
    await rig.startQueue({ base: await rig.frontend.stopQueue(0) });
    expectNothingLost(rig);
  });

  test(`a live migration that could carry it and does not is reported (${layout})`, async () => {
    await using rig = await withOneWaiting(layout, { device: STATELESS, features: V.VHOST_F_LOG_ALL });
    await rig.frontend.stopQueue(0);
    rig.frontend[Symbol.dispose]();
    await rig.backEnd.disconnected();
    assert.deepEqual(rig.backEnd.messages, ["Queue 0 lost 1 requests: the migration did not fetch the device's state"]);
  });

  test(`a reboot drops it (${layout})`, async () => {
    await using rig = await withOneWaiting(layout);
    await rig.frontend.stopQueue(0);
    rig.rings[0] = new RawRing(rig.ram, layout);
    await rig.startQueue();
    assert.equal(rig.queue.take(), undefined);
  });

  test(`a live migration that carries no state gives it back empty, and says so (${layout})`, async () => {
    await using rig = await withOneWaiting(layout, { features: V.VHOST_F_LOG_ALL });
    await rig.frontend.stopQueue(0);
    assert.deepEqual(rig.ring.used, [{ id: 2, length: 1 }, { id: 0, length: 0 }]);
    assert.match(rig.backEnd.messages[0], /completed 1 requests empty.*cannot carry them/);
  });

  test(`requests that are put back oldest first return to the ring (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    for (const request of [1, 2, 3].map((length) => rig.take(writable(DATA, length)))) rig.queue.putBack(request);
    assert.equal(await rig.frontend.stopQueue(0) & 0x7fff, 0);
  });
}

/** One request on queue 0 with id 0 in one slot: a readable byte at 0x100000 and a writable one at 0x100008. */
const STORED = fromHex(`76686f73746b69742e6b657074000000 01000000 01000000
  00 00 0000 0100 0200 01000000 00000000 00000000 0000100000000000 01000000 0800100000000000 01000000`);

test("kept requests are stored in the version 1 format, and bad ones are refused", async () => {
  await using rig = await withOneWaiting("split", { device: STATELESS });
  const base = await rig.frontend.stopQueue(0);
  assert.deepEqual(await rig.frontend.saveState(), STORED);
  const faults = [
    [STORED.with(16, 2), /version 2/],
    [STORED.slice(0, -1), /there are only 11/],
    [STORED.with(24, 1), /a queue that is not there/],
    [cat(STORED.slice(0, 20), u32(2 ** 31)), /the rings hold only/],
    [cat(STORED, u64(0)), /has no state, and got 8 bytes/],
  ];
  for (const [state, reason] of faults) {
    await assert.rejects(rig.frontend.loadState(state), /Cannot load/);
    assert.match(rig.backEnd.errors.pop().message, reason);
  }
  await rig.frontend.loadState(STORED);
  await rig.startQueue({ base });
  expectNothingLost(rig);
});

test("a device's own state may begin like kept requests", async () => {
  let loaded;
  await using backEnd = new BackEnd({ saveState: () => STORED, loadState: (state) => void (loaded = state) });
  using frontend = await V.Frontend.connect(backEnd.path);
  await frontend.loadState(await frontend.saveState());
  assert.deepEqual(loaded, STORED);
});

test("a device with no state transfers an empty one, and one that may have state offers none", async () => {
  {
    await using backEnd = new BackEnd(STATELESS);
    using frontend = await V.Frontend.connect(backEnd.path);
    assert.deepEqual(await frontend.saveState(), new Uint8Array());
    await frontend.loadState(new Uint8Array());
  }
  for (const name of ["onReset", "onConfigWrite", "beforeMessage", "afterMessage", "saveState", "loadState"]) {
    await using backEnd = new BackEnd({ ...STATELESS, [name]() {} });
    using frontend = await V.Frontend.connect(backEnd.path);
    assert.equal(frontend.offeredProtocolFeatures & V.VHOST_USER_PROTOCOL_F_DEVICE_STATE, 0n, name);
  }
});

test("a reboot drops it even if the packed ring stopped at its starting position", async () => {
  await using rig = await Rig.start({ layout: "packed" });
  for (let i = 0; i < 14; i++) rig.finish(rig.take(readable(DATA, 1)));
  const [waiting, later] = [1, 2].map(() => rig.take(writable(DATA, 1)));
  rig.finish(later);
  rig.queue.putBack(waiting);
  assert.equal(await rig.frontend.stopQueue(0), 0x0007_8000);
  rig.rings[0] = new RawRing(rig.ram, "packed");
  rig.backEnd.news();
  await rig.startQueue();
  assert.deepEqual([rig.queue.take(), rig.backEnd.news()], [undefined, "reset, enable 0, ready"]);
});

for (const layout of LAYOUTS) {
  test(`kept requests that do not match the ring stop it, and reach no device (${layout})`, async () => {
    await using rig = await withOneWaiting(layout);
    const base = await rig.frontend.stopQueue(0);
    rig.rings[0] = new RawRing(rig.ram, layout);
    await rig.startQueue({ base });
    assert.deepEqual(
      [rig.queue.take(), rig.backEnd.messages],
      [undefined, ["Queue 0 is stopped: its kept requests do not fit it"]],
    );
  });
}
