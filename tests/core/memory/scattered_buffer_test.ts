import assert from "node:assert/strict";
import { bufferAt } from "../../../ffi/libc/libc.ts";
import { Driver, GuestError, SharedMemory, VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, mappingCount, pattern, test } from "../../support/mod.ts";

const BASE = 2 ** 32;
const SIZE = 0x10000;

class Rig extends AsyncDisposableStack {
  changes = 0;
  backEnd = this.use(new BackEnd({ onMemoryChange: () => this.changes++ }));
  low = this.use(new SharedMemory(SIZE, BASE));
  high = this.use(new SharedMemory(SIZE, BASE + SIZE));

  async start() {
    this.driver = this.use(await Driver.attach(this.backEnd.path));
    await this.share(this.low, this.high);
    // It starts in the second region, and ends across both.
    const spans = [[SIZE + 500, 100], [SIZE + 600, 200], [7, 0], [SIZE - 300, 400]];
    this.buffer = this.backEnd.connection.bufferAt(spans.map(([at, length]) => ({ address: BASE + at, length })));
    return this;
  }

  share(...regions) {
    return this.driver.frontend.setMemory([this.driver.memory, ...regions]);
  }
}

test("a scattered buffer is one run of bytes, across spans and regions", async () => {
  await using rig = await new Rig().start();
  const { buffer, low, high } = rig;
  buffer.writeAt(0, pattern(700));
  assert.deepEqual(cat(high.bytes.slice(500, 800), low.bytes.slice(-300), high.bytes.slice(0, 100)), pattern(700));
  for (const [position, length] of [[0, 700], [299, 2], [300, 301], [700, 0]]) {
    const target = new Uint8Array(length + 3);
    buffer.readAt(position, target, 3);
    assert.deepEqual(target.subarray(3), pattern(700).subarray(position, position + length));
  }
  for (const position of [699, -1, 0.5, NaN]) {
    assert.throws(() => buffer.readAt(position, new Uint8Array(2)), GuestError);
  }
  assert.throws(() => rig.backEnd.connection.bufferAt([{ address: BASE + SIZE, length: SIZE + 1 }]), GuestError);
});

test("pinned memory outlasts its removal and the front end, and no longer", async () => {
  await using rig = await new Rig().start();
  rig.buffer.writeAt(0, pattern(700));
  const [mappings, changes] = [mappingCount(), rig.changes];
  const pinned = rig.buffer.pin();
  await rig.share(rig.low);
  assert.deepEqual([mappingCount(), rig.changes], [mappings, changes + 1]);
  assert.throws(() => rig.buffer.readAt(0, new Uint8Array(1)), /not in shared memory/);
  await rig.driver[Symbol.asyncDispose]();
  await rig.backEnd.disconnected();
  const pieces = pinned.spans.map(({ address, length }) => new Uint8Array(bufferAt(BigInt(address), length)).slice());
  assert.deepEqual(cat(...pieces), pattern(700));
  const before = mappingCount();
  pinned[Symbol.dispose]();
  pinned[Symbol.dispose]();
  assert.equal(mappingCount(), before - 2);
});

test("writes to a scattered buffer go in the dirty log", async () => {
  await using rig = await new Rig().start();
  using log = new SharedMemory(2 ** 18);
  await rig.driver.frontend.setLog(log);
  await rig.driver.frontend.setFeatures(rig.driver.frontend.features | VHOST_F_LOG_ALL);
  rig.buffer.writeAt(599, new Uint8Array(2));
  assert.deepEqual([...log.bytes.subarray(BASE / 4096 / 8).subarray(0, 4)], [0, 0x80, 1, 0]);
});

test("behind an IOMMU, memory cannot be reached by its address", async () => {
  await using backEnd = new BackEnd({}, { enableFeatures: VIRTIO_F_ACCESS_PLATFORM });
  await using _ = await Driver.attach(backEnd.path, { features: VIRTIO_F_ACCESS_PLATFORM });
  assert.throws(() => backEnd.connection.bufferAt([]), /behind an IOMMU/);
});
