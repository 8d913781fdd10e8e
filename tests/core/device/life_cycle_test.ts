/** What a device is told, and in which order. */
import assert from "node:assert/strict";
import { Driver, VHOST_F_LOG_ALL, VHOST_USER_PROTOCOL_F_REPLY_ACK } from "../../../mod.ts";
import { BackEnd, echo, passive } from "../../support/back_end.ts";
import { ascii, test, u32, until } from "../../support/mod.ts";
import { RESET_DEVICE, RESET_OWNER, SET_VRING_NUM } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, RAM_END, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const HELLO = ascii("hello");
const UP = "enable 0, enable 1, ready";
const DOWN = "stop, disable 0, disable 1";

for (const layout of LAYOUTS) {
  test(`a device hears of boot, pause, resume, reboot and a new front end (${layout})`, async () => {
    await using backEnd = new BackEnd({ queues: [echo, echo] });
    for (let round = 0; round < 2; round++) {
      {
        await using driver = await Driver.attach(backEnd.path, { features: featuresFor(layout), queueSize: 4 });
        const expectWorking = async (news) => {
          for (let i = 0; i < 5; i++) assert.deepEqual(await driver.queues[1].request([HELLO], 8), HELLO);
          assert.equal(backEnd.news(), news);
        };
        await expectWorking(`connect, features, ${UP}`);
        await driver.pause();
        assert.equal(backEnd.news(), DOWN);
        const waiting = driver.queues[0].request([HELLO], 8);
        await driver.resume();
        assert.deepEqual(await waiting, HELLO);
        await expectWorking(UP);
        await driver.reboot();
        await expectWorking(`${DOWN}, reset, features, ${UP}`);
      }
      assert.equal(await backEnd.disconnected(), `${DOWN}, close, disconnect`);
    }
    assert.deepEqual(backEnd.errors, []);
  });

  test(`a reboot that looks like a pause is told by its indices, once (${layout})`, async () => {
    const frontend = { protocolFeatures: VHOST_USER_PROTOCOL_F_REPLY_ACK };
    await using rig = await Rig.start({ layout, frontend, device: { queues: [passive, echo] } });
    rig.finish(rig.take(readable(DATA, 1)));
    rig.rings[1].add(readable(DATA, 1));
    rig.started[1].kick();
    await rig.rings[1].untilUsed(1);
    for (const index of [0, 1]) await rig.frontend.stopQueue(index);
    rig.backEnd.news();
    for (const index of [0, 1]) {
      rig.rings[index] = new RawRing(rig.ram, layout, 8, index);
      await rig.startQueue({}, index);
    }
    assert.equal(rig.backEnd.news(), `reset, ${UP}`);
    rig.finish(rig.take(readable(DATA, 1)));
    assert.deepEqual(rig.ring.usedIds, [0]);
  });
}

test("setting the size of running rings stops them, and their next start is a reset", async () => {
  await using rig = await Rig.start({ device: { queues: [echo, echo] } });
  rig.backEnd.news();
  for (const index of [0, 1]) {
    await rig.frontend.send(SET_VRING_NUM, u32(index, 8));
    await rig.frontend.stopQueue(index);
  }
  for (const index of [0, 1]) await rig.startQueue({}, index);
  assert.equal(rig.backEnd.news(), `${DOWN}, reset, ${UP}`);
});

test("a device is ready once its required queues are", async () => {
  await using rig = await Rig.start({ device: { queues: [echo, echo, echo], requiredQueues: 2 } });
  await rig.frontend.enableQueue(2, false);
  await rig.frontend.enableQueue(1, false);
  assert.equal(rig.backEnd.news(), `connect, features, ${UP}, enable 2, disable 2, stop, disable 1`);
});

test("a device that was never ready is not told that it stopped", async () => {
  await using rig = await Rig.connect({ device: { onQueueEnable: (queue) => queue.take() } });
  rig.ring.add(readable(RAM_END, 1));
  await rig.startQueue();
  assert.equal(rig.backEnd.news(), "connect, features, disable 0");
});

