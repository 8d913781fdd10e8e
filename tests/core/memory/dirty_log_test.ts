import assert from "node:assert/strict";
import { ChainBatch, VHOST_F_LOG_ALL } from "../../../mod.ts";
import { cat, pattern, test, turns, u32, u64 } from "../../support/mod.ts";
import { SET_VRING_ADDR } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const LOGGING = { features: VHOST_F_LOG_ALL };

/** Gives a log in the middle of a file. Returns a function that takes the marked pages of all of the file's rest. */
async function giveLog(rig, size = 0x100) {
  const file = rig.ram.add(2 ** 45, size + 0x2000);
  await rig.frontend.setLog({ fd: file.fd, offset: 0x1003, size });
  return () => {
    const pages = [];
    file.bytes.forEach((byte, i) => {
      for (let bit = 0; byte >> bit; bit++) if (byte >> bit & 1) pages.push(8 * (i - 0x1003) + bit);
    });
    file.bytes.fill(0);
    return pages;
  };
}

function batchOf(chain, length) {
  const batch = new ChainBatch();
  batch.add(chain, length);
  return batch;
}

/** Each writes 8 bytes. */
const WRITES = {
  write: (chain) => chain.write(pattern(8)),
  writeUint8: (chain) => pattern(8).forEach((byte) => chain.writeUint8(byte)),
  writeUint16: (chain) => pattern(4).forEach((byte) => chain.writeUint16(byte)),
  writeUint32: (chain) => pattern(2).forEach((byte) => chain.writeUint32(byte)),
  writeBigUint64: (chain) => chain.writeBigUint64(1n),
  copyTo: (chain) => chain.copyTo(chain, 8),
  splitWritable: (chain) => chain.splitWritable(chain.writable).write(pattern(8)),
  receiveFrom: (chain, fd, end) => chain.receiveFrom(fd, end - 8),
  "ChainBatch.write": (chain) => batchOf(chain, chain.writable).write(pattern(8)),
  "ChainBatch.copyTo": (chain) => batchOf(chain, 8).copyTo(batchOf(chain, chain.writable)),
  "ChainBatch.receiveFrom": (chain, fd, end) => batchOf(chain, chain.writable).receiveFrom(fd, end - 8),
};

for (const layout of LAYOUTS) {
  const ringPages = layout === "packed" ? [0x10, 0x1a] : [0x1a];
  for (const [method, write] of Object.entries(WRITES)) {
    test(`${method} marks exactly the pages that it wrote, and the ring's (${layout})`, async () => {
      await using rig = await Rig.start({ layout, ...LOGGING });
      const marked = await giveLog(rig);
      const chain = rig.take(readable(DATA, 8), writable(0x207ffe, 3), writable(0x300ffb, 0x3000));
      write(chain, rig.ram.regions[0].fd, rig.ram.regions[0].size);
      assert.equal(rig.finish(chain), 8);
      assert.deepEqual(marked(), [...ringPages, 0x207, 0x208, 0x300]);
    });
  }
}

test("a copy into another guest's request marks that guest's log", async () => {
  await using source = await Rig.start(LOGGING), target = await Rig.start(LOGGING);
  const logs = [await giveLog(source), await giveLog(target)];
  const [from, to] = [source.take(readable(DATA, 8)), target.take(writable(0x200000, 8))];
  from.copyTo(to, 8);
  source.finish(from);
  target.finish(to);
  assert.deepEqual(logs.map((marked) => marked()), [[0x1a], [0x1a, 0x200]]);
});

test("what was written to a request that is put back, or that fails, is marked too", async () => {
  await using rig = await Rig.start({ ...LOGGING, device: { stopTimeoutMs: 1 } });
  const marked = await giveLog(rig);
  const chains = [0x200000, 0x201000, 0x202000].map((address) => rig.take(writable(address, 8)));
  for (const chain of chains) chain.writeUint8(1);
  rig.finish(chains[1]);
  rig.queue.putBack(chains[2]);
  await rig.frontend.stopQueue(0);
  assert.deepEqual(marked(), [0x1a, 0x200, 0x201, 0x202]);
});

test("the used ring is marked at its log address, and only if its flag says so", async () => {
  await using rig = await Rig.start(LOGGING);
  const marked = await giveLog(rig);
  const { descriptors, device, driver } = rig.ring.setup;
  const addresses = [descriptors, device, driver].map((address) => rig.ram.regions[0].userAddress + address);
  for (const [flags, log, pages] of [[1, 0x7fe000 - 2, [0x7fd, 0x7fe]], [0, 0x5000, []], [1, -1, []]]) {
    await rig.frontend.send(SET_VRING_ADDR, cat(u32(0, flags), u64(...addresses, log)));
    marked();
    rig.finish(rig.take(readable(DATA, 1)));
    assert.deepEqual(marked(), pages);
  }
});

test("nothing is marked past the end of the log, and pages above 4 GiB are marked inside it", async () => {
  await using rig = await Rig.start(LOGGING);
  await rig.addMemory(2 ** 32, 0x10000);
  const marked = await giveLog(rig, 2 ** 17 + 1);
  const chain = rig.take(writable(2 ** 32 + 0x6000, 0x4000));
  chain.write(pattern(0x4000));
  rig.finish(chain);
  assert.deepEqual(marked(), [0x1a, 2 ** 20 + 6, 2 ** 20 + 7]);
});

test("LOG_ALL may come before the log, covers requests in hand, and ends when it is cleared", async () => {
  await using rig = await Rig.start(LOGGING);
  const written = () => {
    const chain = rig.take(writable(DATA, 1));
    chain.writeUint8(1);
    return chain;
  };
  assert.equal(rig.finish(written()), 1);
  const held = written();
  const marked = await giveLog(rig);
  rig.finish(held);
  assert.deepEqual(marked(), [0x1a, 0x100]);
  await rig.frontend.setFeatures(featuresFor("split"));
  marked();
  rig.finish(written());
  await turns();
  assert.deepEqual([marked(), rig.backEnd.errors], [[], []]);
});
