import assert from "node:assert/strict";
import { IotlbMiss } from "../../../core/memory/address_space.ts";
import { GuestMemory } from "../../../core/memory/guest_memory.ts";
import { Iotlb, MAX_IOTLB_ENTRIES } from "../../../core/memory/iotlb.ts";
import { Region } from "../../../core/memory/region.ts";
import { VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM } from "../../../mod.ts";
import { echo } from "../../support/back_end.ts";
import { cat, pattern, test, u64, until } from "../../support/mod.ts";
import { IOTLB_MSG } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, Ram, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const PAGE = 0x1000;
/** Unless a test says otherwise, the IOMMU maps the page at `IO + x` to guest address `x`. */
const IO = 2 ** 44;

async function behindIommu({ layout = "split", features = 0n, size = 8 } = {}) {
  const misses = [];
  /** By I/O virtual page: another guest address, `"read-only"`, `"refuse"` or `"ignore"`. */
  const exceptions = new Map();
  const onIotlbMiss = async (iova, writing) => {
    const page = iova - iova % PAGE;
    const rule = exceptions.get(page);
    misses.push(`${writing ? "w" : "r"}${(page - IO).toString(16)}`);
    if (rule === "refuse") throw new Error("No such page");
    if (rule === "ignore") return;
    await rig.frontend.updateIotlb(page, PAGE, typeof rule === "number" ? rule : page - IO, rule !== "read-only");
  };
  const rig = await Rig.connect({
    layout,
    size,
    features: features | VIRTIO_F_ACCESS_PLATFORM,
    device: { queues: [echo] },
    socket: { enableFeatures: VIRTIO_F_ACCESS_PLATFORM },
    frontend: { onIotlbMiss },
  });
  const { descriptors, driver, device } = rig.ring.setup;
  const start = (base) =>
    rig.startQueue({ descriptors: IO + descriptors, driver: IO + driver, device: IO + device, base });
  await start();
  rig.ram.write(DATA, pattern(8));
  /** Has 8 bytes copied to the page after `DATA`, and returns the misses since the last time. */
  const roundTrip = async () => {
    const count = rig.ring.used.length;
    rig.submit(readable(IO + DATA, 8), writable(IO + DATA + PAGE, 8));
    await rig.ring.untilUsed(count + 1);
    return misses.splice(0).join(" ");
  };
  return Object.assign(rig, { misses, exceptions, start, roundTrip });
}

for (const layout of LAYOUTS) {
  const ringMisses = `${layout === "packed" ? "w" : "r"}10000 r18000 w1a000`;

  test(`rings and buffers are each asked for once, with the access that they need (${layout})`, async () => {
    await using rig = await behindIommu({ layout });
    assert.equal(await rig.roundTrip(), `${ringMisses} r100000 w101000`);
    assert.equal(await rig.roundTrip(), "");
    assert.deepEqual(rig.ram.read(DATA + PAGE, 8), pattern(8));
    assert.deepEqual([rig.backEnd.news(), rig.backEnd.errors], ["connect, features, enable 0, ready", []]);
  });

  test(`a table and a buffer may cross pages that lie apart, and a ring may cover many (${layout})`, async () => {
    await using rig = await behindIommu({ layout, size: 1024 });
    const { ram, ring } = rig;
    rig.exceptions.set(IO + 0x201000, 0x300000).set(IO + 0x211000, 0x310000);
    const table = ring.table(0x200ff8, [readable(IO + DATA, 8), writable(IO + 0x210ffd, 8)]);
    ram.write(0x300000, ram.read(0x201000, 24));
    ram.write(0x201000, new Uint8Array(24));
    rig.submit({ ...table, address: IO + table.address });
    await ring.untilUsed(1);
    assert.deepEqual(cat(ram.read(0x210ffd, 3), ram.read(0x310000, 5)), pattern(8));
  });

  test(`an invalidated page is asked for again, and may have moved (${layout})`, async () => {
    await using rig = await behindIommu({ layout });
    await rig.roundTrip();
    rig.exceptions.set(IO + DATA + PAGE, 0x300000);
    await rig.frontend.invalidateIotlb(IO + DATA + PAGE + 5, 1);
    assert.equal(await rig.roundTrip(), "w101000");
    assert.deepEqual(rig.ram.read(0x300000, 8), pattern(8));
    await rig.frontend.send(IOTLB_MSG, u64(0, -1, 0, 0x0300));
    assert.equal(await rig.roundTrip(), `${ringMisses} r100000 w101000`);
  });

  test(`no translation outlasts a stop or a change of memory (${layout})`, async () => {
    await using rig = await behindIommu({ layout });
    const all = await rig.roundTrip();
    await rig.start(await rig.frontend.stopQueue(0));
    assert.equal(await rig.roundTrip(), all);
    await rig.addMemory(RAM_END, PAGE);
    assert.equal(await rig.roundTrip(), all);
  });
}

for (const rule of ["read-only", "refuse", "ignore"]) {
  test(`a write to a page whose miss is answered by "${rule}" stops the queue, and writes nothing`, async () => {
    await using rig = await behindIommu();
    rig.exceptions.set(IO + DATA + PAGE, rule);
    rig.submit(readable(IO + DATA, 8), writable(IO + DATA + PAGE, 8));
    await until(() => rig.faults.length > 0);
    assert.deepEqual(rig.backEnd.messages, ["Queue 0 is stopped: the IOMMU does not allow writing at 0x100000101000"]);
    assert.deepEqual(rig.ram.read(DATA + PAGE, 8), new Uint8Array(8));
  });
}

test("a page that was cached for reading is asked for again for writing", async () => {
  await using rig = await behindIommu();
  await rig.roundTrip();
  await rig.frontend.updateIotlb(IO + DATA + PAGE, PAGE, DATA + PAGE, false);
  assert.equal(await rig.roundTrip(), "w101000");
});

test("the dirty log is marked by guest address, not by I/O virtual address", async () => {
  await using rig = await behindIommu({ features: VHOST_F_LOG_ALL });
  const log = rig.ram.add(2 ** 45, 0x80);
  await rig.frontend.setLog(log);
  await rig.roundTrip();
  assert.deepEqual([...log.bytes.entries().filter(([, byte]) => byte)], [[0x1a >> 3, 1 << 2], [0x101 >> 3, 1 << 1]]);
});

test("a full cache starts afresh, and a large page leaves out what is not memory", () => {
  using ram = new Ram(), memory = new GuestMemory();
  memory.replace([
    new Region({ guestAddress: 0n, size: 0x2000n, userAddress: 0x5000n, offset: 0n }, ram.regions[0].fd),
  ]);
  const iotlb = new Iotlb(memory);
  const update = (iova, size, userAddress) => iotlb.update({ iova: BigInt(iova), size, userAddress, access: 3 });
  for (let i = 0; i < MAX_IOTLB_ENTRIES; i++) update(i * PAGE, 0x1000n, 0x6000n);
  assert.equal(iotlb.resolve(0, 3).delta, 0x1000);
  update(IO, 0x200000n, 0n);
  const { start, end, delta } = iotlb.resolve(IO + 0x5000, 3);
  assert.deepEqual([start - IO, end - IO, start + delta], [0x5000, 0x7000, 0]);
  for (const iova of [0, IO + 0x4fff, IO + 0x7000]) assert.throws(() => iotlb.resolve(iova, 1), IotlbMiss);
});
