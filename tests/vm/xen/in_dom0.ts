/** What ../xen_test.ts runs inside its dom0. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { NetSwitch, VIRTIO_NET_F_MRG_RXBUF } from "../../../devices/net/mod.ts";
import { serveVsock } from "../../../devices/vsock/mod.ts";
import { bufferAt } from "../../../ffi/libc/libc.ts";
import { memfd } from "../../../ffi/libc/mapping.ts";
import {
  AsyncCopies,
  ChainBatch,
  ThreadCopyEngine,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  workerEngine,
} from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { assertBytes, cat, fdCount, pattern, tempDir, u16, u32, u64, until } from "../../support/mod.ts";
import { LAYOUTS, readable, writable } from "../../support/raw_ring.ts";
import { Grants, PAGE } from "./memory.ts";
import { DATA, GRANT_BIT, grantMappings, PATIENCE_MS, region, SIZE, TABLES, XenRig } from "./rig.ts";

/** Neither is aligned, and both buffers cross pages. The first also crosses regions in the table "on-demand". */
const [IN, OUT, LENGTH] = [DATA + 1001, DATA + 0x10000 + 4093, 9000];
const TABLE = DATA + 0x20000 - 24;
const XEN = { enableProtocolFeatures: VHOST_USER_PROTOCOL_F_XEN_MMAP };
const KINDS = Object.keys(TABLES);
/** The front end then sends whole tables, where it would otherwise add and remove regions. */
const NO_SLOTS = VHOST_USER_PROTOCOL_F_XEN_MMAP | VHOST_USER_PROTOCOL_F_REPLY_ACK;

const test = (name, fn) => Deno.test({ name, fn, sanitizeResources: false, sanitizeOps: false });
const whole = (grant: Grants, describe) => describe(GRANT_BIT | BigInt(grant.address), PAGE);

test("without Xen's drivers, the option names the modules to load", () => {
  const shell = (script) => assert.ok(new Deno.Command("sh", { args: ["-ec", script] }).outputSync().success);
  shell("rmmod xen_gntdev xen_privcmd");
  const start = () => new BackEnd({}, XEN);
  assert.throws(start, /Load their drivers with `modprobe -a xen-privcmd xen-gntdev`/);
  shell("insmod /modules/xen-gntdev.ko; insmod /modules/xen-privcmd.ko");
});

for (const kind of KINDS) {
  test(`${kind}: chains carry checked data on both layouts, through a pause`, async () => {
    for (const layout of LAYOUTS) {
      const protocolFeatures = layout === "packed" ? NO_SLOTS : undefined;
      await using rig = await XenRig.start(kind, { layout, protocolFeatures, device: { queues: [echo] } });
      assert.equal(await rig.request(rig.input(IN, pattern(LENGTH, 1)), rig.output(OUT, LENGTH)), LENGTH);
      assertBytes(rig.read(OUT - 1, LENGTH + 2), cat(Uint8Array.of(0), pattern(LENGTH, 1), Uint8Array.of(0)));
      await rig.startQueue(await rig.frontend.stopQueue(0));
      const chain = [rig.input(IN, pattern(LENGTH, 2)), rig.output(OUT, 7), rig.output(OUT + 7, LENGTH - 7)];
      assert.equal(await rig.request(rig.table(TABLE, chain)), LENGTH);
      assertBytes(rig.read(OUT, LENGTH), pattern(LENGTH, 2));
      await rig.frontend.setMemory([]);
      assert.equal(grantMappings(), 0);
      assert.deepEqual(rig.backEnd.messages, []);
    }
  });

  test(`${kind}: batches, file transfers, copy engines, scattered and direct buffers`, async () => {
    await using rig = await XenRig.start(kind);
    const take = (seed) => rig.take(rig.input(IN, pattern(LENGTH, seed)), rig.output(OUT, LENGTH));
    const check = (seed) => assertBytes(rig.read(OUT, LENGTH), pattern(LENGTH, seed));
    using file = memfd("test", LENGTH);

    let request = take(3);
    const batch = new ChainBatch();
    batch.add(request, LENGTH);
    assert.equal(batch.sendTo(file.raw, 0), LENGTH);
    assert.equal(request.receiveFrom(file.raw, 0), LENGTH);
    rig.finish(request);
    check(3);

    request = take(4);
    assert.equal(await request.sendToFile(file.raw, 0), LENGTH);
    assert.equal(await request.receiveFromFile(file.raw, 0), LENGTH);
    rig.finish(request);
    check(4);

    await using engine = new ThreadCopyEngine();
    await using copies = new AsyncCopies(rig.queue, engine);
    const target = new Uint8Array(LENGTH);
    copies.submit([{ request: take(5), target, source: pattern(LENGTH, 6) }]);
    await copies.drain();
    assertBytes(target, pattern(LENGTH, 5));
    check(6);
    rig.queue.flush();

    const mappings = grantMappings();
    const spans = [DATA + 4 * PAGE + 16, DATA].map((at) => ({ address: rig.address(at), length: 2 * PAGE }));
    const buffer = rig.backEnd.connection.bufferAt(spans);
    buffer.writeAt(5, pattern(3 * PAGE, 7));
    assertBytes(cat(rig.read(DATA + 4 * PAGE + 21, 2 * PAGE - 5), rig.read(DATA, PAGE + 5)), pattern(3 * PAGE, 7));
    buffer.readAt(5, target);
    assertBytes(target, pattern(LENGTH, 7));
    {
      using pinned = buffer.pin();
      const pieces = pinned.spans.map(({ address, length }) => new Uint8Array(bufferAt(BigInt(address), length)));
      assertBytes(cat(...pieces).subarray(5, 5 + 3 * PAGE), pattern(3 * PAGE, 7));
    }
    assert.equal(grantMappings(), mappings);

    // A peek finds no grants, and the device carries on with `take`, as it must during a migration too.
    rig.ring.add(rig.input(IN, pattern(60, 8)));
    const direct = rig.queue.peek(1, false);
    assert.equal(direct.count, kind === "foreign" ? 1 : 0);
    if (direct.count > 0) direct.readInto(0, 0, target, 0, 60);
    else rig.queue.take().readInto(target, 0, 60);
    assertBytes(target.subarray(0, 60), pattern(60, 8));
    assert.deepEqual(rig.backEnd.messages, []);
  });
}

