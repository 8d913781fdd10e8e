/** The tests that vdpa_test.ts runs inside its guest. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { serveVdpa } from "../../../core/offload/vdpa/mod.ts";
import { Driver, SharedMemory } from "../../../mod.ts";
import { writeBlocks } from "../../support/block_requests.ts";
import { assertBytes, cat, fromHex, pattern, u64 } from "../../support/bytes.ts";
import { until, within } from "../../support/wait.ts";
import { attach, contents, diskSteps, expectPage, readInto } from "./disk_steps.ts";
import { loopThroughQemu } from "./qemu_nic.ts";
import { migrateQemu } from "./qemu_steps.ts";
import { addDevice, Log, MEMORY_SIZE, PAGE, qmp, spawn, startBackEnd, submit, WAIT_MS, whileFrozen } from "./rig.ts";

assert.ok(existsSync("/simulators"), "These tests create devices, so they run only inside their guest");

const SIMULATED_SECTORS = 0x40000;
const VIRTIO_NET_F_MAC = 1n << 5n;
const VIRTIO_NET_F_CTRL_VQ = 1n << 17n;
const VIRTIO_NET_F_CTRL_MAC_ADDR = 1n << 23n;
const NET_HEADER_SIZE = 12;

const heldMemory = ({ pid }) => Deno.readTextFileSync(`/proc/${pid}/maps`).match(/vhostkit-memory/g)?.length ?? 0;

Deno.test("the kernel's block simulator", async (t) => {
  const device = await addDevice("blk", "vdpasim_blk");
  await using backEnd = await startBackEnd(device);
  await diskSteps(t, backEnd, { sectors: SIMULATED_SECTORS, queueCount: 1 });
  assert.doesNotMatch(backEnd.log, /error/i);

  await t.step("the device does not reach memory that was taken away", async () => {
    await using driver = await attach(backEnd);
    using extra = new SharedMemory(PAGE, 2 ** 32);
    const read = () => readInto(driver, driver.queues[0], 1, [{ address: extra.guestAddress, length: PAGE }]);
    await driver.frontend.setMemory([driver.memory, extra]);
    assert.equal(await read(), 0);
    extra.bytes.fill(0);
    await driver.frontend.setMemory([driver.memory]);
    assert.notEqual(await read(), 0);
    assertBytes(extra.bytes, new Uint8Array(PAGE));
  });

  await t.step("the device does not reach the back end's own addresses, also after a reset", async () => {
    await using driver = await attach(backEnd);
    await expectPage(driver.queues[0], 0);
    await driver.reboot();
    const [address] = Deno.readTextFileSync(`/proc/${backEnd.pid}/maps`).match(/^\w+(?=.*vhostkit-memory)/m);
    const span = { address: parseInt(address, 16) + MEMORY_SIZE - PAGE, length: PAGE };
    assert.notEqual(await readInto(driver, driver.queues[0], 1, [span]), 0);
    assertBytes(driver.memory.bytes.subarray(-PAGE), new Uint8Array(PAGE));
  });

  await t.step("the relay refuses a buffer among its own rings, and a reboot brings the queue back", async () => {
    await using driver = await attach(backEnd);
    using log = new Log(driver);
    await log.start();
    readInto(driver, driver.queues[0], 1, [{ address: MEMORY_SIZE, length: PAGE }]);
    await until(() => /Queue 0 is stopped: address 0x800000 is not in shared memory/.test(backEnd.log), WAIT_MS);
    await driver.reboot();
    await expectPage(driver.queues[0], 1);
  });

  await t.step("a device that is in use is refused", () => {
    assert.throws(() => serveVdpa({ socketPath: "/tmp/second.sock", device }), /busy\. Another process is using it$/);
  });

  await t.step("nothing of a front end is left once it has gone", async () => {
    await until(() => heldMemory(backEnd) === 0, WAIT_MS);
    const fds = [...Deno.readDirSync(`/proc/${backEnd.pid}/fd`)].length;
    {
      await using driver = await attach(backEnd);
      using log = new Log(driver);
      await log.start();
      await expectPage(driver.queues[0], 2);
      assert.ok(heldMemory(backEnd) > 0);
    }
    await until(
      () => heldMemory(backEnd) === 0 && [...Deno.readDirSync(`/proc/${backEnd.pid}/fd`)].length <= fds,
      WAIT_MS,
    );
  });

  await t.step("a guest of QEMU boots from the disk, and reads on after a live migration", () => migrateQemu(backEnd));

  backEnd.kill("SIGTERM");
  assert.equal((await backEnd.status).code, 0);
});

Deno.test("the kernel's network simulator", async (t) => {
  const mac = fromHex("02 00 00 00 00 01");
  await using backEnd = await startBackEnd(await addDevice("net", "vdpasim_net", "mac", "02:00:00:00:00:01"));
  const features = VIRTIO_NET_F_MAC | VIRTIO_NET_F_CTRL_VQ | VIRTIO_NET_F_CTRL_MAC_ADDR;
  await using driver = await attach(backEnd, { features });
  const { frontend } = driver;
  const frame = (to, seed) => cat(new Uint8Array(NET_HEADER_SIZE), to, pattern(200, seed));
  const receive = () => {
    const buffer = driver.allocate(PAGE);
    buffer.bytes.fill(0);
    return submit(driver.queues[0], [], [buffer]).then((length) => buffer.bytes.subarray(0, length));
  };
  /** The simulator receives the frames that it sends to its own address. */
  async function loop(to, count = 8, received = Array.from({ length: count }, receive)) {
    await within(Promise.all(received.map((_, i) => driver.queues[1].request([frame(to, i)]))), WAIT_MS);
    (await within(Promise.all(received), WAIT_MS)).forEach((bytes, i) => assertBytes(bytes, frame(to, i)));
  }

  await t.step("frames loop back without the back end", async () => {
    assert.equal(frontend.queueCount, 3);
    assert.equal(frontend.features & features, features);
    assert.deepEqual(await frontend.readConfig(0, 6), mac);
    await loop(mac);
    await whileFrozen(backEnd, () => loop(mac));
  });

  await t.step("receive buffers wait through a pause, a relay, and a stop of another ring", async () => {
    using log = new Log(driver);
    const waiting = Array.from({ length: 16 }, receive);
    await driver.pause();
    await driver.resume();
    await loop(mac, 4, waiting.splice(0, 4));
    await log.start();
    await loop(mac, 4, waiting.splice(0, 4));
    await log.stop();
    await frontend.enableQueue(2, false);
    await loop(mac, 4, waiting.splice(0, 4));
    await frontend.enableQueue(2, true);
    await loop(mac, 4, waiting);
  });

  await t.step("frames loop back after a reset", async () => {
    await driver.reboot();
    await loop(mac);
  });

  await t.step("a relayed run's log covers every page that changed", async () => {
    using log = new Log(driver);
    await log.start();
    await log.expectCovers(24, () => loop(mac, 24));
  });

  await t.step("the control queue reaches the device, and its setting outlasts a pause", async () => {
    const other = fromHex("02 00 00 00 00 02");
    assert.deepEqual(
      await within(driver.queues[2].request([Uint8Array.of(1, 1), other], 1), WAIT_MS),
      Uint8Array.of(0),
    );
    await driver.pause();
    await driver.resume();
    assert.deepEqual(await frontend.readConfig(0, 6), other);
    await loop(other);
  });

  await t.step("QEMU's card gets the frames for its address, also after a pause and a migration", async () => {
    await using fresh = await startBackEnd(await addDevice("nic", "vdpasim_net", "mac", "02:00:00:00:00:03"));
    await loopThroughQemu(fresh);
    assert.doesNotMatch(fresh.log, /error/i);
  });
  assert.doesNotMatch(backEnd.log, /error/i);
});

