/** The virtual bus: who gets a frame, in which order, and that nobody can hold it up. */
import assert from "node:assert/strict";
import { pattern, until } from "../../support/mod.ts";
import { busTest, header, NOT_OK, numbered, OK, parseFrame } from "./support.ts";

const INBOX_FRAMES = 65536;

busTest("a frame reaches everyone but its sender", async (scene) => {
  const [a, b, c, node] = [await scene.guest(), await scene.guest(), await scene.guest(), scene.node()];
  await a.send("001#");
  await b.send("002#");
  await node.send(parseFrame("003#"));
  assert.deepEqual(await Promise.all([a.receive(2), b.receive(2), c.receive(3)]), [
    ["002#", "003#"],
    ["001#", "003#"],
    ["001#", "002#", "003#"],
  ]);
});

busTest("a frame goes out with nobody there to acknowledge it", async (scene) => {
  assert.deepEqual([await (await scene.guest()).send("001#"), scene.seen], [OK, [parseFrame("001#")]]);
});

busTest("arbitration follows the bits on the wire", async (scene) => {
  // 04000000 begins with the same 11 bits as 100.
  const order = ["00000005#", "0FF#R", "100#", "100#R", "04000000#", "04000000#R", "04000001#", "101##4", "7FF#"];
  await Promise.all(order.toReversed().map((text) => scene.node().send(parseFrame(text))));
  assert.deepEqual(scene.seen, order.map(parseFrame));
});

busTest("a sender's own frames keep their order whatever their ids", async (scene) => {
  const frames = ["300#", "200#", "100#"];
  await (await scene.guest()).sendAll(frames);
  assert.deepEqual(scene.seen, frames.map(parseFrame));
});

busTest("10,000 frames each way arrive in order through small rings", async (scene) => {
  const guests = [await scene.guest({ queueSize: 64 }), await scene.guest({ queueSize: 64 })];
  const frames = [numbered(10_000, "100"), numbered(10_000, "200")];
  const [received] = await Promise.all([
    Promise.all(guests.map((guest) => guest.receive(10_000))),
    ...guests.map((guest, i) => guest.sendAll(frames[i])),
  ]);
  assert.deepEqual([received, scene.errors], [frames.toReversed(), []]);
});

busTest("receivers that are slow, paused or gone hold up nobody, and the living miss nothing", async (scene) => {
  const [sender, slow, paused, gone] = await Array.fromAsync({ length: 4 }, () => scene.guest());
  await paused.driver.pause();
  await gone[Symbol.asyncDispose]();
  const frames = numbered(1000);
  assert.deepEqual(await sender.sendAll(frames), frames.map(() => OK));
  await paused.driver.resume();
  assert.deepEqual([await slow.receive(1000), await paused.receive(1000)], [frames, frames]);
});

busTest("a receiver keeps the oldest 65,536 frames, and each overrun is reported once", async (scene) => {
  const [sender, receiver] = [scene.node(), scene.node()];
  await scene.guest();
  const data = pattern(1);
  const flood = () =>
    Promise.all(Array.from({ length: INBOX_FRAMES + 10 }, (_, id) => sender.send({ id, data, extended: true })));
  await flood();
  assert.deepEqual(scene.errors, Array(2).fill("Frames are being lost: 65536 wait for the receiver already"));
  for (let id = 0; id < INBOX_FRAMES; id++) assert.equal((await receiver.receive()).id, id);
  await flood();
  assert.deepEqual([(await receiver.receive()).id, scene.errors.length], [0, 3]);
});

busTest("a guest that keeps its ring full of bad frames does not starve the others", async (scene) => {
  const [hostile, left, right] = [await scene.guest({ queueSize: 1024 }), await scene.guest(), await scene.guest()];
  const [queue] = hostile.driver.queues;
  const [frame, result] = [hostile.driver.allocate(16), hostile.driver.allocate(1)];
  frame.bytes.set(header({ id: 0, flags: 1 }));
  let flooding = true;
  const again = () => flooding && queue.add([frame], [result], again);
  while (again());
  queue.kick();
  await until(() => scene.errors.length > 1024);
  for (const text of numbered(10)) assert.deepEqual([await left.send(text), await right.receive()], [OK, [text]]);
  flooding = false;
  assert.deepEqual([result.bytes[0], scene.seen.length], [NOT_OK, 10]);
});

busTest("an onError that closes the node which was winning the bus does no harm", async (scene) => {
  const node = scene.node();
  const guest = await scene.guest({}, scene.serve({ onError: () => node.close() }));
  const sends = Promise.allSettled(numbered(20_000).map((text) => node.send(parseFrame(text))));
  assert.deepEqual([await guest.sendBytes(header({ flags: 1 })), await guest.send("7FF#")], [NOT_OK, OK]);
  await sends;
});
