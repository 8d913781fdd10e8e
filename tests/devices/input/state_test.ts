/** An input device that moves to a second instance with its driver. */
import assert from "node:assert/strict";
import { InputDevice } from "../../../devices/input/device.ts";
import { serveInput, serveMouse } from "../../../devices/input/mod.ts";
import { Frontend, serve } from "../../../mod.ts";
import { cat, fromHex, u32, until } from "../../support/mod.ts";
import { moveDriver, saveDevice } from "../../support/moving_driver.ts";
import { eventsOf, inputTest } from "./support.ts";

const description = { name: "Pad", events: { 1: [30, 31, 32], 2: [0], 17: [0, 1] } };
/** It is longer than the ring. */
const LONG = "2:0:1 2:0:2 2:0:3 2:0:4 2:0:-5 2:0:6";
/** The name is selected, key 30 is down, LED 1 is on, and the report 2:0:-1 waits. */
const VERSION_1 = "56494e50" + "0100" + "0100" + "024f00d7" + "02000000" + "02000000"
  + "01001e0001000000" + "1100010001000000" + "02000000ffffffff" + "0000000000000000";

function start(scene, name, options = {}) {
  const socketPath = scene.dir.join(name);
  return { socketPath, ...scene.use(serveInput({ ...scene.options, socketPath, description, ...options })) };
}

/** Sends a report whose fate does not matter to the sender. */
function sendLater(server, report) {
  server.send(eventsOf(report)).catch(() => {});
}

inputTest("a report that is half delivered goes on at the destination, before the destination's own", async (scene) => {
  const [source, destination] = [start(scene, "s"), start(scene, "d")];
  const guest = await scene.attach();
  for (const report of [LONG, "1:30:1"]) sendLater(source, report);
  assert.equal(await guest.event(), "2:0:1");
  const own = destination.send(eventsOf("1:30:0"));
  await moveDriver(guest.driver, await saveDevice(guest.driver), destination.socketPath);
  assert.deepEqual(await guest.reports(3), [LONG.slice(6), "1:30:1", "1:30:0"]);
  await own;
});

inputTest("a driver that moves between its question and the answer gets that answer", async (scene) => {
  start(scene, "s");
  const guest = await scene.attach();
  await guest.driver.frontend.writeConfig(0, Uint8Array.of(0x11, 17));
  await moveDriver(guest.driver, await saveDevice(guest.driver), start(scene, "d").socketPath);
  assert.deepEqual([...await guest.driver.frontend.readConfig(0, 9)], [0x11, 17, 1, 0, 0, 0, 0, 0, 0b11]);
});

inputTest("the destination learns the LEDs, and the keys that are down in the guest", async (scene) => {
  const source = start(scene, "s");
  const guest = await scene.attach();
  sendLater(source, "1:30:1 1:31:1 1:30:0");
  await guest.report();
  await guest.status("17:0:1 17:1:1 17:0:0");
  const leds = [];
  const device = new InputDevice(description, { onStatus: (event) => leds.push(event) });
  const socketPath = scene.dir.join("d");
  scene.use(serve({ ...scene.options, socketPath, device: (connection) => device.createDevice(connection) }));
  await moveDriver(guest.driver, await saveDevice(guest.driver), socketPath);
  assert.deepEqual([leds, [...device.pressedKeys]], [eventsOf("17:0:0 17:1:1"), [31]]);
});

for (const loads of [0, 1, 2]) {
  inputTest(`a guest that stays gets each event once, after a save and ${loads} loads`, async (scene) => {
    const server = start(scene, "s");
    const guest = await scene.attach();
    const sent = [server.send(eventsOf(LONG))];
    assert.equal(await guest.event(), "2:0:1");
    const state = await saveDevice(guest.driver);
    sent.push(server.send(eventsOf("1:30:1")));
    for (let i = 0; i < loads; i++) await guest.driver.frontend.loadState(state);
    await guest.driver.resume();
    assert.deepEqual(await guest.reports(2), [LONG.slice(6), "1:30:1"]);
    await Promise.all(sent);
  });
}