test("a Worker serves each kind of region", async () => {
  const worker = new Worker(new URL("../../core/offload/ring_worker.ts", import.meta.url), { type: "module" });
  const engine = workerEngine(worker);
  for (const kind of KINDS) {
    await using rig = await XenRig.start(kind, { device: { queues: [engine] } });
    assert.equal(await rig.request(rig.input(IN, pattern(LENGTH, 9)), rig.output(OUT, LENGTH + 1)), LENGTH + 1);
    assertBytes(rig.read(OUT + 1, LENGTH), pattern(LENGTH, 9));
    assert.deepEqual(rig.backEnd.messages, []);
  }
  worker.terminate();
  assert.equal(grantMappings(), 0);
});

test("an engine that does not know Xen is never handed its regions", async () => {
  const engine = { features: BigInt.asUintN(64, -1n), start: () => assert.fail("it was started") };
  await using rig = await XenRig.start("foreign", { device: { queues: [engine] } });
  assert.match(rig.backEnd.messages.join(), /its engine cannot map a Xen domain's memory/);
});

test("the block example serves a disk with --xen", async () => {
  using dir = tempDir();
  const [path, disk] = [dir.join("s"), dir.join("disk")];
  Deno.writeFileSync(disk, new Uint8Array(16 * PAGE));
  await using _child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--no-config", "examples/block.ts", "--xen", "--log-level=error", path, disk],
  }).spawn();
  await until(() => existsSync(path), PATIENCE_MS, { intervalMs: 500 });
  for (const [sector, kind] of ["foreign", "mixed"].entries()) {
    await using rig = await XenRig.start(kind, { path });
    const data = pattern(2 * PAGE, sector);
    const header = (type) => rig.input(DATA, cat(u32(type, 0), u64(sector)));
    await rig.request(header(1), rig.input(IN, data), rig.output(TABLE, 1));
    assertBytes(Deno.readFileSync(disk).subarray(512 * sector, 512 * sector + data.length), data);
    assert.equal(await rig.request(header(0), rig.output(OUT, data.length), rig.output(TABLE, 1)), data.length + 1);
    assertBytes(rig.read(OUT, data.length), data);
  }
});

