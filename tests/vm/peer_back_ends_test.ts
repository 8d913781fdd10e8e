/** Our front end and tools against back ends that we did not write. They need Debian's packages, but no guest. */
import assert from "node:assert/strict";
import { randomFillSync } from "node:crypto";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import * as P from "../../devices/vsock/packet.ts";
import {
  Driver,
  SharedMemory,
  VHOST_F_LOG_ALL,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_VERSION_1,
} from "../../mod.ts";
import { readBlocks, writeBlocks } from "../support/block_requests.ts";
import { runCommand } from "../support/command.ts";
import { MmioGuest } from "../support/mmio_guest.ts";
import { debianProgram, sidProgram, STACKS, startServer, TempDir, testOn, within } from "./harness/mod.ts";

const SECTORS = 16384;
const RING_FEATURES = VIRTIO_F_VERSION_1 | VIRTIO_F_EVENT_IDX | VIRTIO_F_INDIRECT_DESC;

async function probe(socketPath, device) {
  const { stdout, stderr } = await runCommand(
    "cli/main.ts",
    "probe",
    socketPath,
    "--json",
    ...device ? ["--device", device] : [],
  );
  assert.equal(stderr, "");
  return JSON.parse(stdout);
}

/** Writes 4 MiB in requests that are all in flight at once, and checks it through the queue and in the file. */
async function exerciseDisk(queue, path) {
  const pieces = Array.from({ length: 128 }, () => randomFillSync(new Uint8Array(32768)));
  const statuses = await within("the writes", Promise.all(pieces.map((piece, i) => writeBlocks(queue, 64 * i, piece))));
  assert.deepEqual(new Set(statuses), new Set([0]));
  const file = Deno.readFileSync(path);
  for (const [i, data] of pieces.entries()) {
    assert.deepEqual(await within("a read", readBlocks(queue, 64 * i, data.length)), { data, status: 0 });
    assert.deepEqual(file.subarray(i * data.length, (i + 1) * data.length), data);
  }
}

for (const stack of STACKS) {
  const fetchDaemon = () =>
    debianProgram(stack, "qemu-storage-daemon", stack === "sid" ? "qemu-utils" : "qemu-system-common");
  await testOn(stack, "our front end uses qemu-storage-daemon's disk", async (t) => {
    using dir = new TempDir();
    const [socketPath, path] = [dir.file("socket"), dir.file("disk")];
    Deno.writeFileSync(path, new Uint8Array(SECTORS * 512));
    await using _ = await startServer(
      "qemu-storage-daemon",
      [...(await fetchDaemon()).argv, ...["--blockdev", `driver=file,node-name=disk,filename=${path}`], ...[
        "--export",
        `vhost-user-blk,id=x,node-name=disk,writable=on,addr.type=unix,addr.path=${socketPath}`,
      ]],
      [socketPath],
    );

    await t.step("probe reads it", async () => {
      const { features, protocolFeatures, queues, config } = await probe(socketPath, "block");
      assert.ok(features.names.includes("FLUSH") && protocolFeatures.names.includes("CONFIG"));
      assert.deepEqual([queues, config.fields.capacity, config.fields.blk_size], [1, SECTORS, 512]);
    });

    await t.step("through the driver, across a pause and a reboot", async () => {
      await using driver = await Driver.attach(socketPath);
      await exerciseDisk(driver.queues[0], path);
      await driver.pause();
      await driver.resume();
      await exerciseDisk(driver.queues[0], path);
      await driver.reboot();
      await exerciseDisk(driver.queues[0], path);
    });

    await t.step("it marks the dirty log that the front end gives it", async () => {
      await using driver = await Driver.attach(socketPath);
      using log = new SharedMemory(driver.memory.size / 4096 / 8);
      await driver.frontend.setLog(log);
      await driver.frontend.setFeatures(driver.frontend.features | VHOST_F_LOG_ALL);
      const [header, data, status] = [4096, 8192, 4096].map((length) => driver.allocate(length));
      const [queue] = driver.queues;
      await within(
        "a read",
        new Promise((resolve) => {
          queue.add([{ ...header, length: 16 }], [data, { ...status, length: 1 }], resolve);
          queue.kick();
        }),
      );
      const isDirty = (address) => (log.bytes[address >> 15] >> (address >> 12 & 7) & 1) === 1;
      assert.deepEqual([header.address, data.address, data.address + 4096].map(isDirty), [false, true, true]);
    });

    await t.step("through the mmio block", async () => {
      using guest = await MmioGuest.connect(socketPath, { deviceId: 2 });
      assert.deepEqual([await guest.read(0x100), await guest.read(0x114)], [SECTORS, 512]);
      for (const _boot of [1, 2]) {
        await guest.boot(RING_FEATURES);
        await exerciseDisk(guest.queues[0], path);
      }
      assert.deepEqual(guest.errors, []);
    });
  }, fetchDaemon);
}

