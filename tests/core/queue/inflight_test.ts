/** The literal records follow the structures of the vhost-user specification, "Inflight I/O tracking". */
import assert from "node:assert/strict";
import { resolveArea } from "../../../core/memory/address_space.ts";
import { GuestMemory } from "../../../core/memory/guest_memory.ts";
import { Region } from "../../../core/memory/region.ts";
import { DescriptorReader } from "../../../core/queue/descriptor_reader.ts";
import { Element } from "../../../core/queue/element.ts";
import { partSizes } from "../../../core/queue/layout.ts";
import { PackedRing } from "../../../core/queue/packed_ring.ts";
import { SplitRing } from "../../../core/queue/split_ring.ts";
import { SharedMemory } from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { cat, fromHex, test, u16, u32, u64, until } from "../../support/mod.ts";
import { GET_INFLIGHT_FD, RawClient, SET_INFLIGHT_FD, SET_VRING_NUM } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, Ram, RAM_END, RawRing, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

async function giveRecord(rig, bytes = new Uint8Array()) {
  const memory = rig.ram.add(2 ** 40, 4096);
  memory.bytes.set(bytes);
  const shape = { queueCount: rig.rings.length, queueSize: rig.ring.setup.size };
  await rig.frontend.setInflight({ fd: memory.fd, offset: 0, size: 4096, ...shape });
  return memory.bytes;
}

function takeAll({ queue }) {
  const chains = [];
  for (let chain; (chain = queue.take());) chains.push(chain);
  return chains;
}

/** Chains 0, 1 and 2 were taken, and 1 was used. */
const STORED = {
  split: `0000000000000000 0100 0400 0100 0100
    01 0000000000 0000 0000000000000000
    00 0000000000 0000 0100000000000000
    01 0000000000 0000 0200000000000000
    00 0000000000 0000 0000000000000000`,
  packed: `0000000000000000 0100 0400 0100 0100 0100 0100 01 01 00000000000000000000
    01 00 0100 0000 0100 0000000000000000 0000 8200 0a000000 0000100000000000
    00 00 0300 0100 0100 0100000000000000 0100 8200 0b000000 0000100000000000
    01 00 0300 0200 0100 0200000000000000 0200 8200 0c000000 0000100000000000
    00 00 0400 0000 0000 0000000000000000 0000 0000 00000000 0000000000000000`,
};

