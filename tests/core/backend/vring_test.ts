/** Starting, enabling and stopping a ring, in the orders and with the fds that real front ends use. */
import assert from "node:assert/strict";
import { drain, eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import { pipe } from "../../../ffi/libc/fd.ts";
import { BackEnd } from "../../support/back_end.ts";
import { fdCount, mappingCount, test, turns, u16, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { DATA, Ram, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const VERSION_1 = 1n << 32n;
const PROTOCOL_FEATURES = 1n << 30n;
const NO_FD = u64(0x100);

function fixture(device) {
  const stack = new AsyncDisposableStack();
  const ram = stack.use(new Ram());
  const backEnd = stack.use(new BackEnd(device));
  const client = stack.use(new R.RawClient(backEnd.path));
  const [kick, call] = [stack.use(eventfd()), stack.use(eventfd())];
  const ring = new RawRing(ram, "split");
  return {
    ...{ ram, backEnd, client, kick, call, ring },
    pipe: () => pipe().map((end) => stack.use(end)),
    add: () => ring.add(readable(DATA, 2), writable(DATA + 8, 2)),
    enable: (on = 1) => client.send(R.SET_VRING_ENABLE, u32(0, on)),
    /** Does not kick. Without PROTOCOL_FEATURES, this enables the ring too. */
    async start({ features = VERSION_1, base = 0 } = {}) {
      client.send(R.SET_FEATURES, u64(features));
      client.shareMemory(ram.regions);
      client.describeRing(ring, ram, base);
      client.send(R.SET_VRING_KICK, u64(0), [kick.raw]);
      await client.barrier();
    },
    [Symbol.asyncDispose]: () => stack.disposeAsync(),
  };
}

test("QEMU's order works: protocol features, the call fd and the enabling all come early", async () => {
  await using t = fixture();
  await t.client.ask(R.GET_PROTOCOL_FEATURES);
  t.client.send(R.SET_PROTOCOL_FEATURES, u64(1));
  t.client.send(R.SET_OWNER);
  t.client.send(R.SET_VRING_CALL, u64(0), [t.call.raw]);
  t.enable();
  await t.start({ features: VERSION_1 | PROTOCOL_FEATURES });
  // Multiqueue net says it all again for the next pair.
  t.client.send(R.SET_PROTOCOL_FEATURES, u64(1));
  t.client.send(R.SET_OWNER);
  t.client.send(R.SET_FEATURES, u64(VERSION_1 | PROTOCOL_FEATURES));
  await t.client.barrier();
  drain(t.call.raw);
  t.add();
  signal(t.kick.raw);
  await until(() => drain(t.call.raw));
  assert.deepEqual(t.ring.used, [{ id: 0, length: 2 }]);
  assert.equal(t.backEnd.news(), "connect, features, enable 0, ready");
});

test("features without bit 30 enable a ring, even after protocol features, and it starts with no kick", async () => {
  await using t = fixture();
  t.client.send(R.SET_PROTOCOL_FEATURES, u64(1));
  t.add();
  await t.start();
  assert.deepEqual(await t.ring.untilUsed(1), [{ id: 0, length: 2 }]);
});

test("a kick to a disabled ring has its effect once the ring is enabled", async () => {
  await using t = fixture();
  await t.start({ features: VERSION_1 | PROTOCOL_FEATURES });
  for (let count = 0; count < 2; count++) {
    t.add();
    signal(t.kick.raw);
    await turns();
    assert.equal(t.ring.used.length, count);
    t.enable();
    await t.ring.untilUsed(count + 1);
    t.enable(0);
    await t.client.barrier();
  }
});

test("after GET_VRING_BASE nothing is written or signalled, until the next start", async () => {
  await using t = fixture();
  assert.deepEqual(await t.client.ask(R.GET_VRING_BASE, u32(0, 0)), u32(0, 0));
  t.add();
  await t.start();
  await t.ring.untilUsed(1);
  assert.deepEqual(await t.client.ask(R.GET_VRING_BASE, u32(0, 0)), u32(0, 1));
  const before = t.ram.read(t.ring.setup.device, 128);
  t.add();
  signal(t.kick.raw);
  t.client.send(R.SET_VRING_CALL, u64(0), [t.call.raw]);
  assert.deepEqual(await t.client.ask(R.GET_VRING_BASE, u32(0, 0)), u32(0, 1));
  await turns();
  assert.deepEqual([t.ram.read(t.ring.setup.device, 128), drain(t.call.raw)], [before, false]);
  await t.start({ base: 1 });
  await t.ring.untilUsed(2);
  assert.deepEqual([t.ring.usedIds, drain(t.call.raw)], [[0, 2], true]);
});

test("a start takes the used index from guest memory, not from the base", async () => {
  await using t = fixture();
  for (let i = 0; i < 4; i++) t.add();
  t.ram.write(t.ring.setup.device + 2, u16(1));
  await t.start({ base: 3 });
  assert.deepEqual((await t.ring.untilUsed(2)).slice(1), [{ id: 6, length: 2 }]);
});

test("a ring runs without a call fd, and a new one is signalled once", async () => {
  await using t = fixture();
  t.client.send(R.SET_VRING_CALL, u64(0), [t.call.raw]);
  await t.start();
  t.client.send(R.SET_VRING_CALL, NO_FD);
  t.client.send(R.SET_VRING_ERR, NO_FD);
  await t.client.barrier();
  drain(t.call.raw);
  t.add();
  signal(t.kick.raw);
  await t.ring.untilUsed(1);
  assert.equal(drain(t.call.raw), false);
  t.client.send(R.SET_VRING_CALL, u64(0), [t.call.raw]);
  await t.client.barrier();
  const count = new Uint8Array(8);
  t.call.read(count);
  assert.deepEqual(count, u64(1));
});

test("a ring without a kick fd is polled", async () => {
  await using t = fixture();
  await t.start();
  t.client.send(R.SET_VRING_KICK, NO_FD);
  await t.client.barrier();
  await turns();
  t.add();
  assert.equal((await t.ring.untilUsed(1)).length, 1);
});

test("kick and call fds may be pipes, even full or closed ones", async () => {
  await using t = fixture();
  const [[kickReader, kickWriter], [callReader, callWriter]] = [t.pipe(), t.pipe()];
  await t.start();
  t.client.send(R.SET_VRING_KICK, u64(0), [kickReader.raw]);
  t.client.send(R.SET_VRING_CALL, u64(0), [callWriter.raw]);
  await t.client.barrier();
  assert.equal(callReader.read(new Uint8Array(64)), 8);
  const mishaps = [() => {}, () => callWriter.write(new Uint8Array(2 ** 21)), () => callReader.close()];
  for (const [done, mishap] of mishaps.entries()) {
    mishap();
    await turns();
    t.add();
    kickWriter.write(u64(1));
    await t.ring.untilUsed(done + 1);
  }
  await turns();
  assert.equal(kickReader.read(new Uint8Array(8)), undefined);
  kickWriter.close();
  await t.client.barrier();
  assert.deepEqual(t.backEnd.errors, []);
});

test("a repeated message releases the fd or mapping that it replaces", async () => {
  await using t = fixture();
  const { fd } = t.ram.regions[0];
  await t.start();
  const sendAll = async () => {
    for (const request of [R.SET_VRING_KICK, R.SET_VRING_CALL, R.SET_VRING_ERR]) {
      t.client.send(request, u64(0), [t.kick.raw]);
    }
    t.client.shareMemory(t.ram.regions);
    await t.client.ask(R.SET_LOG_BASE, u64(4096, 0), [fd]);
    await t.client.barrier();
    return [fdCount(), mappingCount()];
  };
  const counts = await sendAll();
  for (let i = 0; i < 3; i++) assert.deepEqual(await sendAll(), counts);
});

test("a ring that starts before its memory works once the memory comes", async () => {
  await using t = fixture();
  t.add();
  t.client.send(R.SET_FEATURES, u64(VERSION_1));
  t.client.describeRing(t.ring, t.ram);
  t.client.send(R.SET_VRING_KICK, u64(0), [t.kick.raw]);
  t.client.shareMemory(t.ram.regions);
  assert.equal((await t.ring.untilUsed(1)).length, 1);
});

test("features that were never offered are tolerated", async () => {
  await using t = fixture();
  t.add();
  await t.start({ features: VERSION_1 | 1n << 40n | 1n << 24n | 3n });
  await t.ring.untilUsed(1);
  assert.equal(t.backEnd.connection.features, VERSION_1);
});

test("with startsEnabled a ring runs without SET_VRING_ENABLE, as QEMU's crypto device needs, until told otherwise", async () => {
  await using rig = await Rig.connect({ device: { startsEnabled: true } });
  rig.frontend.enableQueue = () => Promise.resolve();
  await rig.startQueue();
  assert.ok(rig.queue.enabled);
  delete rig.frontend.enableQueue;
  await rig.frontend.enableQueue(0, false);
  assert.ok(!rig.queue.enabled);
});