/** A VDUSE disk of 1 MiB, which cannot be suspended. With `latencyMs`, it is all zeros and slow. */
async function storageDaemon(name, latencyMs?) {
  Deno.writeFileSync(`/tmp/${name}.img`, new Uint8Array(2 ** 20));
  const disk = latencyMs
    ? `driver=null-co,size=${2 ** 20},read-zeroes=on,latency-ns=${latencyMs * 1e6}`
    : `driver=file,filename=/tmp/${name}.img`;
  const stack = new AsyncDisposableStack();
  stack.use(spawn(
    "/usr/bin/qemu-storage-daemon",
    ...["--blockdev", `${disk},node-name=disk`],
    ...["--export", `vduse-blk,id=disk,node-name=disk,name=${name},writable=on,num-queues=2`],
    ...["--chardev", `socket,id=qmp,path=/tmp/${name}.qmp,server=on,wait=off`, "--monitor", "chardev=qmp"],
  ));
  const { execute } = stack.use(await qmp(`/tmp/${name}.qmp`));
  return Object.assign(stack, { execute, device: await addDevice(name, "vduse") });
}

Deno.test("qemu-storage-daemon's VDUSE disk", async (t) => {
  await using daemon = await storageDaemon("qsd");
  await using backEnd = await startBackEnd(daemon.device);
  await diskSteps(t, backEnd, { sectors: 2048, queueCount: 2 });

  await t.step("the data is in the daemon's file", () => {
    assertBytes(Deno.readFileSync("/tmp/qsd.img").subarray(7 * PAGE, 8 * PAGE), contents(7));
  });

  await t.step("the relay passes on chains that are longer than the ring", async () => {
    await using driver = await attach(backEnd, { queueSize: 8 });
    using log = new Log(driver);
    await log.start();
    await log.expectCovers(48, () =>
      Promise.all([0, 1, 2].map(async (first) => {
        const buffers = Array.from({ length: 16 }, () => driver.allocate(PAGE));
        assert.equal(await readInto(driver, driver.queues[0], first, buffers), 0);
        buffers.forEach(({ bytes }, i) => assertBytes(bytes, contents(first + i)));
      })));
  });

  await t.step("a change of the configuration reaches the front end, also from during a pause", async () => {
    let changes = 0;
    await using driver = await attach(backEnd, { onConfigChange: () => void changes++ });
    await expectPage(driver.queues[0], 0);
    await daemon.execute("block_resize", { "node-name": "disk", size: 2 * 2 ** 20 });
    await until(() => changes === 1, WAIT_MS);
    assert.deepEqual(await driver.frontend.readConfig(0, 8), u64(4096));
    await driver.pause();
    await daemon.execute("block_resize", { "node-name": "disk", size: 3 * 2 ** 20 });
    await driver.resume();
    await until(() => changes === 2, WAIT_MS);
    assert.deepEqual(await driver.frontend.readConfig(0, 8), u64(6144));
  });
  assert.doesNotMatch(backEnd.log, /error/i);
});