for (const layout of LAYOUTS) {
  test(`a record is written in the version 1 format (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, size: 4 });
    const record = await giveRecord(rig);
    await rig.startQueue();
    rig.finish([10, 11, 12].map((length) => rig.take(writable(DATA, length)))[1]);
    const expected = fromHex(STORED[layout]);
    assert.deepEqual(record.slice(0, expected.length), expected);
  });

  test(`a stored version 1 record is resumed, oldest request first, whatever the base (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, size: 4 });
    const { descriptors, device } = rig.ring.setup;
    for (const length of [10, 11, 12, 13]) rig.ring.add(writable(DATA, length));
    if (layout === "split") rig.ram.write(device, fromHex("0000 0100 01000000 00000000"));
    else rig.ram.write(descriptors + 8, fromHex("00000000 0100 8080"));
    await giveRecord(rig, fromHex(STORED[layout]));
    await rig.startQueue();
    const chains = takeAll(rig);
    assert.deepEqual(chains.map((chain) => chain.writable), [10, 12, 13]);
    for (const chain of chains.reverse()) rig.queue.putBack(chain);
    for (const chain of takeAll(rig)) rig.finish(chain);
    assert.deepEqual(rig.ring.usedIds, [1, 0, 2, 3]);
  });

  test(`a record of an unknown version keeps its queue stopped, also after a memory change (${layout})`, async () => {
    await using rig = await Rig.connect({ layout });
    await giveRecord(rig, cat(u64(0), u16(2, 8)));
    await rig.startQueue();
    await until(() => rig.faults.length > 0);
    assert.match(rig.backEnd.messages[0], /inflight record has version 2/);
    await rig.addMemory(RAM_END, 4096);
    assert.equal(rig.take(writable(DATA, 1)), undefined);
    assert.equal(rig.queue.enabled, false);
  });

  const NEW_DRIVERS = {
    "a reset": async ({ frontend }) => {
      const { features } = frontend;
      await frontend.reset();
      await frontend.setFeatures(features);
    },
    "a ring that is set up anew while it runs": async ({ frontend }) => {
      await frontend.send(SET_VRING_NUM, u32(0, 8));
      await frontend.stopQueue(0);
    },
  };
  for (const [name, replaceDriver] of Object.entries(NEW_DRIVERS)) {
    test(`the old driver's requests are not resumed after ${name} (${layout})`, async () => {
      await using rig = await Rig.connect({ layout, device: { queues: [passive], stopTimeoutMs: 1 } });
      await giveRecord(rig);
      await rig.startQueue();
      rig.finish([1, 2, 3].map((length) => rig.take(writable(DATA, length)))[1]);
      await replaceDriver(rig);
      rig.rings[0] = new RawRing(rig.ram, layout);
      await rig.startQueue();
      rig.ring.add(writable(DATA, 9));
      assert.deepEqual(takeAll(rig).map((chain) => chain.writable), [9]);
    });
  }

  test(`each request is used once, wherever a back end and then its successor crash (${layout})`, () => {
    using ram = new Ram(), memory = new GuestMemory(), record = new SharedMemory(4096);
    const description = { guestAddress: 0n, size: BigInt(RAM_END), userAddress: 0n, offset: 0n };
    memory.replace([new Region(description, ram.regions[0].fd)]);
    const packed = layout === "packed";
    let driver;

    /** Starts a back end, which puts one request back and then uses all that it has, out of order. */
    function work() {
      const reader = new DescriptorReader(memory);
      const options = { size: 8, base: packed ? 0x8000 : 0, eventIdx: false, reader, inflight: record.bytes };
      const ring = new (packed ? PackedRing : SplitRing)(options);
      const areas = Object.entries(partSizes(8, packed))
        .map(([part, size]) => [part, resolveArea(memory, driver.setup[part], size, 3)]);
      ring.attach(Object.fromEntries(areas));
      const held = [];
      for (let element; ring.take(element = new Element());) held.push(element);
      if (held.length === 0) return;
      ring.putBack(held.at(-1));
      assert.ok(ring.take(held.at(-1)));
      for (const element of held) element.usedLength = element.length;
      for (const batch of [held.slice(1, 3).reverse(), held.slice(3), held.slice(0, 1)]) {
        ring.publish(batch, batch.length);
      }
    }

    let states = 0;
    for (let first = 0, crashed = true; crashed; first++) {
      for (let second = 0; second < 12; second++, states++) {
        record.bytes.fill(0);
        driver = new RawRing(ram, layout);
        // One run ahead of the crash makes the second go over the end of the ring.
        driver.add(...Array(5).fill(writable(DATA, 1)));
        work();
        assert.equal(driver.used.length, 1);
        const expected = [2, 1, 3, 2].map((count, i) => ({
          id: driver.add(...Array(count).fill(writable(DATA, 10 + i))),
          length: count * (10 + i),
        }));
        crashed = crashAtStore(first, work);
        crashAtStore(second, work);
        work();
        const byId = (a, b) => a.id - b.id;
        assert.deepEqual(driver.used.slice(1).sort(byId), expected.sort(byId), `at stores ${first} and ${second}`);
      }
    }
    assert.ok(states > 100);
  });
}

/** Runs `work` up to just before one of its ordered stores, and says whether it got that far. */
function crashAtStore(count, work) {
  const { store } = Atomics;
  const crash = new Error("crash");
  Atomics.store = (...args) => {
    if (count-- === 0) throw crash;
    return store(...args);
  };
  try {
    work();
    return false;
  } catch (error) {
    if (error !== crash) throw error;
    return true;
  } finally {
    Atomics.store = store;
  }
}

test("a damaged packed record stops its queue", async () => {
  await using rig = await Rig.connect({ layout: "packed", size: 4 });
  await giveRecord(rig, fromHex(STORED.packed).fill(0x7f, 16, 20));
  await rig.startQueue();
  await until(() => rig.faults.length > 0);
  assert.match(rig.backEnd.messages[0], /inflight record is damaged/);
});

for (const padding of [[], [0xff, 0xff, 0xff, 0xff]]) {
  test(`a description of ${20 + padding.length} bytes is accepted, and answered with zeroed padding`, async () => {
    await using backEnd = new BackEnd();
    using client = RawClient.withAcks(backEnd.path);
    const describe = (size) => cat(u64(size, 0), u16(2, 128), Uint8Array.from(padding));
    client.send(GET_INFLIGHT_FD, describe(0));
    const { payload, fds } = await client.receive();
    // Each queue has a header and 128 entries of 16 bytes, rounded up to 64.
    assert.deepEqual(payload, cat(u64(2 * 2112, 0), u16(2, 128), u32(0)));
    assert.ok(await client.acked(SET_INFLIGHT_FD, describe(2 * 2112), [fds[0].raw]));
  });
}

test("inflight memory cannot be replaced under a started queue", async () => {
  await using rig = await Rig.start();
  await assert.rejects(rig.frontend.getInflight(1, 8), /refused/);
  await assert.rejects(giveRecord(rig), /refused/);
  assert.equal(rig.finish(rig.take(writable(DATA, 1))), 0);
});