test("the switch carries frames both ways between foreign memory and grants", async () => {
  const [RX, TX, HEADER, ROOM] = [0, 1, 12, 1000];
  using dir = tempDir();
  const errors = [];
  await using network = new NetSwitch();
  function plug(kind, name) {
    const path = dir.join(name);
    network.addGuest({ socketPath: path, ...XEN, onError: (error) => errors.push(error) });
    return XenRig.start(kind, { path, queueCount: 2, features: VIRTIO_NET_F_MRG_RXBUF });
  }
  for (const kind of ["grant", "on-demand"]) {
    await using left = await plug("foreign", `left-${kind}`), right = await plug(kind, `right-${kind}`);
    for (const [id, [from, to]] of [[left, right], [right, left]].entries()) {
      const frame = (length) => cat(u16(-1, -1, -1, 2, 0, id, 0xb588), pattern(length - 14, id + length));
      const [short, long] = [frame(60), frame(1514)];
      for (let i = 0; i < 3; i++) to.send(RX, to.output(OUT + i * ROOM, ROOM));
      from.send(TX, from.input(IN, cat(new Uint8Array(HEADER), short)));
      from.send(TX, from.input(TABLE, new Uint8Array(HEADER)), from.input(IN + 2000, long));
      assert.deepEqual(await to.usedLengths(RX, 3), [HEADER + 60, ROOM, HEADER + 1514 - ROOM]);
      // The header ends with the count of buffers.
      assertBytes(to.read(OUT + HEADER - 2, 2 + 60), cat(u16(1), short));
      assertBytes(to.read(OUT + ROOM + HEADER - 2, 2 + 1514), cat(u16(2), long));
      await from.usedLengths(TX, 2);
    }
  }
  assert.deepEqual(errors, []);
});

test("vsock carries a stream to a Unix socket and back on each kind of region", async () => {
  const [RX, TX, HEADER, REQUEST, RESPONSE, RW] = [0, 1, 44, 1, 2, 5];
  const header = (op, length) => cat(u64(3, 2), u32(1024, 7, length), u16(1, op), u32(0, 2 ** 16, 0));
  for (const kind of KINDS) {
    using dir = tempDir();
    const [path, udsPath, errors] = [dir.join("s"), dir.join("host"), []];
    using listener = Deno.listen({ transport: "unix", path: `${udsPath}_7` });
    await using _vsock = serveVsock({ socketPath: path, udsPath, ...XEN, onError: (error) => errors.push(error) });
    await using rig = await XenRig.start(kind, { path, queueCount: 2 });
    const rxAt = (index) => OUT + index * (HEADER + PAGE);
    const opAt = (index) => rig.read(rxAt(index) + 30, 1)[0];
    for (let i = 0; i < 6; i++) rig.send(RX, rig.output(rxAt(i), HEADER + PAGE));
    rig.send(TX, rig.input(TABLE, header(REQUEST, 0)));
    using host = await listener.accept();
    await rig.usedLengths(RX, 1);
    assert.equal(opAt(0), RESPONSE);

    rig.send(TX, rig.input(DATA, header(RW, LENGTH)), rig.input(IN, pattern(LENGTH, 1)));
    const received = new Uint8Array(LENGTH);
    for (let at = 0; at < LENGTH;) at += await host.read(received.subarray(at)) ?? assert.fail("it was closed");
    assertBytes(received, pattern(LENGTH, 1));

    assert.equal(await host.write(pattern(LENGTH, 2)), LENGTH);
    const payloads = (await rig.usedLengths(RX, 4)).map((used, i) => rig.read(rxAt(i) + HEADER, used - HEADER));
    assertBytes(cat(...payloads), pattern(LENGTH, 2));
    assert.deepEqual(errors, []);
  }
  assert.equal(grantMappings(), 0);
});

test("Xen lets the guest revoke a grant once its request is used or put back, and not before", async () => {
  await using rig = await XenRig.start("mixed");
  const [held, done, returned] = [new Grants(1), new Grants(1), new Grants(1)];
  const first = rig.take(whole(held, writable));
  rig.finish(rig.take(whole(done, writable)));
  rig.queue.putBack(rig.take(whole(returned, writable)));
  assert.deepEqual([done, returned, held].map((grant) => grant.revoke()), [true, true, false]);
  rig.finish(first);
});

test("a read-only grant can be read, and as a writable buffer it stops the queue", async () => {
  await using rig = await XenRig.start("on-demand");
  const grant = new Grants(1, false);
  grant.bytes.set(pattern(PAGE));
  const request = rig.take(whole(grant, readable));
  assertBytes(request.read(PAGE), pattern(PAGE));
  rig.finish(request);
  const buffer = rig.backEnd.connection.bufferAt([{ address: grant.address, length: PAGE }]);
  assert.throws(() => buffer.writeAt(0, pattern(4)), /GuestError: Cannot map grant \d+ of domain 0 for writing/);
  assert.throws(() => buffer.pin(), /GuestError: Cannot map grant \d+ of domain 0 for writing/);
  assert.equal(rig.take(whole(grant, writable)), undefined);
  assert.match(rig.backEnd.messages.join(), /Cannot map grant \d+ of domain 0 for writing/);
});

