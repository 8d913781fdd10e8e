import assert from "node:assert/strict";
import { Driver, GuestError, VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS } from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { cat, fdCount, mappingCount, pattern, test, turns, u32, u64 } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { DATA, LAYOUTS, Ram, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const WAYS = { "memory slots": {}, "whole tables": { protocolFeatures: ~VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS } };

/** The same memory under another identity, which the front end sends anew. */
const again = ({ guestAddress, userAddress, size, fd, offset }) => ({ guestAddress, userAddress, size, fd, offset });

for (const [way, frontend] of Object.entries(WAYS)) {
  for (const layout of LAYOUTS) {
    test(`requests keep flowing while memory is mapped anew by ${way} (${layout})`, async () => {
      await using backEnd = new BackEnd();
      await using driver = await Driver.attach(backEnd.path, { ...frontend, features: featuresFor(layout) });
      let running = true;
      const load = Promise.all(Array.from({ length: 8 }, async (_, seed) => {
        while (running) assert.deepEqual(await driver.queues[0].request([pattern(9, seed)], 9), pattern(9, seed));
      }));
      backEnd.news();
      for (let i = 0; i < 10; i++) await driver.frontend.setMemory([again(driver.memory)]);
      running = false;
      await load;
      assert.deepEqual([backEnd.news(), backEnd.errors], ["", []]);
    });
  }

  test(`a held request follows its memory, and fails safely while that is gone (${way})`, async () => {
    await using rig = await Rig.start({ frontend });
    await rig.addMemory(RAM_END, 4096);
    const { regions } = rig.ram;
    const chain = rig.take(writable(RAM_END - 2, 8));
    await rig.frontend.setMemory(regions.map(again));
    chain.write(pattern(4));
    const before = mappingCount();
    await rig.frontend.setMemory([regions[0]]);
    assert.equal(mappingCount(), before - 1);
    assert.throws(() => chain.writeUint8(1), GuestError);
    assert.throws(() => chain.receiveFrom(regions[0].fd), /its memory was removed/);
    await rig.frontend.setMemory(regions);
    chain.write(pattern(4, 4));
    assert.deepEqual([rig.finish(chain), rig.ram.read(RAM_END - 2, 8)], [8, pattern(8)]);
  });

  test(`a completion waits while its ring is out of memory (${way})`, async () => {
    await using rig = await Rig.start({ frontend });
    const chain = rig.take(readable(DATA, 1));
    await rig.frontend.setMemory([rig.ram.add(RAM_END, 4096)]);
    assert.deepEqual([rig.finish(chain), rig.take(readable(DATA, 2))], [undefined, undefined]);
    await rig.frontend.setMemory(rig.ram.regions);
    assert.deepEqual(await rig.ring.untilUsed(1), [{ id: 0, length: 0 }]);
    assert.deepEqual([rig.queue.take().readable, rig.backEnd.errors], [2, []]);
  });
}

test("regions may share a file, at offsets that suit no page size", async () => {
  await using rig = await Rig.start({ device: { queues: [echo] } });
  const file = rig.ram.add(2 ** 40, 0x30000);
  const part = (guestAddress, offset) => ({ ...again(file), guestAddress, offset, size: 100 });
  await rig.frontend.setMemory([rig.ram.regions[0], part(RAM_END, 0x21235), part(RAM_END + 100, 7)]);
  file.bytes.set(pattern(100), 0x21235);
  file.bytes.set(pattern(100, 100), 7);
  rig.submit(readable(RAM_END, 200), writable(DATA, 200));
  await rig.ring.untilUsed(1);
  assert.deepEqual(rig.ram.read(DATA, 200), pattern(200));
});

test("a descriptor cannot use the front end's address of a buffer", async () => {
  await using rig = await Rig.start();
  assert.equal(rig.take(readable(rig.ram.regions[0].userAddress + DATA, 1)), undefined);
  assert.match(rig.backEnd.messages[0], /not in shared memory/);
});

test("a table may have spare bytes, as User-mode Linux sends it", async () => {
  await using backEnd = new BackEnd();
  using client = R.RawClient.withAcks(backEnd.path), ram = new Ram();
  const payload = cat(u32(1, 0), R.regionBytes(ram.regions[0]), u64(-1, -1, -1, -1));
  assert.equal(payload.length, 72);
  assert.ok(await client.acked(R.SET_MEM_TABLE, payload, [ram.regions[0].fd]));
});

test("a removal ignores the offset and closes an fd, but needs the right user address", async () => {
  await using backEnd = new BackEnd();
  using client = R.RawClient.withAcks(backEnd.path), ram = new Ram();
  const [region] = ram.regions;
  const send = (request, changes) =>
    client.acked(request, cat(u64(-1), R.regionBytes({ ...again(region), ...changes })), [region.fd]);
  await client.barrier();
  const before = [fdCount(), mappingCount()];
  assert.ok(await send(R.ADD_MEM_REG) && await send(R.REM_MEM_REG, { offset: 12345 }));
  await turns(1);
  assert.deepEqual([fdCount(), mappingCount()], before);
  assert.ok(await send(R.ADD_MEM_REG));
  assert.equal(await send(R.REM_MEM_REG, { userAddress: 0 }), false);
});

test("all 509 slots can be used, and no more", async () => {
  await using rig = await Rig.start();
  const file = rig.ram.add(2 ** 40, 4096);
  file.bytes.set(pattern(509));
  const bytes = Array.from({ length: 509 }, (_, i) => ({
    ...again(file),
    guestAddress: RAM_END + i,
    offset: i,
    size: 1,
  }));
  await rig.frontend.setMemory([rig.ram.regions[0], ...bytes.slice(0, 508).reverse()]);
  assert.deepEqual(rig.take(readable(RAM_END, 508)).read(508), pattern(508));
  await assert.rejects(rig.frontend.send(R.ADD_MEM_REG, u64(0, 2 ** 41, 1, 0, 0), [file.fd]), /refused/);
  assert.match(rig.backEnd.messages[0], /over 509 memory regions/);
});

test("a region may be added and removed once for each pair of queues, as QEMU 7.2 does", async () => {
  await using rig = await Rig.start();
  const file = rig.ram.add(2 ** 32, 4096);
  file.bytes.set(pattern(8));
  const region = u64(0, file.guestAddress, file.size, file.userAddress, 0);
  const before = mappingCount();
  for (const _pair of [0, 1]) await rig.frontend.send(R.ADD_MEM_REG, region, [file.fd]);
  assert.deepEqual([rig.take(readable(2 ** 32, 8)).read(8), mappingCount()], [pattern(8), before + 1]);
  for (const _pair of [0, 1]) await rig.frontend.send(R.REM_MEM_REG, region);
  assert.deepEqual([mappingCount(), rig.backEnd.errors], [before, []]);
});
