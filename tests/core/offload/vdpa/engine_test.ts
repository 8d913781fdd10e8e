import assert from "node:assert/strict";
import { REQUESTS } from "../../../../core/protocol/requests.ts";
import { eventfd } from "../../../../ffi/kernel/eventfd.ts";
import * as V from "../../../../mod.ts";
import { test, u64, until } from "../../../support/mod.ts";
import { MEMORY_SIZE, vdpaRig } from "./fake_vdpa.ts";

const [CTRL_VQ, MQ, MAC] = [1n << 17n, 1n << 22n, 1n << 5n];
const NET = { deviceId: 1, queueCount: 5, features: V.VIRTIO_F_VERSION_1 | CTRL_VQ | MQ | MAC };

test("the device gets ACCESS_PLATFORM, the guest's own ring and only the guest's memory", async () => {
  await using rig = await vdpaRig();
  await until(() => rig.vdpa.running);
  assert.equal(rig.vdpa.accepted, rig.vdpa.features);
  assert.equal(rig.vdpa.rings[0].device, rig.driver.queues[0].parts.device.address);
  assert.deepEqual([...rig.vdpa.mappings].map(([iova, { size }]) => [iova, size]), [[0, MEMORY_SIZE]]);
  await rig.server.shutdown();
  assert.deepEqual([rig.vdpa.status, rig.vdpa.mappings.size, rig.errors], [0, 0, []]);
});

test("packed rings and IN_ORDER are not offered, nor logging for a type with state", async () => {
  const unwanted = V.VIRTIO_F_RING_PACKED | V.VIRTIO_F_IN_ORDER;
  await using rig = await vdpaRig({ deviceId: 26, features: V.VIRTIO_F_VERSION_1 | unwanted | 1n });
  assert.equal(rig.driver.frontend.offeredFeatures, V.VIRTIO_F_VERSION_1 | V.VHOST_USER_F_PROTOCOL_FEATURES | 1n);
});

test("a network card that cannot resume has one pair of queues and no control queue", async () => {
  await using rig = await vdpaRig(NET);
  assert.equal(rig.driver.frontend.offeredFeatures & (CTRL_VQ | MQ | MAC), MAC);
  assert.equal(rig.driver.frontend.queueCount, 2);
});

test("a second pair of queues is refused if the front end keeps the control queue", async () => {
  await using rig = await vdpaRig({ ...NET, canResume: true }, { features: MQ, queueCount: 3 });
  await until(() => rig.vdpa.running);
  assert.equal(rig.vdpa.accepted, V.VIRTIO_F_VERSION_1);
  assert.match(rig.errors.join(), /^Queue 2 is stopped: the front end does not pass the control queue on/);
});

test("hash reports are refused if the front end keeps the control queue, since they lengthen the header", async () => {
  const HASH_REPORT = 1n << 57n;
  const traits = { ...NET, canResume: true, features: NET.features | HASH_REPORT };
  await using rig = await vdpaRig(traits, { features: HASH_REPORT, queueCount: 2 });
  assert.match(rig.errors.join(), /^Queue 0 is stopped: .* control queue on, so the device cannot report hashes/);
});

test("a kick fd that is blocking and full does not hold up the thread", async () => {
  await using rig = await vdpaRig();
  using kick = eventfd();
  kick.setNonblocking(false);
  kick.write(u64(2n ** 64n - 2n));
  await rig.driver.frontend.send(REQUESTS.SET_VRING_KICK.code, u64(0), [kick.raw]);
  await rig.driver.frontend.readConfig(0, 4);
  await until(() => rig.vdpa.running);
  assert.deepEqual(rig.errors, []);
});

test("a device that can resume is reset only for a new driver", async () => {
  await using rig = await vdpaRig({ canResume: true, queueCount: 2 });
  const { vdpa, driver } = rig;
  await until(() => vdpa.running && vdpa.rings.length === 2);
  await driver.pause();
  assert.ok(!vdpa.running);
  await driver.resume();
  await rig.startLogging();
  await driver.frontend.enableQueue(1, false);
  await until(() => vdpa.running);
  assert.deepEqual([vdpa.resets, vdpa.rings.map(({ enabled }) => enabled)], [0, [true, false]]);
  await driver.reboot();
  await until(() => vdpa.running);
  assert.equal(vdpa.resets, 1);
});

