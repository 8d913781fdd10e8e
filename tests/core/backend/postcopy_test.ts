import assert from "node:assert/strict";
import { userfaultfd } from "../../../ffi/kernel/userfaultfd.ts";
import { libc } from "../../../ffi/libc/libc.ts";
import * as V from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import {
  cat,
  fdCount,
  mappingCount,
  pattern,
  startScript,
  tempDir,
  test,
  turns,
  u32,
  u64,
  until,
} from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { DATA, Ram, RawRing, readable, writable } from "../../support/raw_ring.ts";

const [POSTCOPY_ADVISE, POSTCOPY_LISTEN] = [28, 29];
const UFFDIO_WAKE = 0x8010aa02;
const POSTCOPY = { enableProtocolFeatures: V.VHOST_USER_PROTOCOL_F_PAGEFAULT };

let obstacle;
try {
  userfaultfd().close();
} catch (error) {
  obstacle = error.message;
}

test("postcopy is refused at start-up where the kernel does not permit it", () => {
  using dir = tempDir();
  const attempt = () => V.serve({ socketPath: dir.join("s"), device: () => ({ queues: [] }), ...POSTCOPY });
  assert.throws(attempt, /vm.unprivileged_userfaultfd=1/);
}, obstacle ? undefined : "this process may use userfaultfd");

for (const slots of [true, false]) {
  test(`a back end waits for a page that has not arrived (${slots ? "memory slots" : "one table"})`, async () => {
    using dir = tempDir(), ram = new Ram();
    // A fault blocks the back end's thread, so whoever serves it needs another process.
    await using child = startScript(`
      import { serve } from "~/mod.ts";
      serve({
        socketPath: "${dir.join("s")}",
        enableProtocolFeatures: ${V.VHOST_USER_PROTOCOL_F_PAGEFAULT}n,
        device: () => ({ queues: [(request) => request.copyTo(request, 8)] }),
        onListen: () => console.log("listening"),
      });`);
    await child.line();
    const protocolFeatures = slots ? ~0n : ~V.VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS;
    using frontend = await V.Frontend.connect(dir.join("s"), { protocolFeatures });
    const postcopy = await frontend.advisePostcopy();
    using faults = postcopy.faultFd;
    const addresses = new Map();
    await postcopy.listen((region, address) => addresses.set(region, address));
    const late = ram.add(2 ** 32, 0x40000);
    await frontend.setFeatures(V.VIRTIO_F_VERSION_1);
    await frontend.setMemory(ram.regions);
    const ring = new RawRing(ram, "split");
    const queue = await frontend.startQueue(0, ring.setup);
    ram.write(DATA, new Uint8Array(8));

    ring.add(readable(2 ** 32 + 0x20000, 8), writable(DATA, 8));
    queue.kick();
    const event = new Uint8Array(32);
    await until(() => faults.read(event));
    const page = addresses.get(late) + 0x20000;
    assert.deepEqual([event[0], event.slice(16, 24), ring.used], [0x12, u64(page), []]);
    late.bytes.set(pattern(8), 0x20000);
    assert.equal(libc().ioctl(faults.raw, UFFDIO_WAKE, u64(page, 0x10000)), 0);
    await ring.untilUsed(1);
    assert.deepEqual(ram.read(DATA, 8), pattern(8));

    await postcopy.end();
    faults.close();
    ring.add(readable(2 ** 32, 8), writable(DATA, 8));
    queue.kick();
    assert.equal((await ring.untilUsed(2))[1].length, 8);
  }, obstacle);
}

for (const [name, ack] of [["QEMU's", u64(0)], ["an empty", R.NOTHING]]) {
  test(`a table is answered with our addresses, and stays untouched until ${name} ack`, async () => {
    await using backEnd = new BackEnd({}, POSTCOPY);
    using ram = new Ram(), client = new R.RawClient(backEnd.path);
    const ring = new RawRing(ram, "split");
    ram.write(DATA, pattern(1));
    ring.add(readable(DATA, 1), writable(DATA, 1));
    assert.deepEqual(await client.ask(POSTCOPY_ADVISE), R.NOTHING);
    assert.deepEqual(await client.ask(POSTCOPY_LISTEN), u64(0));
    client.shareMemory(ram.regions);
    const { payload } = await client.receive();
    const userAddress = new DataView(payload.buffer).getBigUint64(24, true);
    assert.notEqual(Number(userAddress), ram.regions[0].userAddress);
    assert.deepEqual(payload, cat(u32(1, 0), u64(0, ram.regions[0].size, userAddress, 0)));
    client.send(R.SET_FEATURES, u64(2 ** 32));
    client.describeRing(ring, ram);
    client.send(R.SET_VRING_KICK, u64(0x100));
    await client.barrier();
    await turns();
    assert.deepEqual(ring.used, []);
    client.send(R.SET_MEM_TABLE, ack);
    await client.barrier();
    assert.deepEqual(await ring.untilUsed(1), [{ id: 0, length: 1 }]);
  }, obstacle);
}

test("a postcopy that is broken off leaks nothing", async () => {
  await using backEnd = new BackEnd({}, POSTCOPY);
  using ram = new Ram();
  const before = [fdCount(), mappingCount()];
  {
    using client = new R.RawClient(backEnd.path);
    for (const request of [POSTCOPY_ADVISE, POSTCOPY_LISTEN]) await client.ask(request);
    client.shareMemory(ram.regions);
    await client.receive();
  }
  await backEnd.disconnected();
  assert.deepEqual([fdCount(), mappingCount()], before);
}, obstacle);
