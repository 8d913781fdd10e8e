import assert from "node:assert/strict";
import { Allocator } from "../../../core/frontend/allocator.ts";
import { RingQueue } from "../../../core/frontend/driver_queue.ts";
import { Frontend, SharedMemory, VIRTIO_F_EVENT_IDX, VIRTIO_F_INDIRECT_DESC } from "../../../mod.ts";
import { startScript, tempDir, test, u32, until, within } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import { featuresFor } from "../../support/rig.ts";

const KILLS = 10;
const SIZE = 64;

/** It always holds some requests, and completes them in a random order. Number 0 has it complete all. */
const backEnd = (path) => `
  import { serve } from "~/mod.ts";
  const held = [];
  let keep = 8;
  const onAvailable = (queue) => {
    for (let request; (request = queue.take());) {
      const number = request.readUint32();
      if (number === 0) keep = 0;
      request.writeUint32(~number);
      held.push(request);
    }
    while (held.length > keep) queue.complete(held.splice(Math.random() * held.length, 1)[0]);
  };
  serve({
    socketPath: "${path}",
    device: () => ({ queues: [{ onAvailable }] }),
    onListen: () => console.log("listening"),
    onError: console.error,
  });`;

for (const layout of LAYOUTS) {
  test(`each request completes once under a back end that is killed ${KILLS} times (${layout})`, async () => {
    using dir = tempDir(), memory = new SharedMemory(2 ** 22), stack = new DisposableStack();
    const features = featuresFor(layout) & ~VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX;
    const queue = new RingQueue(new Allocator(memory), SIZE, features);
    const ask = async (number) => {
      const answer = await queue.request([u32(number)], number % 3 ? [4] : [1, 3]);
      assert.equal(answer.toHex(), u32(~number).toHex());
    };
    let [sent, answered, running] = [0, 0, true];
    const load = Promise.all(Array.from({ length: 32 }, async () => {
      for (; running; answered++) await ask(++sent);
    }));
    let inflight;

    for (let life = 0; life <= KILLS; life++) {
      await using child = startScript(backEnd(dir.join("s")));
      await child.line();
      using frontend = await Frontend.connect(dir.join("s"));
      await frontend.setFeatures(features);
      await frontend.setMemory([memory]);
      await frontend.setInflight(inflight ??= stack.use(await frontend.getInflight(1, SIZE)));
      const started = await frontend.startQueue(0, {
        size: SIZE,
        descriptors: queue.parts.descriptors.address,
        driver: queue.parts.driver.address,
        device: queue.parts.device.address,
        base: queue.usedBase,
        onUsed: () => queue.processUsed(),
        onError: () => queue.fail(new Error("The back end stopped the queue")),
      });
      queue.notify = () => started.kick();
      const goal = answered + 50 + Math.random() * 500;
      await Promise.race([load, until(() => answered > goal)]);
      if (life < KILLS) continue;

      running = false;
      await within(Promise.all([load, ask(0)]));
      const base = await frontend.stopQueue(0);
      queue.processUsed();
      assert.equal(base, queue.usedBase);
    }
    assert.equal(answered, sent);
  });
}