await testOn("sid", "our front end uses vhost-device-vsock", async (t) => {
  using dir = new TempDir();
  const udsPath = dir.file("host");
  /** It removes and makes its socket anew for each front end, so each step gets a process of its own. */
  const start = async (name) => {
    const args = ["--guest-cid", "12", "--socket", dir.file(name), "--uds-path", udsPath];
    return await startServer(
      "vhost-device-vsock",
      [...await sidProgram("vhost-device-vsock"), ...args],
      [dir.file(name)],
    );
  };
  using listener = Deno.listen({ transport: "unix", path: `${udsPath}_7` });
  (async () => {
    for await (const { readable, writable } of listener) readable.pipeTo(writable).catch(() => {});
  })();

  for (const device of ["vsock", undefined]) {
    await t.step(`probe reads it ${device ? "by name" : "as any device"}`, async () => {
      await using _ = await start(`probe-${device}`);
      const { features, queues, config } = await probe(dir.file(`probe-${device}`), device);
      assert.ok(features.names.includes("VERSION_1"));
      assert.deepEqual([queues, config.bytes, config.fields], [3, "0c00000000000000", device && { guest_cid: 12 }]);
    });
  }

  await t.step("through the driver", async () => {
    await using _ = await start("driver");
    await using guest = await VsockGuest.attach(dir.file("driver"));
    const socket = await within("a connection", guest.connect(7));
    for (let round = 0; round < 100; round++) {
      const data = randomFillSync(new Uint8Array(40_000));
      await socket.write(data);
      const echoed = [];
      while (echoed.length < data.length) echoed.push(...await within("the echo", socket.read()));
      assert.deepEqual(Uint8Array.from(echoed), data);
    }
  });

  await t.step("through the mmio block", async () => {
    await using _ = await start("mmio");
    using guest = await MmioGuest.connect(dir.file("mmio"), { deviceId: 19, queueCount: 2 });
    const srcCid = await guest.read(0x100);
    assert.equal(srcCid, 12);
    await guest.boot(VIRTIO_F_VERSION_1 | VIRTIO_F_EVENT_IDX, 2);
    const [rx, tx] = guest.queues;
    const exchange = async (op, payload, expectedOp) => {
      const header = Object.assign(new P.Header(), { srcCid, dstCid: 2, srcPort: 99, dstPort: 7, type: P.TYPE_STREAM });
      const view = new DataView(new ArrayBuffer(P.HEADER_SIZE));
      Object.assign(header, { op, len: payload.length, bufAlloc: 65536 }).encode(view);
      await tx.request([new Uint8Array(view.buffer), ...payload.length > 0 ? [payload] : []]);
      while (true) {
        const packet = await rx.request([], [P.HEADER_SIZE, 4096]);
        header.decode(new DataView(packet.buffer));
        if (header.op === expectedOp) return packet.subarray(P.HEADER_SIZE);
      }
    };
    await within("a response", exchange(P.OP_REQUEST, new Uint8Array(), P.OP_RESPONSE));
    const data = randomFillSync(new Uint8Array(3000));
    assert.deepEqual(await within("the echo", exchange(P.OP_RW, data, P.OP_RW)), data);
    assert.deepEqual(guest.errors, []);
  });
}, () => sidProgram("vhost-device-vsock"));