Deno.test("the library, with a slow disk that cannot be suspended", async (t) => {
  await using daemon = await storageDaemon("slow", 500);
  const errors = [];
  const socket = "/tmp/slow.sock";
  await using server = serveVdpa({ socketPath: socket, device: daemon.device, onError: (error) => errors.push(error) });
  assert.deepEqual([server.deviceId, server.queueCount, server.maxQueueSize], [2, 2, 256]);

  for (const relayed of [false, true]) {
    await t.step(`a pause waits for the requests that the device has, ${relayed ? "relayed" : "direct"}`, async () => {
      await using driver = await attach({ socket });
      using log = new Log(driver);
      if (relayed) await log.start();
      await expectPage(driver.queues[0], 0, new Uint8Array(PAGE));
      let done = 0;
      for (const queue of driver.queues) expectPage(queue, 0, new Uint8Array(PAGE)).then(() => done++);
      await new Promise((resolve) => setTimeout(resolve, 100));
      await driver.pause();
      await until(() => done === 2, WAIT_MS);
      assert.deepEqual(errors, []);
    });
  }

  await t.step("memory that is not whole pages is refused", async () => {
    await using _driver = await Driver.attach(socket, { memorySize: MEMORY_SIZE + 512 });
    assert.match(errors[0].message, /^Queue 0 is stopped: the 0x800200 bytes of memory at 0x0 are not whole pages/);
  });
});

Deno.test("the block simulator with pinned memory, as hardware has it", async (t) => {
  const reload = "rmmod vdpa_sim_net vdpa_sim_blk vdpa_sim && cd /simulators && insmod 1.ko use_va=0 && insmod 2.ko";
  await using shell = spawn("sh", "-c", reload);
  assert.ok((await shell.status).success);
  const errors = [];
  const socket = "/tmp/pinned.sock";
  const device = await addDevice("pinned", "vdpasim_blk");
  await using _server = serveVdpa({ socketPath: socket, device, onError: (error) => errors.push(error) });
  await using driver = await attach({ socket }, { memorySize: 2 ** 20 });
  /** Memory whose neighbouring pages are not neighbours in the host. */
  function scattered(pages) {
    const memory = new SharedMemory(pages * PAGE, 2 ** 32);
    for (const first of [0, 1]) for (let page = first; page < pages; page += 2) memory.bytes[page * PAGE] = 1;
    return memory;
  }

  await t.step("data reaches memory that is in many pieces", async () => {
    using extra = scattered(1024);
    await driver.frontend.setMemory([driver.memory, extra]);
    assert.equal(await within(writeBlocks(driver.queues[0], 0, contents(9)), WAIT_MS), 0);
    assert.equal(await readInto(driver, driver.queues[0], 0, [{ address: 2 ** 32 + 100, length: PAGE }]), 0);
    assertBytes(extra.bytes.subarray(100, 100 + PAGE), contents(9));
    assert.deepEqual(errors, []);
  });

  await t.step("memory in more pieces than the kernel takes is refused, with the remedy", async () => {
    using extra = scattered(3072);
    await driver.frontend.setMemory([driver.memory, extra]);
    await until(() => errors.length > 0, WAIT_MS);
    assert.match(errors[0].message, /ulimit -l\. If it is in too many pieces, use huge pages/);
  });
});
