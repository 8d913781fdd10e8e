/** The optional parts of vhost-user, each against a peer that we did not write. */
import assert from "node:assert/strict";
import { Channel } from "../../core/channel.ts";
import { REQUESTS } from "../../core/protocol/requests.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { connectUnix, socketPair } from "../../ffi/libc/socket.ts";
import * as V from "../../mod.ts";
import { BackEnd } from "../support/back_end.ts";
import { readBlocks, writeBlocks } from "../support/block_requests.ts";
import { pattern } from "../support/bytes.ts";
import { debianProgram, Guest, startServer, TempDir, testOn, UmlGuest, until, within } from "./harness/mod.ts";

const PAGE = 4096;
const SECTOR = 512;
const SLOW_SECTOR = 1000;
const VIRTIO_ID_BLOCK = 2;
const VIRTIO_ID_RNG = 4;
const VIRTIO_PCI_CAP_SHARED_MEMORY_CFG = 8;

const BlockRequest = V.struct({ type: V.le32, reserved: V.le32, sector: V.le64 });
const Capability = V.struct({
  ...{ vendor: V.u8, next: V.u8, length: V.u8, type: V.u8, bar: V.u8, id: V.u8, padding: V.le16 },
  ...{ offset: V.le32, size: V.le32 },
});

/** A back end that keeps its trace. */
function traced(device, options) {
  const trace = [];
  return Object.assign(new BackEnd(device, { ...options, onTrace: (line) => trace.push(line) }), { trace });
}

/** A disk that reads as `letter` throughout. It calls `onSlowRead` and waits for that before it reads SLOW_SECTOR. */
function disk(letter, enableProtocolFeatures, onSlowRead = () => {}) {
  const config = new Uint8Array(64);
  new DataView(config.buffer).setBigUint64(0, 4096n, true);
  const read = async (request) => {
    if (request.readStruct(BlockRequest).sector === BigInt(SLOW_SECTOR)) await onSlowRead();
    request.write(new Uint8Array(request.writable).fill(letter.charCodeAt(0), 0, -1));
  };
  // A stop that waited for the slow read would outlast the test.
  return traced({ config, queues: [read], stopTimeoutMs: 3_600_000 }, { enableProtocolFeatures });
}

/** Prints the sector's letter and its length. */
const readSector = (name, sector) =>
  `dd if=/dev/${name} bs=${SECTOR} skip=${sector} count=1 iflag=direct 2>/dev/null | fold -w1 | uniq -c | xargs`;

/** The guest-physical address and size of each shared memory region of the entropy device, by ID. */
async function findSharedRegions(guest) {
  const folder = await guest.run("dirname $(realpath /sys/bus/virtio/drivers/virtio_rng/virtio[0-9]*)");
  const config = Uint8Array.fromBase64(await guest.run(`base64 ${folder}/config`));
  const bars = (await guest.run(`cut -d' ' -f1 ${folder}/resource`)).split("\n").map(Number);
  const regions = {};
  for (let at = config[0x34]; at !== 0; at = config[at + 1]) {
    if (config[at] !== 9 || config[at + 3] !== VIRTIO_PCI_CAP_SHARED_MEMORY_CFG) continue;
    const { bar, id, offset, size } = Capability.decode(config, at);
    regions[id] = { address: bars[bar] + offset, size };
  }
  return regions;
}

