/** `peek` and `consume`. */
import assert from "node:assert/strict";
import { VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_EVENT_IDX } from "../../../mod.ts";
import { cat, pattern, test, turns, u16, until } from "../../support/mod.ts";
import { DATA, LAYOUTS, RAM_END, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const GIB = 2 ** 30;

/** The bytes of each buffer, through its view. */
function contents(buffers) {
  return Array.from({ length: buffers.count }, (_, i) => {
    const { buffer, byteOffset, byteLength } = buffers.view(i);
    assert.ok(buffers.offsets[i] >= 0 && buffers.offsets[i] + buffers.lengths[i] <= byteLength);
    return new Uint8Array(buffer, byteOffset + buffers.offsets[i], buffers.lengths[i]).slice();
  });
}

/** Adds a readable buffer of 40 bytes at each address, and returns their bytes. */
function fill(rig, addresses, base = 0) {
  return addresses.map((address, i) => {
    rig.ram.write(address, pattern(40, i));
    rig.ring.add(readable(base + address, 40));
    return pattern(40, i);
  });
}

const spaced = (count) => Array.from({ length: count }, (_, i) => DATA + 0x100 * i);

for (const layout of LAYOUTS) {
  test(`peek takes nothing, and consume returns the first buffers at once (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    const { queue, ring } = rig;
    const bytes = fill(rig, spaced(5));
    assert.deepEqual(contents(queue.peek(2, false)), bytes.slice(0, 2));
    assert.deepEqual([contents(queue.peek(64, false)), ring.used], [bytes, []]);
    queue.consume(2);
    assert.deepEqual(ring.used, [{ id: 0, length: 0 }, { id: 1, length: 0 }]);
    const chain = queue.take();
    assert.deepEqual([chain.read(40), queue.peek(64, false).count], [bytes[2], 0]);
    queue.complete(chain);
    assert.deepEqual(contents(queue.peek(64, false)), bytes.slice(3));
    queue.consume(2);
    assert.deepEqual([ring.usedIds, queue.take()], [[0, 1, 2, 3, 4], undefined]);
  });

  test(`written buffers go back with the lengths that the device sets (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    for (const address of spaced(3)) rig.ring.add(writable(address, 100));
    assert.equal(rig.queue.peek(8, false).count, 0);
    rig.queue.peek(8, true).lengths.set([7, 0]);
    rig.queue.consume(3);
    assert.deepEqual(rig.ring.used.map(({ length }) => length), [7, 0, 100]);
  });

  test(`peek shows at most 64 buffers (${layout})`, async () => {
    await using rig = await Rig.start({ layout, size: 128 });
    fill(rig, spaced(100));
    assert.equal(rig.queue.peek(1000, false).count, 64);
  });

  test(`peek stops without a fault at whatever is not one piece of memory (${layout})`, async () => {
    await using rig = await Rig.connect({ layout });
    await rig.addMemory(RAM_END, 0x1000);
    for (
      const chainOf of [
        () => [readable(DATA, 1), readable(DATA, 1)],
        () => [rig.ring.table(0x200000, [readable(DATA, 1)])],
        ...[
          writable(DATA, 1),
          readable(DATA, 0),
          readable(RAM_END - 1, 2),
          readable(RAM_END + 0xfff, 2),
          readable(DATA, 2 ** 31 - 1),
          readable(DATA, 2 ** 32 - 1),
          readable(2 ** 32 - 1, 2),
          readable(2 ** 32 + DATA, 1),
          readable(2n ** 63n + BigInt(DATA), 1),
        ].map((descriptor) => () => [descriptor]),
      ]
    ) {
      rig.rings[0] = new RawRing(rig.ram, layout);
      await rig.startQueue();
      for (const chain of [[readable(DATA, 1)], chainOf(), [readable(DATA, 1)]]) rig.ring.add(...chain);
      assert.equal(rig.queue.peek(8, false).count, 1, Deno.inspect(chainOf()));
      await rig.frontend.stopQueue(0);
    }
    assert.deepEqual(rig.backEnd.errors, []);
  });

  test(`one peek spans slices, blocks of 4 GiB and regions (${layout})`, async () => {
    await using rig = await Rig.start({ layout, size: 16 });
    const start = 3 * GIB + 0x1000;
    await rig.addMemory(start, 6 * GIB);
    await rig.addMemory(2 ** 52, 0x1000);
    const inSlices = [0, GIB / 2 - 20, GIB - 20, GIB + 100, 2 * GIB - 20, 4 * GIB - 20, 6 * GIB - 40, 100];
    const bytes = fill(rig, [...inSlices.map((at) => start + at), 4 * GIB - 40, 4 * GIB, DATA, 2 ** 52 + 0xfd8]);
    const buffers = rig.queue.peek(64, false);
    buffers.prefetch(12);
    assert.deepEqual(contents(buffers), bytes);
    bytes.forEach((expected, i) => {
      const copy = new Uint8Array(40);
      buffers.readInto(i, 3, copy, 3, 37);
      assert.deepEqual(copy.subarray(3), expected.subarray(3));
    });
    rig.queue.consume(bytes.length);
    const [across] = fill(rig, [8 * GIB - 20]);
    assert.deepEqual([rig.queue.peek(64, false).count, rig.queue.take().read(40)], [0, across]);
  });

  test(`a ring may be consumed for many laps (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, size: layout === "packed" ? 7 : 8 });
    const first = layout === "packed" ? 0 : 65520;
    if (first) rig.ring.skipTo(first);
    await rig.startQueue({ base: first || undefined });
    for (let round = 1; round <= 12; round++) {
      const bytes = fill(rig, spaced(5));
      const seen = [];
      for (let buffers; (buffers = rig.queue.peek(3, false)).count > 0; rig.queue.consume(buffers.count)) {
        seen.push(...contents(buffers));
      }
      assert.deepEqual([seen, rig.ring.used.length], [bytes, first + 5 * round]);
    }
    assert.equal(await rig.frontend.stopQueue(0), first ? 44 : 0x80048004);
  });

  test(`peek finds nothing while writes are logged, an inflight record is kept, or the queue is off (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    const { frontend, queue } = rig;
    fill(rig, [DATA]);
    const counts = [];
    for (
      const step of [
        () => frontend.setFeatures(featuresFor(layout) | VHOST_F_LOG_ALL),
        () => frontend.setFeatures(featuresFor(layout)),
        () => frontend.enableQueue(0, false),
        () => frontend.stopQueue(0),
        async () => {
          using inflight = await frontend.getInflight(1, 8);
          await frontend.setInflight(inflight);
          await rig.startQueue();
        },
      ]
    ) {
      await step();
      counts.push(queue.peek(8, false).count);
    }
    assert.deepEqual([counts, queue.take().readable], [[0, 1, 0, 0, 0], 40]);
  });

  test(`behind an IOMMU, peek shows only what is translated for its access, and asks for nothing (${layout})`, async () => {
    const IO = 2 ** 44;
    const rig = await Rig.connect({
      layout,
      features: VIRTIO_F_ACCESS_PLATFORM,
      socket: { enableFeatures: VIRTIO_F_ACCESS_PLATFORM },
      frontend: { onIotlbMiss: () => void rig.faults.push("miss") },
    });
    await using _ = rig;
    const { frontend, queue } = rig;
    await frontend.updateIotlb(0, DATA, 0, true);
    await frontend.updateIotlb(IO + DATA, 0x1000, DATA, false);
    await rig.startQueue();
    const bytes = fill(rig, [DATA, DATA + 0x1000], IO);
    assert.deepEqual(contents(queue.peek(8, false)), [bytes[0]]);
    await frontend.updateIotlb(IO + DATA + 0x1000, 0x1000, DATA, false);
    assert.deepEqual(contents(queue.peek(8, false)), [bytes[0], bytes[0]]);
    await frontend.invalidateIotlb(IO + DATA + 0x1000, 0x1000);
    assert.throws(() => queue.consume(2), RangeError);
    assert.equal(queue.peek(8, false).count, 1);
    await frontend.updateIotlb(IO + DATA + 0x1000, 0x1000, DATA, false);
    queue.consume(queue.peek(8, false).count);
    rig.ring.add(writable(IO + DATA, 8));
    assert.deepEqual([queue.peek(8, true).count, rig.faults], [0, []]);
  });

  test(`consume calls the driver when it passes the event index, and only then (${layout})`, async () => {
    await using rig = await Rig.connect({ layout, features: VIRTIO_F_EVENT_IDX });
    let calls = 0;
    await rig.startQueue({ onUsed: () => calls++ });
    await until(() => calls);
    const { driver, size } = rig.ring.setup;
    if (layout === "packed") rig.ram.write(driver, u16(0x8000 | 3, 2));
    else rig.ram.write(driver + 4 + 2 * size, u16(3));
    fill(rig, spaced(8));
    const seen = [];
    for (const counts of [[3], [1, 2], [2]]) {
      calls = 0;
      for (const count of counts) rig.queue.consume(rig.queue.peek(count, false).count);
      await turns();
      seen.push(calls);
    }
    assert.deepEqual(seen, [0, 1, 0]);
  });
}

test("peek leaves a head outside the table, or an index that jumps, for take to report", async () => {
  for (const spoil of [(rig) => rig.ring.offer(8), (rig) => rig.ram.write(rig.ring.setup.driver + 2, u16(9))]) {
    await using rig = await Rig.start();
    rig.ram.write(rig.ring.setup.descriptors, rig.ring.encode(readable(DATA, 1)));
    spoil(rig);
    assert.deepEqual([rig.queue.peek(8, false).count, rig.queue.take(), rig.queue.enabled], [0, undefined, false]);
  }
});

test("consume refuses buffers that the last peek does not have", async () => {
  await using rig = await Rig.start();
  const { queue } = rig;
  fill(rig, spaced(4));
  assert.throws(() => queue.consume(1), RangeError);
  queue.peek(2, false);
  for (const count of [3, -1, 0.5, NaN]) assert.throws(() => queue.consume(count), RangeError);
  for (
    const spoil of [() => queue.consume(1), () => queue.putBack(queue.take()), () => rig.addMemory(RAM_END, 0x1000)]
  ) {
    queue.peek(2, false);
    await spoil();
    assert.throws(() => queue.consume(1), /the last peek does not have them/);
  }
  assert.deepEqual(rig.ring.usedIds, [0]);
});

test("copy and copyToChain move exactly their bytes at every length, also far into a region", async () => {
  await using from = await Rig.start(), to = await Rig.start();
  const far = 7 * GIB + 1;
  for (const rig of [from, to]) await rig.addMemory(4 * GIB, 4 * GIB);
  from.ram.write(far, pattern(300));
  from.ring.add(readable(far, 300));
  to.ring.add(writable(far, 300));
  for (let length = 0; length < 200; length++) {
    for (
      const copy of [
        (source) => source.copy(0, 3, to.queue.peek(1, true), 0, 5, length),
        (source) => {
          const chain = to.queue.take();
          chain.writeOffset = 5;
          source.copyToChain(0, 3, chain, length);
          to.queue.putBack(chain);
        },
      ]
    ) {
      to.ram.write(far, new Uint8Array(300));
      copy(from.queue.peek(1, false));
      assert.deepEqual(to.ram.read(far, 300), cat(new Uint8Array(5), pattern(length, 3), new Uint8Array(295 - length)));
    }
  }
});

test("prefetch touches nothing past the end of a buffer", async () => {
  await using rig = await Rig.start();
  rig.ram.write(DATA, pattern(8));
  rig.ring.add(writable(DATA, 4));
  rig.ring.add(writable(RAM_END - 4, 4));
  rig.queue.peek(8, true).prefetch(4);
  assert.deepEqual(rig.ram.read(DATA, 8), pattern(8));
});

test("a chain reads into and writes from part of a DataView, over any cut", async () => {
  await using rig = await Rig.start();
  rig.ram.write(DATA, pattern(40));
  for (let cut = 0; cut <= 20; cut++) {
    const halves = (kind, address) => [kind(address, cut), kind(address + cut, 40 - cut)];
    const target = DATA + 0x100 * (cut + 1);
    const chain = rig.take(...halves(readable, DATA), ...halves(writable, target));
    const bytes = new Uint8Array(30);
    const view = new DataView(bytes.buffer, 2, 26);
    chain.readInto(view, 3, 23);
    assert.deepEqual(bytes, cat(new Uint8Array(5), pattern(20), new Uint8Array(5)));
    chain.write(view, 4, 23);
    assert.throws(() => chain.write(view, 20, 27), RangeError);
    assert.deepEqual([rig.finish(chain), rig.ram.read(target, 20)], [19, cat(pattern(19, 1), new Uint8Array(1))]);
  }
});
