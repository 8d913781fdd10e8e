/** The tests that need Deno beside the kernel. They create devices, so they run only in their guest. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { DeviceLostError } from "../../../core/vduse/vduse_service.ts";
import { libc } from "../../../ffi/libc/libc.ts";
import { le32, le64, serve, struct, VIRTIO_F_EVENT_IDX } from "../../../mod.ts";
import { until } from "../harness/wait.ts";
import { VhostDriver } from "./vhost_driver.ts";

assert.match(Deno.readTextFileSync("/proc/cmdline"), /\bvhostkit_vduse_test\b/, "This file is for its test's guest");

const SYS_SETRESUID = 117n;
const NOBODY = 65534n;
const VIRTIO_BLK_F_CONFIG_WCE = 1n << 11n;
const VirtioBlkReq = struct({ type: le32, reserved: le32, sector: le64 });
const encode = (text: string) => new TextEncoder().encode(text);
const decode = (bytes: Uint8Array) => new TextDecoder().decode(bytes);

async function sh(script: string): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command("sh", { args: ["-ec", script] }).output();
  assert.ok(success, `${script}: ${decode(stderr)}`);
  return decode(stdout).trim();
}

const add = (name: string, driver: string) =>
  sh(`vdpa dev add name ${name} mgmtdev vduse; echo ${name} >/sys/bus/vdpa/drivers/${driver}/bind`);

/** The raw call changes this thread alone. */
function asNobody(action: () => void): void {
  assert.equal(libc().syscall(SYS_SETRESUID, 0n, NOBODY, 0n, 0n, 0n), 0);
  try {
    action();
  } finally {
    libc().syscall(SYS_SETRESUID, 0n, 0n, 0n, 0n, 0n);
  }
}

/** A disk of zeros. */
function zeros(more = {}) {
  const queues = [(request) => request.write(new Uint8Array(request.writable))];
  return () => ({ deviceId: 2, config: new Uint8Array(BigUint64Array.of(8n).buffer), queues, ...more });
}

Deno.test("missing rights, a refused type and a name in use each get a remedy", async () => {
  const fails = (device, message: RegExp) => assert.throws(() => serve({ vduse: "a", device }), message);
  asNobody(() =>
    fails(zeros(), /Cannot open \/dev\/vduse\/control: Permission denied\. Run as root, or .* udev rule$/)
  );
  Deno.chmodSync("/dev/vduse/control", 0o666);
  asNobody(() => fails(zeros(), /Cannot open \/dev\/vduse\/a: Permission denied\. Run as root, or .* udev rule$/));
  assert.ok(!existsSync("/dev/vduse/a"));
  asNobody(() => fails(zeros({ deviceId: 1 }), /Cannot create the VDUSE device a: .* needs CAP_NET_ADMIN/));
  fails(zeros({ deviceId: 4 }), /Cannot create the VDUSE device a: .* refuses devices of type 4\. .* on a socket$/);

  await using server = serve({ vduse: "a", device: zeros() });
  fails(zeros(), /Cannot open \/dev\/vduse\/a: .* busy\. Another process .* choose another name$/);
  await server.shutdown();
  assert.ok(!existsSync("/dev/vduse/a"));
});

Deno.test("a device hears of each driver, and the driver of a new configuration", async () => {
  const events = [];
  const note = (event: string) => () => events.push(event);
  const hooks = { onReady: note("ready"), onStop: note("stop"), onReset: note("reset"), onClose: note("close") };
  const device = zeros({ ...hooks, features: VIRTIO_BLK_F_CONFIG_WCE })();
  let connection;
  await using server = serve({
    vduse: "b",
    device: (given) => (connection = given, device),
    ...{ onListen: note("listen"), onConnect: note("connect"), onDisconnect: note("disconnect") },
    onError: (error) => events.push(error),
  });
  await add("b", "virtio_vdpa");
  assert.equal(connection.features & VIRTIO_BLK_F_CONFIG_WCE, 0n);
  assert.equal(await sh("wc -c </dev/vda"), "4096");
  device.config[0] = 16;
  connection.notifyConfigChange();
  await until("the new size", () => Deno.readTextFileSync("/sys/block/vda/size") === "16\n");

  await sh("cd /sys/bus/vdpa/drivers/virtio_vdpa; echo b >unbind; echo b >bind");
  assert.equal(await sh("wc -c </dev/vda"), "8192");
  await sh("vdpa dev del b");
  assert.doesNotMatch(Deno.readTextFileSync("/proc/self/maps"), /vduse/);
  await server.shutdown();
  const oneDriver = ["connect", "ready", "stop", "reset", "disconnect"];
  assert.deepEqual(events, ["listen", ...oneDriver, ...oneDriver, "close"]);
});