test("requests held when the front end dies are cut off, and completing them does nothing", async () => {
  const onQueueDisable = (queue) => queue.complete(request);
  await using rig = await Rig.start({ device: { onQueueDisable } });
  const request = rig.take(writable(DATA, 4));
  rig.frontend[Symbol.dispose]();
  await rig.backEnd.disconnected();
  assert.throws(() => request.writeUint8(1), Deno.errors.BadResource);
  assert.deepEqual([rig.ring.used, rig.backEnd.errors], [[], []]);
});

test("a front end that dies while its stop waits for the device is noticed at once", async () => {
  await using rig = await Rig.start({ device: { stopTimeoutMs: 1e9 } });
  rig.take(writable(DATA, 4));
  const stopped = assert.rejects(rig.frontend.stopQueue(0));
  await until(() => !rig.queue.enabled);
  rig.frontend[Symbol.dispose]();
  await stopped;
  assert.match(await rig.backEnd.disconnected(), /stop, disable 0, close, disconnect$/);
});

test("switching logging on and off leaves a ring enabled and in its place", async () => {
  await using rig = await Rig.start();
  rig.backEnd.news();
  const request = rig.take(readable(DATA, 1));
  for (const log of [VHOST_F_LOG_ALL, VHOST_F_LOG_ALL, 0n]) {
    await rig.frontend.setFeatures(featuresFor("split") | log);
    assert.equal(rig.backEnd.connection.features & VHOST_F_LOG_ALL, log);
    rig.finish(rig.take(readable(DATA, 1)));
  }
  rig.finish(request);
  assert.deepEqual([rig.backEnd.news(), rig.ring.usedIds], ["features, features", [1, 2, 3, 0]]);
});

test("status bits come in any order, and status 0 destroys nothing", async () => {
  await using rig = await Rig.start();
  rig.backEnd.news();
  for (const status of [8, 11, 15, 0]) {
    await rig.frontend.setStatus(status);
    assert.equal(await rig.frontend.getStatus(), status);
  }
  assert.deepEqual([rig.backEnd.news(), rig.finish(rig.take(readable(DATA, 1)))], ["", 0]);
});

test("RESET_OWNER only disables rings, and RESET_DEVICE forgets features and status", async () => {
  await using rig = await Rig.start();
  const { frontend, backEnd } = rig;
  await frontend.setStatus(15);
  backEnd.news();
  await frontend.send(RESET_OWNER, new Uint8Array());
  await frontend.enableQueue(0, true);
  assert.equal(backEnd.news(), "stop, disable 0, enable 0, ready");
  await frontend.send(RESET_DEVICE, new Uint8Array());
  assert.deepEqual(
    [backEnd.news(), backEnd.connection.features, await frontend.getStatus()],
    ["stop, disable 0, reset", 0n, 0],
  );
});

for (const [how, fail] of Object.entries({ throw: () => assert.fail("boom"), reject: () => Promise.reject("boom") })) {
  test(`callbacks that ${how} are reported and do no further harm`, async () => {
    const names = ["onFeatures", "onQueueEnable", "onReady", "onStop", "onQueueDisable", "onClose"];
    await using backEnd = new BackEnd(Object.fromEntries(names.map((name) => [name, fail])), { onConnect: fail });
    {
      await using driver = await Driver.attach(backEnd.path);
      assert.deepEqual(await driver.queues[0].request([HELLO], 8), HELLO);
    }
    await backEnd.disconnected();
    assert.deepEqual(backEnd.messages.map((text) => text.split(" failed: ")[0]), ["onConnect", ...names]);
  });
}

test("a device can hang up from inside a handler", async () => {
  await using backEnd = new BackEnd({ queues: [() => new Promise(() => backEnd.connection.close())] });
  await using driver = await Driver.attach(backEnd.path);
  await assert.rejects(driver.queues[0].request([HELLO]), /the connection closed/);
  assert.match(await backEnd.disconnected(), /stop, disable 0, close, disconnect$/);
});

test("an impossible device is reported and closed", async () => {
  const devices = [{ queues: [] }, { queues: Array(257).fill(echo) }, { maxQueueSize: 65536 }, { requiredQueues: 2 }];
  for (const device of devices) {
    await using backEnd = new BackEnd(device);
    await assert.rejects(Driver.attach(backEnd.path), /closed/);
    assert.equal(await backEnd.disconnected(), "connect, close, disconnect");
    assert.match(backEnd.messages[0], /^Cannot serve a device with \d+ /);
  }
});
