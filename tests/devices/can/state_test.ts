/** A controller that moves to a second instance with its driver. */
import assert from "node:assert/strict";
import { Controller } from "../../../devices/can/controller.ts";
import { virtualBus } from "../../../devices/can/virtual_bus.ts";
import { serve, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { assertBytes, cat, fromHex, until } from "../../support/mod.ts";
import { moveDriver, saveDevice } from "../../support/moving_driver.ts";
import { ALL_FEATURES, busTest, KINDS, NOT_OK, OK, parseFrame, Scene } from "./support.ts";

/** A started controller with the frames 123#AA and 12345678#R1. */
const VERSION_1 = "5643414e" + "0100" + "0100" + "02000000" + "23010000" + "0001aa" + "78563412" + "050100";

/** A guest whose controller the test can reach, to play the bus. */
async function withController(scene) {
  const controller = scene.use(new Controller(virtualBus(() => {}), assert.fail));
  const socketPath = scene.dir.join("own");
  scene.use(serve({ socketPath, device: (connection) => controller.createDevice(connection) }));
  return { controller, guest: await scene.guest({}, socketPath) };
}

for (const [layout, features] of [["split", ALL_FEATURES], ["packed", ALL_FEATURES | VIRTIO_F_RING_PACKED]]) {
  busTest(`a started controller moves with its unread and unsent frames [${layout}]`, async (source) => {
    await using destination = new Scene();
    const [guest, oldNode, newNode] = [await source.guest({ features }), source.node(), destination.node()];
    assert.equal(await guest.send("001#"), OK);
    for (const text of KINDS) await oldNode.send(parseFrame(text));
    assert.deepEqual(await guest.receive(), KINDS.slice(0, 1));
    const state = await saveDevice(guest.driver);
    const unsent = guest.send("002#");

    await moveDriver(guest.driver, state, destination.serve());
    await newNode.send(parseFrame("003#"));
    assert.deepEqual(await guest.receive(KINDS.length), [...KINDS.slice(1), "003#"]);
    assert.deepEqual([await unsent, (await newNode.receive()).id], [OK, 2]);
    assert.deepEqual([source.errors, destination.errors], [[], []]);
  });
}

busTest("a stopped controller stays stopped", async (scene) => {
  const guest = await scene.guest({ started: false });
  await moveDriver(guest.driver, await saveDevice(guest.driver), scene.serve());
  assert.deepEqual([await guest.send("001#"), await guest.status()], [NOT_OK, [0, 0]]);
  assert.deepEqual([await guest.start(), await guest.send("001#")], [OK, OK]);
});

busTest("a bus-off during the pause reaches the driver on the destination", async (scene) => {
  const { controller, guest } = await withController(scene);
  await guest.driver.pause();
  controller.busOff();
  let notices = 0;
  await moveDriver(guest.driver, await saveDevice(guest.driver), scene.serve(), {
    onConfigChange: () => void notices++,
  });
  await until(() => notices === 1);
  assert.deepEqual([await guest.status(), await guest.send("001#")], [[1, 0], NOT_OK]);
  assert.deepEqual([await guest.start(), await guest.status(), await guest.send("001#")], [OK, [0, 0], OK]);
});

busTest("version 1 loads in place of what the controller had, and is what it saves", async (scene) => {
  const guest = await scene.guest();
  await scene.node().send(parseFrame("001#"));
  await guest.driver.pause();
  await guest.driver.frontend.loadState(fromHex(VERSION_1));
  assert.equal((await guest.driver.frontend.saveState()).toHex(), VERSION_1);
  await guest.driver.resume();
  assert.deepEqual(await guest.receive(2), ["123#AA", "12345678#R1"]);
});

busTest("a full backlog moves whole", async (scene) => {
  const { controller, guest } = await withController(scene);
  for (let id = 0; id < 65536; id++) controller.receive({ id, extended: true, data: new Uint8Array() });
  const state = await saveDevice(guest.driver);
  await moveDriver(guest.driver, state, scene.serve());
  assert.deepEqual([state.length, scene.errors], [12 + 6 * 65536, []]);
  assertBytes(await saveDevice(guest.driver), state);
});

busTest("a wrong state is refused with its cause, and changes nothing", async (scene) => {
  const guest = await scene.guest();
  await scene.node().send(parseFrame("001#"));
  await guest.driver.pause();
  const good = fromHex(VERSION_1);
  for (
    const [state, reason] of [
      [new Uint8Array(), /it is not a CAN controller's/],
      [good.with(0, 0), /it is not a CAN controller's/],
      [good.with(4, 2), /it has version 2, and this release reads version 1/],
      [good.with(6, 3), /mode 3 is unknown/],
      [good.with(6, 0), /it has 2 frames, and a stopped controller keeps at most 0/],
      [good.with(10, 1), /it has 65538 frames, and a started controller keeps at most 65536/],
      [good.with(8, 3), /it ends before the end of frame 2/],
      [good.slice(0, -1), /it ends before the end of frame 1/],
      [good.with(13, 8), /frame 0 is wrong: its id 2083 does not fit in 11 bits/],
      [good.with(16, 8), /frame 0 is wrong: it has unknown flags, 0x8/],
      [cat(good, good), /26 bytes follow its end/],
    ]
  ) {
    await assert.rejects(guest.driver.frontend.loadState(state));
    assert.match(scene.errors.pop(), reason);
  }
  await guest.driver.resume();
  assert.deepEqual([await guest.receive(), await guest.send("002#"), scene.errors], [["001#"], OK, []]);
});