Deno.test("a device that is on the bus outlasts its server, and only its like can take it over", async () => {
  const errors = [];
  const start = (device = zeros(), more = {}) =>
    serve({ vduse: "c", device, onError: ({ message }) => errors.push(message), ...more });
  await using first = start();
  await add("c", "virtio_vdpa");
  await first.shutdown();
  assert.match(errors.pop(), /^Cannot remove the VDUSE device c: it is still on the vDPA bus, .* vdpa dev del c$/);

  const reading = sh("dd if=/dev/vda bs=4096 count=1 iflag=direct | wc -c");
  await until("a read to wait", () => /^\s*1\b/.test(Deno.readTextFileSync("/sys/block/vda/inflight")));
  assert.throws(() => start(zeros({ queues: [() => {}, () => {}] })), /another count of queues\. .* vdpa dev del c$/);
  assert.throws(() => start(zeros(), { disableFeatures: VIRTIO_F_EVENT_IDX }), /uses features that are not offered/);
  assert.throws(() => start(zeros({ config: new Uint8Array(16) })), /a smaller configuration space\. .* dev del c$/);
  await using second = start();
  assert.equal(await reading, "4096");
  await second.shutdown();

  // With no server, the reset goes unanswered and breaks the device.
  await sh("echo 1 >/sys/class/vduse/c/msg_timeout; echo c >/sys/bus/vdpa/drivers/virtio_vdpa/unbind");
  assert.throws(() => start(), /Cannot take over the VDUSE device c: the kernel has given up on it.* vdpa dev del c$/);
  await sh("vdpa dev del c");
  await using third = start();
  await add("c", "virtio_vdpa");
  assert.equal(await sh("wc -c </dev/vda; vdpa dev del c"), "4096");
  await third.shutdown();
  assert.ok(!existsSync("/dev/vduse/c"));
  assert.equal(errors.length, 1);
});

Deno.test("a server that was too slow for the kernel says so, and ends", async () => {
  const errors = [];
  const listening = Promise.withResolvers();
  await using server = serve({
    vduse: "d",
    device: zeros(),
    onListen: listening.resolve,
    onError: (error) => errors.push(error),
  });
  const script = "echo 1 >/sys/class/vduse/d/msg_timeout; vdpa dev add name d mgmtdev vduse;"
    + " echo d >/sys/bus/vdpa/drivers/virtio_vdpa/bind; vdpa dev del d";
  await listening.promise;
  // This holds up the thread, so the server cannot answer.
  new Deno.Command("sh", { args: ["-c", script] }).outputSync();
  await server.finished;
  assert.ok(errors[0] instanceof DeviceLostError);
  assert.match(errors.join("\n"), /^Error: The VDUSE device d has stopped: the kernel has given up on it[^\n]*$/);
  assert.ok(!existsSync("/dev/vduse/d"));
});

// The outer test has left the block example serving disk0, with a file system on it.
Deno.test("the block example works when it is bound to vhost_vdpa", async () => {
  await sh("cd /sys/bus/vdpa/drivers; echo disk0 >vhost_vdpa/bind");
  using driver = new VhostDriver("disk0");
  const [queue] = driver.start();
  queue.send(VirtioBlkReq.encode({ type: 0, sector: 2 }), 513);
  const [superblock] = await queue.receive();
  assert.deepEqual([superblock[56], superblock[57], superblock[512]], [0x53, 0xef, 0]);

  const blocks = Array.from({ length: 12 }, () => crypto.getRandomValues(new Uint8Array(4096)));
  for (const [i, block] of blocks.entries()) {
    const request = new Uint8Array(VirtioBlkReq.size + block.length);
    request.set(VirtioBlkReq.encode({ type: 1, sector: 8 * i }));
    request.set(block, VirtioBlkReq.size);
    queue.send(request, 1);
    // Each change of the table makes the device unmap everything, while its writes are under way.
    if (i % 3 === 2) driver.map(0);
  }
  assert.deepEqual(await queue.receive(), blocks.map(() => Uint8Array.of(0)));
  for (const i of blocks.keys()) queue.send(VirtioBlkReq.encode({ type: 0, sector: 8 * i }), 4097);
  assert.deepEqual((await queue.receive()).map((answer) => answer.slice(0, 4096)), blocks);
  using file = Deno.openSync("/tmp/disk.img");
  const first = new Uint8Array(4096);
  file.readSync(first);
  assert.deepEqual(first, blocks[0]);
});

