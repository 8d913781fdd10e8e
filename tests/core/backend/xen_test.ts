/** XEN_MMAP as far as it goes without Xen. tests/vm/xen_test.ts has the mappings themselves. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { makeOffer } from "../../../core/backend/offer.ts";
import { memfd } from "../../../ffi/libc/mapping.ts";
import {
  Driver,
  Frontend,
  serve,
  SharedMemory,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VHOST_USER_PROTOCOL_F_XEN_MMAP as XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { assertBytes, cat, fdCount, mappingCount, pattern, tempDir, test, u32, u64 } from "../../support/mod.ts";
import { ADD_MEM_REG, RawClient, REM_MEM_REG, SET_MEM_TABLE, SET_PROTOCOL_FEATURES } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const GRANT_BIT = 1n << 63n;
/** A device's own offer skips the check of the host. */
const XEN_DEVICE = { protocolFeatures: XEN_MMAP };
const onXen = existsSync("/sys/hypervisor/properties/capabilities") ? "this host runs on Xen" : undefined;

function xenClient(path: string): RawClient {
  const client = new RawClient(path);
  client.send(SET_PROTOCOL_FEATURES, u64(XEN_MMAP | 1n << 3n | 1n << 15n));
  return client;
}

const regionBytes = ({ address = 0n, size = 4096, offset = 0, flags = 0, domid = 1 }) =>
  cat(u64(address, size, 0x7000_0000, offset), u32(flags, domid));

test("XEN_MMAP is off by default, and our front end then sends no Xen region", async () => {
  await using rig = await Rig.connect();
  assert.equal(rig.frontend.offeredProtocolFeatures & XEN_MMAP, 0n);
  const region = { guestAddress: 0, userAddress: 0, size: 4096, fd: 0, offset: 0, xen: { kind: "grant", domid: 1 } };
  await assert.rejects(rig.frontend.setMemory([region]), /Cannot share a Xen region: XEN_MMAP was not negotiated/);
});

test("on a host without Xen, the option and the flag say what is missing", async () => {
  using dir = tempDir();
  const message = /neither \/dev\/xen\/privcmd nor \/dev\/xen\/gntdev\. This host does not run on Xen/;
  const options = { socketPath: dir.join("s"), enableProtocolFeatures: XEN_MMAP, device: () => ({ queues: [] }) };
  assert.throws(() => serve(options), message);
  const program = new URL("../../../examples/rng.ts", import.meta.url).pathname;
  const args = ["run", "--allow-ffi", program, "--xen", "--socket-path", dir.join("s")];
  const { code, stderr } = await new Deno.Command(Deno.execPath(), { args }).output();
  assert.match(new TextDecoder().decode(stderr), message);
  assert.deepEqual([code, existsSync(dir.join("s"))], [1, false]);
}, onXen);

test("XEN_MMAP goes with no IOMMU, postcopy or guest-physical ring addresses", () => {
  const offer = (options) => () => makeOffer({ queues: [], ...XEN_DEVICE }, options);
  assert.throws(offer({ enableFeatures: VIRTIO_F_ACCESS_PLATFORM }), /ACCESS_PLATFORM: .* with XEN_MMAP/);
  assert.throws(offer({ enableProtocolFeatures: VHOST_USER_PROTOCOL_F_PAGEFAULT }), /PAGEFAULT: .* with XEN_MMAP/);
  assert.throws(offer({ enableProtocolFeatures: 1n << 21n }), /GPA_ADDRESSES: .* with XEN_MMAP/);
});

test("a back end that offers XEN_MMAP serves ordinary memory, whether or not the front end accepts", async () => {
  for (const protocolFeatures of [undefined, XEN_MMAP, 0n]) {
    await using backEnd = new BackEnd(XEN_DEVICE);
    await using driver = await Driver.attach(backEnd.path, { protocolFeatures, queueCount: 1 });
    assert.equal(driver.frontend.protocolFeatures & XEN_MMAP, protocolFeatures ?? XEN_MMAP);
    assertBytes(await driver.queues[0].request([pattern(5000)], 5000), pattern(5000));
  }
});

test("our front end sends each kind of region as rust-vmm lays it out", async () => {
  const seen = [];
  const beforeMessage = ({ name, payload }) =>
    /MEM_(REG|TABLE)/.test(name) ? (seen.push(payload), "handled") : undefined;
  await using backEnd = new BackEnd({ ...XEN_DEVICE, beforeMessage });
  using file = memfd("test", 4096);
  const regions = ["foreign", "grant", "grant-on-demand", undefined].map((kind, i) => (
    {
      guestAddress: 4096 * i,
      userAddress: 0x7000_0000,
      size: 4096,
      fd: file.raw,
      offset: 0,
      xen: kind && { kind, domid: 7 },
    }
  ));
  const expected = [
    regionBytes({ address: 0n, flags: 1, domid: 7 }),
    regionBytes({ address: GRANT_BIT | 0x1000n, flags: 2, domid: 7 }),
    regionBytes({ address: GRANT_BIT | 0x2000n, flags: 10, domid: 7 }),
    regionBytes({ address: 0x3000n, flags: 0, domid: 0 }),
  ];
  {
    using frontend = await Frontend.connect(backEnd.path, { protocolFeatures: XEN_MMAP });
    await frontend.setMemory(regions);
  }
  using frontend = await Frontend.connect(backEnd.path);
  await frontend.setMemory(regions);
  await frontend.setMemory(regions.slice(1));
  const single = (region) => cat(u64(0), region);
  assert.deepEqual(seen, [cat(u32(4, 0), ...expected), ...expected.map(single), single(expected[0])]);
  await assert.rejects(frontend.setMemory([{ ...regions[0], xen: { kind: "x" } }]), /of kind "x": Xen has foreign/);
});