test("writes to the configuration outlast the reset of a pause, and not the driver's own", async () => {
  await using rig = await vdpaRig();
  const { vdpa, driver } = rig;
  await until(() => vdpa.running);
  await driver.frontend.writeConfig(1, Uint8Array.of(7));
  await driver.pause();
  assert.equal(vdpa.resets, 1);
  assert.deepEqual(await driver.frontend.readConfig(0, 4), Uint8Array.of(0, 7, 0, 0));
  await driver.resume();
  await until(() => vdpa.running);
  assert.equal(vdpa.config[1], 7);
  await driver.reboot();
  await until(() => vdpa.running);
  assert.equal(vdpa.config[1], 0);
});

test("a device that never finishes a request is reset in time, and gets the request again", async () => {
  await using rig = await vdpaRig({ canSuspend: false });
  const request = rig.add([], [rig.driver.allocate(8)]);
  const first = await rig.vdpa.take();
  await rig.driver.pause();
  assert.deepEqual(rig.errors, ["Queue 0 stopped while /dev/fake still had requests"]);
  await rig.driver.resume();
  assert.deepEqual(await rig.vdpa.take(), first);
  rig.vdpa.use(first, 8);
  await until(() => request.length === 8);
});

for (const relayed of [false, true]) {
  test(`a stop waits for a device that does not tell its position, ${relayed ? "relayed" : "direct"}`, async () => {
    await using rig = await vdpaRig({ canSuspend: false, getBase: () => undefined }, {}, 10_000);
    if (relayed) await rig.startLogging();
    const request = rig.add([], [rig.driver.allocate(8)]);
    const taken = await rig.vdpa.take();
    let kicks = 0;
    rig.vdpa.setKick = (_, fd) => void (fd !== undefined && kicks++);
    const paused = rig.driver.pause();
    await until(() => kicks > 2);
    rig.vdpa.use(taken, 8);
    await paused;
    await until(() => request.length === 8);
    assert.deepEqual([rig.vdpa.status, rig.errors], [0, []]);
  });
}

test("the device gets an empty table, then all memory in one batch, and none if nothing has changed", async () => {
  await using rig = await vdpaRig({ canResume: true });
  await until(() => rig.vdpa.running);
  await rig.driver.pause();
  await rig.driver.resume();
  await until(() => rig.vdpa.running);
  assert.deepEqual(rig.vdpa.tables, [0, 1]);
});

test("a device that refuses the features is reported, and its queues fail", async () => {
  await using rig = await vdpaRig({ getStatus: () => 3 });
  await assert.rejects(rig.driver.queues[0].request([], 1), /Cannot use queue 0/);
  assert.match(rig.errors[0], /^Queue 0 is stopped: Cannot use \/dev\/fake: it does not accept the features 0x3/);
  assert.equal(rig.vdpa.status, 0);
});

test("a device that fails to suspend is reset, and the connection ends", async () => {
  await using rig = await vdpaRig({ suspend: () => assert.fail("no suspend"), canResume: true });
  await until(() => rig.vdpa.running);
  await assert.rejects(rig.driver.pause());
  assert.match(rig.errors[0], /failed to stop: no suspend/);
  assert.deepEqual([rig.vdpa.status, rig.vdpa.mappings.size], [0, 0]);
});

test("memory outside the device's addresses is refused", async () => {
  await using rig = await vdpaRig({ addresses: { start: 0, end: MEMORY_SIZE / 2 } });
  assert.match(rig.errors[0], /memory at 0x0 are outside the addresses that \/dev\/fake can use$/);
});

test("memory that is removed during a pause is taken from the device at once", async () => {
  await using rig = await vdpaRig({ canResume: true });
  await until(() => rig.vdpa.running);
  await rig.driver.pause();
  assert.equal(rig.vdpa.mappings.size, 1);
  await rig.driver.frontend.setMemory([]);
  assert.equal(rig.vdpa.mappings.size, 0);
});
