import assert from "node:assert/strict";
import { InputDevice } from "../../../devices/input/device.ts";
import { serveInput } from "../../../devices/input/mod.ts";
import { Driver, serve, VIRTIO_F_EVENT_IDX, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { fromHex, turns, within } from "../../support/mod.ts";
import { eventsOf, inputTest, type Scene } from "./support.ts";

const description = { name: "Test", events: { 1: [30], 2: [0x108], 4: [4], 0x11: [0, 1], 0x12: [1] } };
const LONG = "4:4:1 4:4:2 4:4:3 4:4:4 4:4:5 4:4:6 4:4:7 4:4:8 4:4:9";

const start = (scene: Scene, options = {}) => scene.use(serveInput({ ...scene.options, description, ...options }));
const bareDriver = async (scene: Scene) =>
  scene.use(await Driver.attach(scene.socketPath, { queueCount: 2, queueSize: 4 }));

async function isPending(promise: Promise<unknown>): Promise<boolean> {
  return await Promise.race([promise.then(() => false), turns().then(() => true)]);
}

inputTest("an event is 8 bytes with a signed value, and SYN_REPORT ends a report", async (scene) => {
  const sent = start(scene).send([{ type: 2, code: 0x108, value: -2 }]);
  const [events] = (await bareDriver(scene)).queues;
  assert.deepEqual(await events.request([], 64), fromHex("0200 0801 feffffff"));
  assert.deepEqual(await events.request([], [3, 5]), fromHex("0000 0000 00000000"));
  await sent;
});

const RINGS = { "EVENT_IDX": VIRTIO_F_EVENT_IDX, "no EVENT_IDX": 0n, "a packed ring": VIRTIO_F_RING_PACKED };
for (const [name, features] of Object.entries(RINGS)) {
  inputTest(`reports of any length pass a 4-entry ring whole and in order, with ${name}`, async (scene) => {
    const server = start(scene);
    const guest = await scene.attach(features);
    const reports = Array.from(
      { length: 70 },
      (_, n) => Array.from({ length: n + 1 }, (_, i) => `4:4:${-100 * n - 1 - i}`).join(" "),
    );
    const sent = Promise.all(reports.map((report) => server.send(eventsOf(report))));
    assert.deepEqual(await guest.reports(reports.length), reports);
    await sent;
  });
}

inputTest("a report waits for a guest, and then for its buffers", async (scene) => {
  const sent = start(scene).send(eventsOf(LONG));
  assert.ok(await isPending(sent));
  const guest = await scene.attach();
  assert.ok(await isPending(sent));
  assert.equal(await guest.report(), LONG);
  await within(sent);
});

inputTest("a pause in the middle of a report loses and repeats nothing", async (scene) => {
  const server = start(scene);
  const guest = await scene.attach();
  server.send(eventsOf(LONG));
  assert.equal(await guest.event(), "4:4:1");
  await guest.driver.pause();
  const sent = server.send(eventsOf("1:30:1"));
  assert.ok(await isPending(sent));
  await guest.driver.resume();
  assert.deepEqual(await guest.reports(2), [LONG.slice(6), "1:30:1"]);
});

for (const successor of ["a rebooted guest", "a new front end"]) {
  inputTest(`${successor} gets the whole of a report that was begun, and those behind it`, async (scene) => {
    const server = start(scene);
    let guest = await scene.attach();
    const sent = Promise.all([server.send(eventsOf(LONG)), server.send(eventsOf("1:30:1"))]);
    assert.equal(await guest.event(), "4:4:1");
    if (successor === "a rebooted guest") await guest.reboot();
    else guest = await guest[Symbol.asyncDispose]().then(() => scene.attach());
    assert.deepEqual(await guest.reports(2), [LONG, "1:30:1"]);
    await sent;
  });
}

inputTest("a buffer that is too short comes back empty, and costs no event", async (scene) => {
  start(scene).send(eventsOf("1:30:1")).catch(() => {});
  const [events] = (await bareDriver(scene)).queues;
  assert.equal((await events.request([], 7)).length, 0);
  assert.equal((await events.request([new Uint8Array(8)])).length, 0);
  assert.deepEqual(await events.request([], 8), fromHex("0100 1e00 01000000"));
});

inputTest("a report with a wrong event is refused whole", async (scene) => {
  const server = start(scene);
  for (const wrong of ["65536:0:0", "1:-1:0", "1:30:2147483648", "1:30:0.5", "1:30"]) {
    await assert.rejects(server.send(eventsOf(`1:30:1 ${wrong}`)), RangeError);
  }
  server.send(eventsOf("1:30:0"));
  assert.equal(await (await scene.attach()).report(), "1:30:0");
});

inputTest("an event that the device does not have is refused, since the guest would drop it", async (scene) => {
  const events = { ...description.events, 0x14: [0] };
  const server = start(scene, { description: { name: "", events, axes: { 1: { min: 0, max: 9 } } } });
  for (const [type, code] of [[1, 86], [2, 8], [3, 0], [5, 0], [0x14, 2]]) {
    await assert.rejects(server.send(eventsOf(`1:30:1 ${type}:${code}:1`)), {
      name: "RangeError",
      message: `Cannot send input: the device has no event of type ${type} with code ${code}`,
    });
  }
  server.send(eventsOf("3:1:5 0:2:0 20:1:30 17:1:1"));
  assert.equal(await (await scene.attach()).report(), "3:1:5 0:2:0 20:1:30 17:1:1");
});

for (const way of ["shutdown()", "its signal"]) {
  inputTest(`a server that ends by ${way} lets go of the keys that are down`, async (scene) => {
    const stop = new AbortController();
    const server = start(scene, { signal: stop.signal });
    const guest = await scene.attach();
    await server.send(eventsOf("1:30:1"));
    assert.equal(await guest.report(), "1:30:1");
    await guest.driver.frontend.readConfig(0, 1);
    if (way === "its signal") stop.abort();
    else server.shutdown();
    assert.equal(await guest.report(), "1:30:0");
  });
}

inputTest("the server's end rejects the reports that wait, and later ones", async (scene) => {
  const server = start(scene);
  const waiting = assert.rejects(server.send(eventsOf(LONG)), /the server has ended/);
  await server.shutdown();
  await waiting;
  await assert.rejects(server.send(eventsOf(LONG)), Deno.errors.BadResource);
});

inputTest("flush() delivers what a shutdown right after it would lose", async (scene) => {
  const device = new InputDevice(description, {});
  const server = scene.use(serve({ ...scene.options, device: (connection) => device.createDevice(connection) }));
  const guest = await scene.attach();
  device.push(eventsOf("1:30:0"));
  device.flush();
  server.shutdown();
  assert.equal(await guest.report(), "1:30:0");
});

inputTest(
  "only the LEDs and sounds that the device has pass the status queue, and all buffers return",
  async (scene) => {
    const seen = [];
    start(scene, { onStatus: (event) => seen.push(event) });
    await (await scene.attach()).status("1:30:1 17:1:1 17:2:1 4:4:7 18:1:-1 18:2:1 20:0:250 0:0:0 17:0:0 65535:1:1");
    assert.deepEqual(seen, eventsOf("17:1:1 18:1:-1 17:0:0"));
  },
);

inputTest("a short status buffer and an onStatus that throws are reported, and the queue goes on", async (scene) => {
  start(scene, { onStatus: ({ value }) => assert.equal(value, 0, "no light") });
  const guest = await scene.attach();
  await guest.driver.queues[1].request([fromHex("1100 0100")]);
  await guest.status("17:1:1 17:1:0");
  assert.match(
    scene.errors.splice(0).join("\n"),
    /^A request on queue 1 failed.*\nno light/,
  );
});

inputTest("an onStatus that rejects is reported", async (scene) => {
  start(scene, { onStatus: () => Promise.reject(new Error("no light")) });
  await (await scene.attach()).status("17:1:1");
  assert.deepEqual(scene.errors.splice(0), ["no light"]);
});