test("both spellings of NO_ADVANCE_MAP add a region that is not mapped, and REM_MEM_REG closes its fd", async () => {
  await using backEnd = new BackEnd(XEN_DEVICE);
  using client = xenClient(backEnd.path), file = memfd("test", 4096);
  await client.barrier();
  const [fds, mappings] = [fdCount(), mappingCount()];
  for (const flags of [2 | 8, 2 | 1 << 8]) {
    const payload = cat(u64(0), regionBytes({ address: GRANT_BIT, size: 2 ** 32, flags }));
    assert.ok(await client.acked(ADD_MEM_REG, payload, [file.raw]));
    await client.barrier();
    assert.deepEqual([fdCount(), mappingCount()], [fds + 1, mappings]);
    assert.ok(await client.acked(REM_MEM_REG, payload));
    assert.equal(fdCount(), fds);
  }
});

test("a bad Xen region is refused with its reason, and nothing stays mapped", async () => {
  using file = memfd("test", 4096);
  const mappings = mappingCount();
  for (
    const [region, message] of [
      ...[3, 4, 8, 9, 0x101, 2 ** 31 + 2].map((flags) => [regionBytes({ flags }), /the Xen flags 0x\w+ are not those/]),
      [regionBytes({ flags: 1, domid: 0x10001 }), /65537 is not the id of a domain/],
      [regionBytes({ flags: 2, offset: 4096 }), /has the file offset 0x1000/],
      [regionBytes({ flags: 10, size: 0 }), /is empty/],
      [regionBytes({ flags: 10, address: 1n << 44n }), /past the last grant reference/],
      [regionBytes({ flags: 1, size: 2 ** 39 }), /over 256 GiB cannot be mapped in advance/],
      [regionBytes({ flags: 2, size: 2 ** 28 + 1 }), /a grant region of over 256 MiB cannot be mapped in advance/],
      [regionBytes({ flags: 1 }), /through privcmd: Inappropriate ioctl/],
      [regionBytes({ flags: 2 }), /through gntdev: Inappropriate ioctl/],
      [regionBytes({}).subarray(0, 32), /40 bytes, too few for 1 regions/],
    ]
  ) {
    await using backEnd = new BackEnd(XEN_DEVICE);
    using client = xenClient(backEnd.path);
    assert.equal(await client.acked(SET_MEM_TABLE, cat(u32(1, 0), region), [file.raw]), false);
    assert.match(backEnd.messages.join(), message);
    assert.equal(mappingCount(), mappings);
  }
});

test("without XEN_MMAP, the longer region is refused, and a table's spare bytes are not read as Xen's fields", async () => {
  await using backEnd = new BackEnd(XEN_DEVICE);
  using client = RawClient.withAcks(backEnd.path), memory = new SharedMemory(4096);
  assert.ok(await client.acked(SET_MEM_TABLE, cat(u32(1, 0), regionBytes({ flags: 3 })), [memory.fd]));
  assert.equal(await client.acked(ADD_MEM_REG, cat(u64(0), regionBytes({})), [memory.fd]), false);
  assert.match(backEnd.messages.join(), /48 bytes instead of 40/);
});

for (const layout of LAYOUTS) {
  test(`with XEN_MMAP, an address with bit 63 keeps its low bits on a ${layout} ring`, async () => {
    await using rig = await Rig.start({ layout, device: { ...XEN_DEVICE, queues: [passive] } });
    const at = (offset: number) => GRANT_BIT | BigInt(DATA + offset);
    rig.ram.write(DATA + 1, pattern(30));
    const table = rig.ring.table(DATA + 0x203, [readable(at(1), 30), writable(at(0x107), 30)]);
    const request = rig.take({ ...table, address: at(0x203) });
    request.copyTo(request, 30);
    assert.equal(rig.finish(request), 30);
    assertBytes(rig.ram.read(DATA + 0x107, 30), pattern(30));
  });
}

test("bufferAt reaches the exact bytes of an address with bit 63, and refuses one that a number has rounded", async () => {
  await using rig = await Rig.start({ device: XEN_DEVICE });
  const bufferAt = (address) => rig.backEnd.connection.bufferAt([{ address, length: 4096 }]);
  const address = GRANT_BIT | BigInt(DATA + 0x10);
  bufferAt(address).writeAt(0, pattern(4096));
  assertBytes(rig.ram.read(DATA + 0x10, 4096), pattern(4096));
  assert.throws(() => bufferAt(Number(address)), /GuestError: .* it must be a bigint/);

  await using plain = await Rig.start();
  assert.throws(() => plain.backEnd.connection.bufferAt([{ address, length: 1 }]), /is not in shared memory/);
});

test("a huge foreign region whose fd is not privcmd is refused before its frames are listed", async () => {
  await using backEnd = new BackEnd(XEN_DEVICE);
  using client = xenClient(backEnd.path), file = memfd("test", 2 ** 38);
  const peakKiB = () => Number(Deno.readTextFileSync("/proc/self/status").match(/VmHWM:\s*(\d+)/)[1]);
  const before = peakKiB();
  assert.equal(
    await client.acked(ADD_MEM_REG, cat(u64(0), regionBytes({ flags: 1, size: 2 ** 38 })), [file.raw]),
    false,
  );
  assert.match(backEnd.messages.join(), /through privcmd: Inappropriate ioctl/);
  // The list would have 512 MiB.
  assert.ok(peakKiB() - before < 256 * 1024);
});
