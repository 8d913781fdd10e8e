import assert from "node:assert/strict";
import { serveNet } from "../../../devices/net/mod.ts";
import {
  serve,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../../../mod.ts";
import { MmioGuest } from "../../support/mmio_guest.ts";
import { tempDir, until, within } from "../../support/mod.ts";

const OWN_FEATURES = 1n << 3n | 1n << 55n;
const NEEDS_RESET = 64;

/** A device with two queues that reverse their bytes. */
async function setUp() {
  const stack = new AsyncDisposableStack();
  const socketPath = stack.use(tempDir()).join("s");
  const seen = { config: Uint8Array.of(1, 2, 3, 4, 5, 6, 7, 0xf8), features: [], resets: 0 };
  const reverse = (request) => request.write(request.read(request.readable).reverse());
  const server = stack.use(serve({
    socketPath,
    device(connection) {
      seen.connection = connection;
      return {
        features: OWN_FEATURES,
        queues: [reverse, reverse],
        config: seen.config,
        onConfigWrite: (offset, bytes) => seen.config.set(bytes, offset),
        onFeatures: (features) => seen.features.push(features),
        onReset: () => seen.resets++,
      };
    },
  }));
  const guest = stack.use(await MmioGuest.connect(socketPath, { deviceId: 42, maxQueueSize: 128 }));
  return Object.assign(stack, { guest, seen, server });
}

Deno.test("the registers identify a version 2 device and its queues", async () => {
  await using rig = await setUp();
  const { guest } = rig;
  assert.deepEqual([await guest.read(0), await guest.read(4), await guest.read(8)], [0x74726976, 2, 42]);
  const sizes = [];
  for (const index of [0, 1, 2]) sizes.push(await guest.write(0x30, index).then(() => guest.read(0x34)));
  assert.deepEqual(sizes, [128, 128, 0]);
  assert.equal(await guest.read(0xb0), 0xffffffff);
});

Deno.test("the guest sees the back end's features without vhost's own, and its choice reaches the back end", async () => {
  await using rig = await setUp();
  const { guest, seen } = rig;
  const rings = VIRTIO_F_VERSION_1 | VIRTIO_F_EVENT_IDX | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_RING_PACKED;
  assert.equal(await guest.offeredFeatures(), OWN_FEATURES | rings);
  await guest.write(0x14, 0xffffffff);
  assert.equal(await guest.read(0x10), 0);
  assert.ok(await guest.negotiate(VIRTIO_F_VERSION_1 | 1n << 55n));
  assert.deepEqual(seen.features, [VIRTIO_F_VERSION_1 | 1n << 55n | VHOST_USER_F_PROTOCOL_FEATURES]);
  assert.equal(await guest.device.frontend.getStatus(), 11);
});

Deno.test("FEATURES_OK does not stick for a feature that is not offered, or without VERSION_1", async () => {
  await using rig = await setUp();
  assert.equal(await rig.guest.negotiate(VIRTIO_F_VERSION_1 | 1n << 4n), false);
  assert.equal(await rig.guest.negotiate(VIRTIO_F_EVENT_IDX), false);
  await rig.guest.write(0x70, 15);
  assert.equal(await rig.guest.read(0x70), 3);
  assert.deepEqual(rig.seen.features, []);
});

Deno.test("configuration accesses of each width reach the back end", async () => {
  await using rig = await setUp();
  const { guest, seen } = rig;
  assert.deepEqual(
    [await guest.read(0x101, 1), await guest.read(0x102, 2), await guest.read(0x104)],
    [2, 0x0403, 0xf8070605],
  );
  await guest.write(0x100, 0xaa, 1);
  await guest.write(0x102, 0xccbb, 2);
  await guest.write(0x104, 0xfffefdfc);
  assert.deepEqual([...seen.config], [0xaa, 2, 0xbb, 0xcc, 0xfc, 0xfd, 0xfe, 0xff]);
});

for (const layout of [0n, VIRTIO_F_RING_PACKED]) {
  Deno.test(`requests pass on ${layout ? "packed" : "split"} rings, also after a reset`, async () => {
    await using rig = await setUp();
    const { guest, seen } = rig;
    for (const boot of [1, 2]) {
      await guest.boot(VIRTIO_F_VERSION_1 | VIRTIO_F_EVENT_IDX | layout, 2);
      assert.equal(seen.resets, boot);
      const answers = Array.from({ length: 200 }, (_, i) => guest.queues[i % 2].request([Uint8Array.of(i, boot)], 2));
      assert.deepEqual(await within(Promise.all(answers)), answers.map((_, i) => Uint8Array.of(boot, i)));
    }
    assert.deepEqual(guest.errors, []);
  });
}

Deno.test("the interrupt status tells used buffers from configuration changes", async () => {
  await using rig = await setUp();
  const { guest, seen } = rig;
  await guest.boot(VIRTIO_F_VERSION_1);
  await within(guest.queues[0].request([Uint8Array.of(1)], 1));
  await until(async () => await guest.read(0x60) === 0);
  assert.deepEqual(new Set(guest.causes.splice(0)), new Set([1]));

  const generation = await guest.read(0xfc);
  seen.config[0] = 99;
  seen.connection.notifyConfigChange();
  await until(() => guest.causes.length > 0);
  assert.deepEqual(guest.causes, [2]);
  assert.equal(guest.line, false);
  assert.equal(await guest.read(0xfc), generation + 1);
  assert.equal(await guest.read(0x100, 1), 99);
});

Deno.test("clearing QueueReady stops the queue", async () => {
  await using rig = await setUp();
  await rig.guest.boot(VIRTIO_F_VERSION_1, 2);
  await rig.guest.write(0x30, 0);
  await rig.guest.write(0x44, 0);
  assert.deepEqual(rig.seen.connection.queues.map(({ enabled }) => enabled), [false, true]);
  assert.equal(await rig.guest.read(0x44), 0);
});

Deno.test("a ring that cannot work asks for a reset, after which the device works", async () => {
  await using rig = await setUp();
  const { guest } = rig;
  const inside = guest.memory.guestAddress;
  for (const [size, address, reason] of [
    [64, 0x1000, /not in shared memory/],
    [48, inside, /power of two/],
    [256, inside, /1 to 128/],
  ]) {
    assert.ok(await guest.negotiate(VIRTIO_F_VERSION_1));
    await guest.setUpQueue(0, size, address, inside + 0x2000, inside + 0x3000);
    await guest.write(0x70, 15);
    assert.equal(await guest.read(0x70), 15 | NEEDS_RESET);
    assert.match(guest.errors.pop(), reason);
    await until(() => guest.causes.pop() === 2);
  }
  await guest.boot(VIRTIO_F_VERSION_1);
  assert.deepEqual(await within(guest.queues[0].request([Uint8Array.of(1, 2)], 2)), Uint8Array.of(2, 1));
});

Deno.test("a back end that leaves shows as DEVICE_NEEDS_RESET, and a reset still ends", async () => {
  await using rig = await setUp();
  await rig.guest.boot(VIRTIO_F_VERSION_1);
  await rig.server.shutdown();
  await until(async () => await rig.guest.read(0x70) & NEEDS_RESET);
  await rig.guest.write(0x70, 0);
  assert.equal(await rig.guest.read(0x70), 0);
});

Deno.test("an access of the wrong width or outside the block reads as 0 and changes nothing", async () => {
  await using rig = await setUp();
  const { guest } = rig;
  assert.deepEqual(
    [await guest.read(0, 2), await guest.read(2), await guest.read(0x1fe), await guest.read(-4)],
    [0, 0, 0, 0],
  );
  await guest.write(0x70, 1, 1);
  await guest.write(0x50, 1000);
  assert.equal(await guest.read(0x70), 0);
  assert.equal(guest.errors.length, 5);
});

Deno.test("a network device has one pair of queues, and nothing that would need a control queue", async () => {
  using dir = tempDir();
  await using _ = serveNet({ socketPath: dir.join("s"), onFrames() {} });
  using guest = await MmioGuest.connect(dir.join("s"), { deviceId: 1, disableFeatures: 1n });
  const [csum, mtu, mergeable, multiqueue] = [0n, 3n, 15n, 22n];
  const offered = await guest.offeredFeatures();
  assert.deepEqual([csum, mtu, mergeable, multiqueue].map((bit) => offered >> bit & 1n), [0n, 1n, 1n, 0n]);
  assert.equal(offered & (0x7fn << 17n | 1n << 2n), 0n);
  const sizes = [];
  for (const index of [0, 1, 2]) sizes.push(await guest.write(0x30, index).then(() => guest.read(0x34)));
  assert.deepEqual(sizes, [256, 256, 0]);
});

Deno.test("without onError, what onInterrupt throws is printed, and a guest's bad access is not", async () => {
  using stack = new DisposableStack();
  const printed = [];
  stack.adopt(console.error, (real) => console.error = real);
  console.error = (error) => printed.push(error.message);
  const socketPath = stack.use(tempDir()).join("s");
  await using server = serve({ socketPath, device: () => ({ queues: [() => {}] }) });
  const onInterrupt = () => assert.fail("in onInterrupt");
  await using guest = await MmioGuest.connect(socketPath, { deviceId: 42, onInterrupt, onError: undefined });
  await guest.boot(VIRTIO_F_VERSION_1);
  await guest.read(0x001);
  await server.shutdown();
  await until(() => printed.length > 0);
  assert.deepEqual(printed, ["in onInterrupt"]);
});
