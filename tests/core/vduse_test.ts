/** What of VDUSE needs no kernel. Nothing here reaches /dev/vduse: tests/vm/vduse_test.ts does, inside its guest. */
import assert from "node:assert/strict";
import { VHOST_ACCESS_RO, VHOST_ACCESS_RW, VHOST_ACCESS_WO } from "../../core/memory/address_space.ts";
import { MAX_REGIONS } from "../../core/memory/guest_memory.ts";
import { Element } from "../../core/queue/element.ts";
import { checkName, describe, refuseSocketOptions } from "../../core/vduse/description.ts";
import { IovaMemory } from "../../core/vduse/iova_memory.ts";
import { featuresToOffer, VIRTIO_NET_F_CTRL_VQ } from "../../devices/net/features.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { memfd } from "../../ffi/libc/mapping.ts";
import { serve, VHOST_USER_PROTOCOL_F_XEN_MMAP, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { test } from "../support/mod.ts";

const disk = { deviceId: 2, queues: [() => {}] };
const PAGE = 0x10000;

/** Memory over a table that the test can change. An entry's offset in `file` is its address. */
function memoryOver(file: Fd, lookUp: (iova: number) => number[] | undefined): IovaMemory {
  return new IovaMemory((iova) => {
    const [start, end, perm = VHOST_ACCESS_RW] = lookUp(iova) ?? [];
    if (end === undefined) return undefined;
    return { start: BigInt(start), offset: BigInt(start), last: BigInt(end - 1), perm, file: Fd.duplicate(file.raw) };
  });
}

test("a name must be fit for a file and a command line", () => {
  for (const name of ["disk0", "a.b-c_d", "x".repeat(255)]) checkName(name);
  for (const name of ["", "..", "a/b", "-a", "a b", "control", "x".repeat(256), 3]) {
    assert.throws(() => checkName(name), /^TypeError: Cannot serve: `vduse` must be a name/);
  }
});

test("the options for a socket are refused by name", () => {
  const refuses = (name, value) =>
    assert.throws(() => refuseSocketOptions({ [name]: value }), {
      name: "TypeError",
      message: `Cannot serve: \`vduse\` cannot be used with \`${name}\``,
    });
  refuses("socketPath", "");
  refuses("fd", 0);
  refuses("client", true);
  refuses("enableProtocolFeatures", VHOST_USER_PROTOCOL_F_XEN_MMAP);
  // This comes before the check for a Xen host.
  const options = {
    vduse: "a",
    enableProtocolFeatures: VHOST_USER_PROTOCOL_F_XEN_MMAP,
    device: () => ({ queues: [] }),
  };
  assert.throws(() => serve(options), /cannot be used with `enableProtocolFeatures`/);
  refuseSocketOptions({ client: false, enableProtocolFeatures: 0n });
});

test("a network device loses its control queue, and exactly the features that need it", () => {
  const nic = { deviceId: 1, features: featuresToOffer({}, 16, true), queues: Array(33).fill(() => {}) };
  const { features, queueCount } = describe(nic, {});
  assert.equal(features & nic.features, featuresToOffer({ disableFeatures: VIRTIO_NET_F_CTRL_VQ }, 16, true));
  assert.equal(queueCount, 2);
});

test("a disk's configuration space promises no more queues than the kernel gets", () => {
  const config = new Uint8Array(36).fill(1, 35);
  const described = describe({ ...disk, config, queues: Array(256).fill(() => {}) }, {});
  assert.deepEqual([described.queueCount, ...described.config.slice(34), ...config.slice(34)], [64, 64, 0, 0, 1]);
});

test("rings are split, and their size is a power of two that the device allows", () => {
  assert.equal(describe(disk, { enableFeatures: VIRTIO_F_RING_PACKED }).features & VIRTIO_F_RING_PACKED, 0n);
  const sizes = [undefined, 100, 32768].map((maxQueueSize) => describe({ ...disk, maxQueueSize }, {}).queueSize);
  assert.deepEqual(sizes, [256, 64, 256]);
});

test("a device that VDUSE cannot carry is refused with the reason", () => {
  assert.throws(() => describe({ queues: disk.queues }, {}), /it has no `deviceId`/);
  assert.throws(() => describe({ ...disk, queues: [{ features: 0n, start() {} }] }, {}), /an engine cannot/);
  assert.throws(() => describe({ ...disk, sharedRegions: [0, 65536] }, {}), /no shared memory regions/);
  assert.throws(() => describe({ ...disk, config: new Uint8Array(4097) }, {}), /over 4096 bytes/);
  assert.throws(() => describe(disk, { disableFeatures: VIRTIO_F_ACCESS_PLATFORM }), /needs ACCESS_PLATFORM/);
});

test("memory is mapped on demand, with the driver's permissions", () => {
  using file = memfd("test", 2 * PAGE);
  using memory = memoryOver(file, (iova) => iova < PAGE ? [0, PAGE, VHOST_ACCESS_RO] : undefined);
  assert.equal(memory.regions.length, 0);
  assert.equal(memory.resolve(5, VHOST_ACCESS_RO).end, PAGE);
  assert.throws(() => memory.resolve(5, VHOST_ACCESS_WO), /GuestError: the driver does not allow writing at 0x5/);
  assert.throws(() => memory.resolve(PAGE, VHOST_ACCESS_RO), /GuestError: the driver has mapped nothing at 0x10000/);
  assert.equal(memory.find(PAGE), undefined);
});

test("a held request cannot write to memory that has become read-only", () => {
  using file = memfd("test", PAGE);
  let perm = VHOST_ACCESS_RW;
  using memory = memoryOver(file, () => [0, PAGE, perm]);
  const element = new Element();
  for (const writable of [false, true]) {
    element.begin(writable);
    element.appendRange(memory, 0, 16);
  }
  perm = VHOST_ACCESS_RO;
  memory.invalidate(0n, BigInt(PAGE));
  element.relocate(memory);
  assert.ok(element.regionOf(0).mapped);
  assert.throws(() => element.regionOf(1), /its memory was removed/);
});

test("a range that is newer than its neighbours does not unmap them before they are invalidated", () => {
  using file = memfd("test", 3 * PAGE);
  let range = [0, PAGE];
  using memory = memoryOver(file, () => range);
  const first = memory.resolve(0).region;
  range = [2 * PAGE, 3 * PAGE];
  const last = memory.resolve(2 * PAGE).region;
  range = [0, 3 * PAGE];
  const middle = memory.resolve(PAGE + 1).region;
  assert.deepEqual([middle.guestAddress, middle.offset, middle.size], [PAGE, PAGE, PAGE]);
  assert.deepEqual([first.mapped, last.mapped], [true, true]);
  memory.invalidate(BigInt(PAGE), BigInt(2 * PAGE));
  assert.deepEqual([first.mapped, middle.mapped, last.mapped], [true, false, false]);
});

test("a driver cannot have more regions mapped than the limit", () => {
  using file = memfd("test", (MAX_REGIONS + 1) * PAGE);
  using memory = memoryOver(file, (iova) => [iova, iova + PAGE]);
  for (let i = 0; i < MAX_REGIONS; i++) memory.resolve(i * PAGE);
  assert.throws(() => memory.resolve(MAX_REGIONS * PAGE), /cannot be used: there would be over 509 memory regions/);
});