inputTest("version 1 loads, also under another name, and is what the device saves", async (scene) => {
  start(scene, "s", { description: { ...description, name: "Other", serial: "2" } });
  const guest = await scene.attach();
  await guest.driver.pause();
  await guest.driver.frontend.loadState(fromHex(VERSION_1));
  assert.equal((await guest.driver.frontend.saveState()).toHex(), VERSION_1);
  await guest.driver.resume();
  assert.equal(await guest.report(), "2:0:-1");
});

inputTest("a wrong state is refused with its cause, and changes nothing", async (scene) => {
  const server = start(scene, "s");
  scene.use(serveMouse({ socketPath: scene.dir.join("mouse") }));
  using mouse = await Frontend.connect(scene.dir.join("mouse"));
  const guest = await scene.attach();
  await guest.driver.pause();
  sendLater(server, "1:32:1");
  const good = fromHex(VERSION_1);
  for (
    const [state, reason] of [
      [new Uint8Array(), /it is not an input device's/],
      [good.with(0, 0), /it is not an input device's/],
      [good.with(4, 2), /it has version 2, and this release reads version 1/],
      [await mouse.saveState(), /it comes from a device with other events or axes/],
      [good.with(18, 1), /it has 65540 events, and the limit is 65536/],
      [good.slice(0, -1), /it has 51 bytes instead of 52/],
      [cat(good, good), /it has 104 bytes instead of 52/],
      [good.with(20, 2), /it holds something that is no key and no LED/],
      [good.with(44, 2), /its last report has no SYN_REPORT/],
    ]
  ) {
    await assert.rejects(guest.driver.frontend.loadState(state));
    assert.match(scene.errors.pop(), reason);
  }
  await guest.driver.resume();
  assert.equal(await guest.report(), "1:32:1");
});

inputTest("a save fails rather than lose events when more than 65,536 wait", async (scene) => {
  const server = start(scene, "s");
  using frontend = await Frontend.connect(scene.socketPath);
  sendLater(server, Array(65535).fill("2:0:1").join(" "));
  await frontend.loadState(await frontend.saveState());
  sendLater(server, "2:0:1");
  await assert.rejects(frontend.saveState());
  assert.match(await until(() => scene.errors.pop()), /it has 65538 events, and the limit is 65536/);
});

/** Loads a state as a front end does whose migration then fails. */
async function loadAndHangUp(scene, stateOf) {
  using frontend = await Frontend.connect(scene.socketPath);
  await frontend.loadState(await stateOf(frontend));
}

inputTest("the events of a loaded state do not reach the next front end's guest", async (scene) => {
  const server = start(scene, "s");
  await loadAndHangUp(scene, () => fromHex(VERSION_1));
  sendLater(server, "1:32:1");
  assert.equal(await (await scene.attach()).report(), "1:32:1");
});

inputTest("a script's report that a load had replaced goes to the next front end's guest", async (scene) => {
  const sent = start(scene, "s").send(eventsOf("1:32:1"));
  await loadAndHangUp(scene, (frontend) => frontend.saveState().then(() => fromHex(VERSION_1)));
  assert.equal(await (await scene.attach()).report(), "1:32:1");
  await sent;
});

inputTest("keys that the device does not have cannot make the next front end's save fail", async (scene) => {
  const server = start(scene, "s");
  const held = Uint32Array.from({ length: 2 * 65536 }, (_, i) => i % 2 ? 1 : 1 | i / 2 << 16);
  await loadAndHangUp(scene, () => cat(fromHex(VERSION_1).slice(0, 12), u32(65536, 0), new Uint8Array(held.buffer)));
  sendLater(server, "2:0:1");
  using frontend = await Frontend.connect(scene.socketPath);
  // The header, the device's three keys, and the report with its SYN_REPORT.
  assert.equal((await frontend.saveState()).length, 20 + 8 * (3 + 2));
});
