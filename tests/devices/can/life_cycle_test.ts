/** A controller through start, stop, bus-off, pauses, reboots and the end of its front end. */
import assert from "node:assert/strict";
import { Controller } from "../../../devices/can/controller.ts";
import { serve } from "../../../mod.ts";
import { fromHex, startScript, turns, until } from "../../support/mod.ts";
import { busTest, NOT_OK, numbered, OK, parseFrame } from "./support.ts";

/** A guest on a bus that takes a frame only when the test does. */
async function onStalledBus(scene) {
  const link = { supportsCanFd: true, wake: () => station.peek(), [Symbol.dispose]() {} };
  const onError = (error) => scene.errors.push(error.message);
  const station = new Controller(() => link, onError);
  const socketPath = scene.dir.join("stalled");
  scene.use(serve({ socketPath, onError, device: (connection) => station.createDevice(connection) }));
  const notices = [];
  const guest = await scene.guest({ onConfigChange: () => void notices.push("changed") }, socketPath);
  const take = async () => ({ frame: await until(() => station.peek()), done: station.take() });
  return { station, guest, notices, take };
}

busTest("a controller begins stopped, and neither sends nor receives until it is started", async (scene) => {
  const [guest, node] = [await scene.guest({ started: false }), scene.node()];
  assert.equal(await guest.send("001#"), NOT_OK);
  await node.send(parseFrame("002#"));
  assert.deepEqual([await guest.start(), await guest.send("003#")], [OK, OK]);
  await node.send(parseFrame("004#"));
  assert.deepEqual([await guest.receive(), (await node.receive()).id, scene.errors], [["004#"], 3, []]);
});

busTest("a repeated mode succeeds, and an unknown or short one fails and changes nothing", async (scene) => {
  const guest = await scene.guest();
  assert.deepEqual([await guest.start(), await guest.send("001#")], [OK, OK]);
  for (const bad of ["0302", "02"]) assert.equal(await guest.control(fromHex(bad)), NOT_OK);
  assert.equal(await guest.send("001#"), OK);
  assert.deepEqual([await guest.stop(), await guest.stop(), await guest.send("001#")], [OK, OK, NOT_OK]);
});

busTest("STOP forgets the frames that the guest has not read", async (scene) => {
  const [guest, node] = [await scene.guest(), scene.node()];
  await node.send(parseFrame("001#"));
  await guest.stop();
  await guest.start();
  await node.send(parseFrame("002#"));
  assert.deepEqual(await guest.receive(), ["002#"]);
});

busTest("STOP fails every pending frame, and a late confirmation answers no other", async (scene) => {
  const { guest, take } = await onStalledBus(scene);
  const results = guest.sendAll(numbered(200));
  const first = await take();
  await guest.stop();
  assert.deepEqual(await results, Array(200).fill(NOT_OK));
  await guest.start();
  const result = guest.send("001#");
  const second = await take();
  first.done(false);
  second.done(true);
  assert.deepEqual([await result, scene.errors], [OK, []]);
});

busTest("a frame is answered only when the bus has had it", async (scene) => {
  const { guest, take } = await onStalledBus(scene);
  let result;
  guest.send("001#").then((value) => result = value);
  const { done } = await take();
  await turns();
  assert.equal(result, undefined);
  done(true);
  await until(() => result === OK);
});

busTest("bus-off sets status 1 with a notice, fails pending frames, and lasts until START", async (scene) => {
  const { station, guest, notices, take } = await onStalledBus(scene);
  const results = guest.sendAll(numbered(3));
  await take();
  station.busOff();
  await until(() => notices.length === 1);
  assert.deepEqual([await results, await guest.status()], [[NOT_OK, NOT_OK, NOT_OK], [1, 0]]);
  assert.deepEqual([await guest.send("001#"), await guest.stop(), await guest.status()], [NOT_OK, OK, [1, 0]]);
  assert.deepEqual([await guest.start(), await guest.status()], [OK, [0, 0]]);
});

busTest("a stopped controller does not go bus-off, and a reboot clears the status", async (scene) => {
  const { station, guest } = await onStalledBus(scene);
  station.busOff();
  await guest.driver.reboot();
  station.busOff();
  assert.deepEqual(await guest.status(), [0, 0]);
});

busTest("a pause does not wait for the bus, and each frame still goes out once", async (scene) => {
  const { guest, take } = await onStalledBus(scene);
  const results = guest.sendAll(["001#", "002#", "003#"]);
  const ids = [(await take()).frame.id];
  await turns();
  await guest.driver.pause();
  await guest.driver.resume();
  for (let i = 0; i < 2; i++) {
    const { frame, done } = await take();
    ids.push(frame.id);
    done(true);
  }
  assert.deepEqual([ids, await results, scene.errors], [[1, 2, 3], [OK, OK, OK], []]);
});

busTest("pauses in the midst of traffic lose and repeat nothing either way", async (scene) => {
  const [left, right] = [await scene.guest({ queueSize: 8 }), await scene.guest({ queueSize: 8 })];
  const frames = numbered(1000);
  let received;
  const traffic = Promise.all([left.sendAll(frames), right.receive(1000).then((all) => received = all)]);
  while (!received) {
    for (const { driver } of [left, right]) await driver.pause().then(() => driver.resume());
  }
  await traffic;
  assert.deepEqual([received, scene.seen.length, scene.errors], [frames, 1000, []]);
});

busTest("after a reboot the controller is stopped and has no old frames", async (scene) => {
  const [guest, node] = [await scene.guest(), scene.node()];
  await node.send(parseFrame("001#"));
  await guest.driver.reboot();
  assert.equal(await guest.send("002#"), NOT_OK);
  await guest.start();
  await node.send(parseFrame("003#"));
  assert.deepEqual(await guest.receive(), ["003#"]);
});

for (const [name, end] of [["reboots", "reboot"], ["hangs up", Symbol.asyncDispose]]) {
  busTest(`a guest that ${name} takes its pending frames with it`, async (scene) => {
    const { station, guest, take } = await onStalledBus(scene);
    guest.sendAll(numbered(3)).catch(() => {});
    const { done } = await take();
    station.peek();
    await guest.driver[end]();
    await until(() => !station.peek());
    done(true);
    assert.deepEqual(scene.errors, []);
  });
}

busTest("a front end that is killed while it sends leaves the bus and its socket in working order", async (scene) => {
  let left = false;
  const socketPath = scene.serve({ onDisconnect: () => left = true });
  {
    await using child = startScript(`
      import { CanGuest, numbered } from "~/tests/devices/can/support.ts";
      const guest = await CanGuest.attach(${JSON.stringify(socketPath)});
      console.log("started");
      for (;;) await guest.sendAll(numbered(500));`);
    await child.line();
    await until(() => scene.seen.length > 100);
  }
  await until(() => left);
  const [next, node] = [await scene.guest({ started: false }, socketPath), scene.node()];
  assert.deepEqual([await next.send("001#"), await next.start(), await next.send("002#")], [NOT_OK, OK, OK]);
  assert.equal((await node.receive()).id, 2);
});