Deno.test("requests that a device holds", async (t) => {
  const start = (flags: string) =>
    sh(`deno run --allow-ffi tests/vm/vduse/echo_device.ts --vduse e ${flags} >/tmp/e.log 2>&1 & echo $!`);
  const log = () => Deno.readTextFileSync("/tmp/e.log");
  const logged = (text: string) => until(`"${text}"`, () => log().includes(text));
  const send = (queue, ...texts) => texts.forEach((text) => queue.send(encode(text), 64));
  const receive = async (queue) => (await queue.receive()).map(decode);
  let pid = await start("--hold");
  await logged("vdpa dev add");
  await add("e", "vhost_vdpa");
  using driver = new VhostDriver("e");
  let [queue, late] = driver.start();

  await t.step("follow their memory through UPDATE_IOTLB", async () => {
    send(queue, "hold 1");
    await logged("took hold 1");
    queue.moveBuffers();
    send(queue, "release 1");
    assert.deepEqual(await receive(queue), ["hold 1", "release 1"]);
  });

  await t.step("are dropped by a reset, and write nothing after it", async () => {
    send(queue, "hold 2");
    await logged("took hold 2");
    const old = queue;
    const before = old.buffers.slice();
    [queue, late] = driver.start();
    await logged("was reset");
    send(queue, "release 2");
    assert.deepEqual(await receive(queue), ["release 2"]);
    assert.equal(old.usedIndex, 2);
    assert.equal(Buffer.compare(old.buffers, before), 0);
  });

  await t.step("do not hold up a queue that becomes ready after DRIVER_OK", async () => {
    send(queue, "hold 3", "fast 1", "fast 2");
    await logged("took fast 2");
    late.enable();
    send(late, "late");
    assert.deepEqual(await receive(late), ["late"]);

    late.moveBuffers(1);
    send(late, "forbidden");
    await logged("Queue 1 is stopped: the driver does not allow writing at");
  });

  await t.step("are served again after SIGKILL, in order with those that had overtaken them", async () => {
    assert.deepEqual([queue.usedIndex, queue.base], [1, 1]);
    Deno.kill(Number(pid), "SIGKILL");
    send(queue, "meanwhile");
    pid = await start("");
    assert.deepEqual(await receive(queue), ["hold 3", "fast 1", "fast 2", "meanwhile"]);
    assert.deepEqual(log().match(/(?<=took ).*/g), ["hold 3", "fast 1", "fast 2", "meanwhile"]);
    assert.equal(queue.base, 5);
  });

  await sh("cd /sys/bus/vdpa/drivers; echo disk0 >vhost_vdpa/unbind; echo disk0 >virtio_vdpa/bind");
  const diskPid = Number(Deno.readTextFileSync("/tmp/disk.pid"));
  using _resume = { [Symbol.dispose]: () => Deno.kill(diskPid, "SIGCONT") };

  /** Stops the block example, and sends a read of it and a request that overtakes the read. Returns their answers. */
  async function stallRead(mebibyte: number): Promise<string[]> {
    const [data, later] = [`data at ${mebibyte}`.padEnd(64, "."), `after ${mebibyte}`];
    await sh(`echo '${data}' | dd of=/tmp/disk.img bs=1M seek=${mebibyte} conv=notrunc; kill -STOP ${diskPid}`);
    const usedBefore = queue.usedIndex;
    send(queue, `read ${mebibyte << 20}`, later);
    await logged(`took ${later}`);
    await until("the read to wait", () => /^\s*[1-9]/.test(Deno.readTextFileSync("/sys/block/vda/inflight")));
    assert.equal(queue.usedIndex, usedBefore);
    return [data, later];
  }

  /** Makes a call that blocks this thread, while the block example is about to carry on. */
  async function whileDiskResumes(call: () => void): Promise<void> {
    const resumed = sh(`sleep 1; kill -CONT ${diskPid}`);
    call();
    await resumed;
  }

  await t.step("finish their file I/O before UPDATE_IOTLB is answered", async () => {
    const answers = await stallRead(40);
    await whileDiskResumes(() => {
      driver.map(0);
      assert.ok(Buffer.from(queue.buffers).includes(answers[0]));
    });
    assert.deepEqual(await receive(queue), answers);
  });

  await t.step("are served again after SIGKILL during their file I/O, with a new table meanwhile", async () => {
    const answers = await stallRead(48);
    Deno.kill(Number(pid), "SIGKILL");
    const starting = start("");
    await whileDiskResumes(() => driver.map(0));
    pid = await starting;
    assert.deepEqual(await receive(queue), answers);
  });

  await t.step("finish their file I/O before a reset is answered", async () => {
    const [data] = await stallRead(56);
    await whileDiskResumes(() => {
      driver.setStatus(0);
      assert.ok(Buffer.from(queue.buffers).includes(data));
    });
  });

  driver[Symbol.dispose]();
  await sh(`vdpa dev del e; kill ${pid}`);
  await until("the device to go", () => !existsSync("/dev/vduse/e"));
});