test("a buffer that is not granted, or too large, stops its queue and leaves nothing mapped", async () => {
  for (
    const [address, length, message] of [
      [GRANT_BIT | 0x8000_0000n, 2 * PAGE, /Cannot map grants 524288 to 524289 of domain 0 for writing/],
      [GRANT_BIT | 0x8000_0000n, 2 ** 28 + 1, /over 65536 pages would be mapped at once/],
      [GRANT_BIT | 1n << 40n, 1, /address 0x10000000000 is not in shared memory/],
    ]
  ) {
    await using rig = await XenRig.start("mixed");
    assert.equal(rig.take(rig.input(IN, pattern(LENGTH)), writable(address, length)), undefined);
    assert.match(rig.backEnd.messages.join(), message);
    await until(() => rig.faults.length > 0);
    assert.equal(grantMappings(), 1);
  }
});

test("a region with a page that does not map is refused", async () => {
  for (
    const [table, change, message] of [
      ["foreign", (at) => region("foreign", at, at + SIZE + PAGE), /Cannot map frame 0x140200 of domain 1/],
      ["foreign", (at) => region("foreign", at - PAGE, at + SIZE), /Cannot map frame 0x13ffff of domain 1/],
      ["foreign", (at) => ({ ...region("foreign", at, at + SIZE), xen: { kind: "foreign", domid: 99 } }), /domain 99/],
      ["foreign", (at) => ({ ...region("foreign", at, at + SIZE), xen: undefined }), /its fd is not a file/],
      ["grant", (at) => region("grant", at, at + 4 * SIZE), /Cannot map grants \d+ to \d+ of domain 0 for writing/],
    ]
  ) {
    await using rig = await XenRig.start(table);
    await assert.rejects(rig.frontend.setMemory([change(rig.memory.address)]), /refused/);
    assert.match(rig.backEnd.messages.join(), message);
    await rig.backEnd.disconnected();
    assert.equal(grantMappings(), 0);
  }
});

test("held requests survive a new table and a pause, and lose their grants with their region", async () => {
  await using rig = await XenRig.start("mixed", { protocolFeatures: NO_SLOTS });
  const older = rig.take(rig.input(IN, pattern(LENGTH, 1)), rig.output(OUT, LENGTH));
  const newer = rig.take(rig.input(TABLE, pattern(9, 2)));
  await rig.frontend.setMemory(rig.regions);
  assertBytes(newer.read(9), pattern(9, 2));
  rig.queue.putBack(older);
  rig.finish(newer);

  const base = await rig.frontend.stopQueue(0);
  assert.equal(grantMappings(), 1);
  await rig.startQueue(base);
  const kept = rig.queue.take();
  kept.copyTo(kept, LENGTH - 1);
  assertBytes(rig.read(OUT, LENGTH - 1), pattern(LENGTH - 1, 1));

  await rig.frontend.setMemory([rig.regions[1]]);
  assert.equal(grantMappings(), 1);
  assert.throws(() => kept.readUint8(), /its memory was removed/);
});

test("a front end that leaves during a file transfer leaves no mapping and no fd", async () => {
  using file = memfd("test", LENGTH);
  const fds = fdCount();
  let transfer;
  {
    await using rig = await XenRig.start("on-demand");
    rig.take(rig.input(IN, pattern(LENGTH)));
    transfer = rig.take(rig.output(OUT, LENGTH)).receiveFromFile(file.raw, 0).catch((error) => error);
    await null;
  }
  assert.equal(await transfer, LENGTH);
  assert.equal(grantMappings(), 0);
  await until(() => fdCount() <= fds);
});

test("a queue holds requests back while many grants are mapped, and then carries on", async () => {
  const taken = [];
  const onAvailable = (queue) => {
    for (let request; (request = queue.take());) taken.push(request);
  };
  await using rig = await XenRig.start("mixed", { device: { queues: [{ onAvailable }] } });
  // These are 8,352 pages. Xen allows only about 60 mappings of one grant at a time, so each is long.
  const table = rig.table(DATA, Array(18).fill(readable(rig.address(SIZE - 464 * PAGE), 464 * PAGE)));
  for (const chain of [table, table, rig.input(IN, pattern(5))]) rig.ring.add(chain);
  onAvailable(rig.queue);
  assert.equal(taken.length, 2);
  rig.finish(taken[0]);
  await until(() => taken.length === 3);
  assertBytes(taken[2].read(5), pattern(5));
  assert.deepEqual(rig.backEnd.messages, []);
});