await testOn("sid", "QEMU uses the optional protocol features", async (t) => {
  const optional = V.VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT | V.VHOST_USER_PROTOCOL_F_GPA_ADDRESSES
    // QEMU accepts this one, and goes on sending fds.
    | V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS;
  const layouts = ["packed=off", "packed=on"];
  const names = ["vda", "vdb"];
  const ended = Promise.withResolvers();
  await using stack = new AsyncDisposableStack();
  stack.defer(ended.resolve);
  let slowReads = 0;
  const sources = layouts.map(() => stack.use(disk("s", optional, () => (slowReads++, ended.promise))));
  const targets = layouts.map(() => stack.use(disk("t", optional)));
  const qemuArgs = (disks) => [
    // A PCI Express device has no room in its configuration space to describe two regions.
    ...["-device", "pci-bridge,id=bridge1,chassis_nr=1,pref64-reserve=64M,mem-reserve=64M"],
    ...disks.flatMap(({ path }, i) => [
      ...["-chardev", `socket,id=disk${i},path=${path}`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${i},num-queues=1,inflight-migration=on,${layouts[i]}`],
    ]),
  ];
  await using guest = await Guest.boot({
    ...{ stack: "sid", memoryMiB: 256, modules: ["virtio_blk", "virtio_rng"] },
    ...{ kernelArgs: ["iomem=relaxed"], qemuArgs: qemuArgs(sources) },
  });

  await t.step("GPA_ADDRESSES: disks work with none of QEMU's own addresses", async () => {
    for (const [i, { trace }] of sources.entries()) {
      assert.equal(await guest.run(readSector(names[i], 7)), "512 s");
      const regions = trace.map((line) => line.match(/ADD_MEM_REG guestAddress=(\w+) .*userAddress=(\w+)/));
      assert.ok(regions.some(Boolean));
      for (const [, guestAddress, userAddress] of regions.filter(Boolean)) assert.equal(userAddress, guestAddress);
    }
  });

  await t.step(
    "GET_VRING_BASE_INFLIGHT: a read that never ends is repeated after a pause and a migration",
    async () => {
      const reads = names.map((name) => guest.spawn(readSector(name, SLOW_SECTOR)));
      await until("the slow reads", () => slowReads === 2);
      // With a later request done, only the inflight region can tell which one is missing.
      for (const name of names) assert.equal(await guest.run(`cat /sys/block/${name}/serial`), "s".repeat(20));
      await guest.pause();
      await guest.resume();
      await until("the slow reads to come again", () => slowReads === 4);
      await guest.migrate({ qemuArgs: qemuArgs(targets) });
      for (const read of reads) assert.equal(await read.output(), "512 t");
      for (const name of names) assert.equal(await guest.run(readSector(name, 9)), "512 t");
      assert.deepEqual([...sources, ...targets].flatMap(({ messages }) => messages), []);
    },
  );

  // QEMU's generic device cannot migrate, so it comes only now.
  let served = 0;
  const entropy = stack.use(
    traced(
      {
        queues: [(request) => (served++, request.write(crypto.getRandomValues(new Uint8Array(request.writable))))],
        sharedRegions: [16 * PAGE, 0, 48 * PAGE],
        protocolFeatures: V.VHOST_USER_PROTOCOL_F_HOST_NOTIFIER | V.VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD,
      },
      { enableFeatures: V.VIRTIO_F_NOTIFICATION_DATA, disableFeatures: V.VIRTIO_F_RING_PACKED },
    ),
  );
  const addr = { type: "unix", data: { path: entropy.path } };
  await guest.qmp("chardev-add", { id: "rng", backend: { type: "socket", data: { addr, server: false } } });
  await guest.qmp("device_add", {
    ...{ driver: "vhost-user-test-device-pci", bus: "bridge1", addr: "1", chardev: "rng" },
    ...{ "virtio-id": VIRTIO_ID_RNG, "page-per-vq": true },
  });
  await guest.run("until grep -q virtio /sys/class/misc/hw_random/rng_current; do sleep 0.1; done");
  const { mappings, queues } = entropy.connection;
  using file = new V.SharedMemory(3 * PAGE);
  const words = new Uint32Array(file.bytes.buffer);

  await t.step("SHMEM: the guest reads and writes a file through a BAR", async () => {
    const regions = await findSharedRegions(guest);
    assert.deepEqual(Object.entries(regions).map(([id, { size }]) => [id, size]), [
      ["0", 16 * PAGE],
      ["2", 48 * PAGE],
    ]);
    const peek = async ({ region, offset }) => Number(await guest.run(`devmem ${regions[region].address + offset}`));
    const poke = ({ region, offset }, value) => guest.run(`devmem ${regions[region].address + offset} 32 ${value}`);
    const [readOnly, writable] = [{ region: 0, offset: PAGE, size: PAGE }, { region: 2, offset: 5 * PAGE, size: PAGE }];
    words[0] = 0x1234_5678;
    words[PAGE / 4] = 0x9abc_def0;
    await mappings.mapShared({ ...readOnly, fd: file.fd });
    await mappings.mapShared({ ...writable, fd: file.fd, fdOffset: PAGE, writable: true });
    assert.deepEqual([await peek(readOnly), await peek(writable)], [0x1234_5678, 0x9abc_def0]);
    await poke(writable, 42);
    assert.equal(words[PAGE / 4], 42);

    await assert.rejects(mappings.mapShared({ ...writable, fd: file.fd }), V.RefusedError);
    await mappings.unmapShared(writable);
    assert.notEqual(await peek(writable), 42);
    await mappings.mapShared({ ...writable, fd: file.fd });
    assert.equal(await peek(writable), 0x1234_5678);
  });

  await t.step("HOST_NOTIFIER and NOTIFICATION_DATA: a kick lands in the device's page, with its index", async () => {
    await mappings.setHostNotifier(0, { fd: file.fd, offset: 2 * PAGE, size: PAGE });
    const read = guest.spawn("head -c 4096 /dev/hwrng | wc -c");
    await until("a kick of queue 0 for the next request", () => words[2 * PAGE / 4] === (served + 1) << 16);
    await mappings.setHostNotifier(0);
    queues[0].wake();
    assert.equal(await read.output(), "4096");
    assert.deepEqual(entropy.messages, []);
  });
});

Deno.test("user-mode Linux reads a disk with in-band notifications alone, also after a reset", async () => {
  await using backEnd = disk("u", V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS);
  await using guest = await UmlGuest.boot({ devices: [[backEnd.path, VIRTIO_ID_BLOCK]], modules: ["virtio_blk"] });
  const count = (text) => backEnd.trace.filter((line) => line.startsWith(text)).length;
  for (const _driver of [1, 2]) {
    assert.equal(await guest.run(readSector("vda", 7)), "512 u");
    assert.equal(await guest.run("dd if=/dev/vda bs=4k iflag=direct 2>/dev/null | tr -cd u | wc -c"), `${2 ** 21}`);
    await guest.run("cd /sys/bus/virtio/drivers/virtio_blk; echo virtio0 >unbind; echo virtio0 >bind");
  }
  assert.ok(count("<- VRING_KICK") > 0 && count("<- BACKEND_VRING_CALL ack 0x0") > 0);
  assert.deepEqual([count("<- SET_VRING_KICK"), count("<- SET_VRING_CALL")], [0, 0]);
  assert.deepEqual(backEnd.messages, []);
});

/** Passes on messages until either side leaves. libvhost-user implements in-band notifications, and this adds the offer. */
async function forwardOfferingInband(from, to) {
  using _ = to;
  while (true) {
    using message = await from.receive();
    if (!message) return;
    const { request, flags, payload, fds } = message;
    if (request === REQUESTS.GET_PROTOCOL_FEATURES.code && payload.length === 8) {
      new BigUint64Array(payload.buffer)[0] |= V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS;
    }
    await to.send(request, flags, payload, fds.map(({ raw }) => raw));
  }
}

const fetchDaemon = () => debianProgram("sid", "qemu-storage-daemon", "qemu-utils");
await testOn("sid", "our front end uses qemu-storage-daemon's disk with in-band notifications alone", async () => {
  using dir = new TempDir();
  const [socketPath, path] = [dir.file("socket"), dir.file("disk")];
  Deno.writeFileSync(path, new Uint8Array(64 * PAGE));
  await using _ = await startServer(
    "qemu-storage-daemon",
    [...[...(await fetchDaemon()).argv, "--blockdev", `driver=file,node-name=disk,filename=${path}`], ...[
      "--export",
      `vhost-user-blk,id=x,node-name=disk,writable=on,addr.type=unix,addr.path=${socketPath}`,
    ]],
    [socketPath],
  );
  const [ours, theirs] = socketPair();
  using near = new Channel(theirs, REQUESTS), far = new Channel(connectUnix(socketPath), REQUESTS), __ = ours;
  forwardOfferingInband(near, far);
  forwardOfferingInband(far, near);

  const trace = [];
  await using driver = await V.Driver.attach(Fd.duplicate(ours.raw).raw, {
    enableProtocolFeatures: V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS,
    onTrace: (line) => trace.push(line),
  });
  for (let page = 0; page < 64; page++) {
    const data = pattern(PAGE, page);
    assert.equal(await within("a write", writeBlocks(driver.queues[0], 8 * page, data)), 0);
    assert.deepEqual(await within("a read", readBlocks(driver.queues[0], 8 * page, PAGE)), { data, status: 0 });
  }
  assert.ok(trace.some((line) => line.startsWith("<- BACKEND_VRING_CALL")));
  assert.deepEqual(trace.filter((line) => /SET_VRING_(KICK|CALL)/.test(line)), []);
}, fetchDaemon);
