/** A script as a node on the virtual bus. */
import assert from "node:assert/strict";
import { CanBus, serveCan } from "../../../devices/can/mod.ts";
import { runScript, test } from "../../support/mod.ts";
import { busTest, KINDS, parseFrame, Scene } from "./support.ts";

const { BadResource } = Deno.errors;

busTest("a node and a guest exchange every kind of frame", async (scene) => {
  const [guest, node] = [await scene.guest(), scene.node()];
  await guest.sendAll(KINDS);
  for (const text of KINDS) assert.deepEqual(await node.receive(), parseFrame(text));
  await Promise.all(KINDS.map((text) => node.send(parseFrame(text))));
  assert.deepEqual(await guest.receive(KINDS.length), KINDS);
});

busTest("send() rejects a frame that no bus can carry", async (scene) => {
  const node = scene.node();
  const data = new Uint8Array();
  for (const id of [-1, 0x800, 1.5, NaN, "1", undefined]) await assert.rejects(node.send({ id, data }), RangeError);
  for (const text of ["20000000#", `001#${"00".repeat(9)}`, `001##4${"00".repeat(65)}`, "001##4R"]) {
    await assert.rejects(node.send(parseFrame(text)), RangeError);
  }
  await assert.rejects(node.send({ id: 1, data: [1] }), TypeError);
  assert.deepEqual(scene.seen, []);
});

test("the sender, onFrame and each receiver have a frame's bytes to themselves", async () => {
  await using scene = new Scene({ onFrame: ({ data }) => data.fill(9) });
  const [sender, first, second] = [scene.node(), scene.node(), scene.node()];
  const data = Uint8Array.of(1);
  const sent = sender.send({ id: 1, data });
  data.fill(7);
  await sent;
  (await first.receive()).data.fill(8);
  assert.deepEqual(await second.receive(), parseFrame("001#01"));
});

const FAILURES = { "throws": () => assert.fail("broken"), "rejects with": () => Promise.reject(new Error("broken")) };

for (const [way, onFrame] of Object.entries(FAILURES)) {
  test(`what onFrame ${way} is reported, and the frame still arrives`, async () => {
    await using scene = new Scene({ onFrame });
    const [sender, receiver] = [scene.node(), scene.node()];
    await sender.send(parseFrame("001#"));
    assert.deepEqual([(await receiver.receive()).id, scene.errors], [1, ["broken"]]);
  });
}

busTest("readers that wait are served in order", async (scene) => {
  const [sender, receiver] = [scene.node(), scene.node()];
  const received = Promise.all([receiver.receive(), receiver.receive()]);
  for (const text of ["002#", "001#"]) await sender.send(parseFrame(text));
  assert.deepEqual((await received).map(({ id }) => id), [2, 1]);
});

busTest("close() ends iteration, rejects what waits and what follows, and can be repeated", async (scene) => {
  const node = scene.node();
  const iterated = Array.fromAsync(node);
  const waiting = [assert.rejects(node.receive(), BadResource), assert.rejects(node.send(parseFrame("001#")), /bus/)];
  node.close();
  node.close();
  await Promise.all(waiting);
  await assert.rejects(node.send(parseFrame("001#")), BadResource);
  await assert.rejects(node.receive(), BadResource);
  assert.deepEqual([await iterated, scene.seen], [[], []]);
});

busTest("serveCan() refuses a bus that is no CanBus", (scene) => {
  for (const bus of [undefined, "can0", {}]) {
    assert.throws(() => serveCan({ socketPath: scene.dir.join("s"), bus }), /^TypeError: .*not a CanBus/);
  }
});

busTest("an argument of the wrong type is named with its type", async (scene) => {
  assert.throws(() => new CanBus({ interface: 0 }), /^TypeError: .*`interface`.* not the number 0/);
  assert.throws(() => new CanBus({ onFrame: "log" }), /^TypeError: .*`onFrame`.* not the string "log"/);
  assert.throws(() => serveCan({ socketPath: scene.dir.join("s"), bus: "can0" }), /`bus` is string/);
  await assert.rejects(scene.node().send({ id: 1, data: [1] }), /^TypeError: .*`frame.data` is Array/);
  await assert.rejects(scene.node().send(), /^TypeError: .*`frame.data` is undefined/);
});

test("without onError, what onFrame throws goes to standard error", async () => {
  const source = `
    import { CanBus } from "~/devices/can/mod.ts";
    console.error = (error) => console.log(error.message);
    const bus = new CanBus({ onFrame() { throw new Error("broken"); } });
    await bus.join().send({ id: 5, data: new Uint8Array() });`;
  assert.equal(await runScript(source, { flags: [] }), "broken");
});

test("a bus of scripts needs no permission, and lets the process end", async () => {
  const source = `
    import { CanBus } from "~/devices/can/mod.ts";
    const bus = new CanBus();
    const [left, right] = [bus.join(), bus.join()];
    await left.send({ id: 5, data: new Uint8Array() });
    console.log((await right.receive()).id);`;
  assert.equal(await runScript(source, { flags: [] }), "5");
});
