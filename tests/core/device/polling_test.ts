/** When a burst handler is called: kicks, the `poll` option, and disabled rings. */
import assert from "node:assert/strict";
import { Driver, VIRTIO_F_EVENT_IDX, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { startScript, tempDir, test, turns, until, within } from "../../support/mod.ts";
import { DATA, LAYOUTS, readable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

function onAvailable(queue) {
  const { count } = queue.peek(4, false);
  if (count > 0) return queue.consume(count);
  const chain = queue.take();
  if (chain) queue.complete(chain);
}

for (const layout of LAYOUTS) {
  for (const eventIdx of [false, true]) {
    test(`no kick or call is lost between processes (${layout}, EVENT_IDX ${eventIdx ? "on" : "off"})`, async () => {
      using dir = tempDir();
      await using child = startScript(`
        import { serve } from "~/mod.ts";
        const device = () => ({ queues: [{ onAvailable: ${onAvailable} }] });
        serve({ socketPath: "${dir.join("s")}", device, onListen: () => console.log("listening") });`);
      await child.line();
      const features = (layout === "packed" ? VIRTIO_F_RING_PACKED : 0n) | (eventIdx ? VIRTIO_F_EVENT_IDX : 0n);
      await using driver = await Driver.attach(dir.join("s"), { features, queueSize: 128 });
      const [queue] = driver.queues, buffer = driver.allocate(8);
      // Each burst waits for the last, so one lost notification stalls it all. The total takes a split index past its wrap.
      for (let round = 0, sent = 0; sent < 70_000; round++) {
        const done = Promise.withResolvers();
        let left = round % 2 ? 1 + round % 3 : 100;
        for (let i = left; i > 0; i--, sent++) {
          queue.add(sent % 11 ? [buffer] : [buffer, buffer], [], () => --left === 0 && done.resolve());
          if (i % 40 === 1) queue.kick();
        }
        await within(done.promise);
      }
    });
  }

  test(`with poll, a ring is served with no kick and asks for none until it stops (${layout})`, async () => {
    await using rig = await Rig.start({ layout, socket: { poll: true }, device: { queues: [{ onAvailable }] } });
    const kicksOff = () => rig.ram.word(rig.ring.setup.device + (layout === "packed" ? 2 : 0));
    for (let round = 1; round <= 3; round++) {
      for (let count = 1; count <= 4; count++) {
        await turns(1);
        assert.equal(kicksOff(), 1);
        const before = rig.ring.used.length;
        rig.ring.add(readable(DATA, 1));
        await rig.ring.untilUsed(before + 1);
      }
      await rig.addMemory(2 ** 32 * round, 0x1000);
      const base = await rig.frontend.stopQueue(0);
      assert.equal(kicksOff(), 0);
      await rig.startQueue({ base });
    }
  });
}

test("a ring that always has work keeps no socket, timer or other ring waiting", async () => {
  const busy = { onAvailable: (queue) => queue.wake() };
  await using rig = await Rig.start({ device: { queues: [{ onAvailable }, busy] } });
  for (let count = 1; count <= 5; count++) {
    await turns(1);
    rig.submit(readable(DATA, 1));
    await rig.ring.untilUsed(count);
    await rig.frontend.getStatus();
  }
});

test("only a ring that asks for it is discarded while disabled, and not in the moment of a pause", async () => {
  const seen = [];
  const handler = (discardWhileDisabled) => ({
    discardWhileDisabled,
    onAvailable(queue) {
      for (let chain; (chain = queue.take()); queue.complete(chain)) seen.push(queue.index);
    },
  });
  await using rig = await Rig.start({ device: { queues: [handler(true), handler(false)] } });
  const enable = async (enabled) => {
    for (const index of [1, 0]) await rig.frontend.enableQueue(index, enabled);
  };
  await enable(false);
  rig.rings[1].add(readable(DATA, 1));
  rig.started[1].kick();
  rig.submit(readable(DATA, 1));
  await rig.ring.untilUsed(1);
  assert.deepEqual([seen, rig.rings[1].used], [[], []]);
  await enable(true);
  await until(() => seen.length === 1);

  await enable(false);
  rig.submit(readable(DATA, 1));
  await enable(true);
  await rig.ring.untilUsed(2);
  assert.deepEqual(seen, [1, 0]);
});

for (const [name, poll, idles] of [
  ["the loop rests"],
  ["the handler stops taking", false, true],
  ["the ring is polled", true],
]) {
  test(`a delayed interrupt comes when ${name}`, async () => {
    let done = false;
    function onAvailable(queue) {
      if (done && idles) return;
      const request = queue.take();
      if (!request) return;
      done = true;
      queue.complete(request);
      queue.take();
      queue.delayInterrupt();
      if (idles) queue.wake();
    }
    // Another queue keeps the loop turning past the point at which it stops polling this one.
    const other = { onAvailable: (queue) => idles && queue.wake() };
    await using backEnd = new BackEnd({ queues: [{ onAvailable }, other] }, { poll });
    await using driver = await Driver.attach(backEnd.path);
    for (let round = 0; round < 20; round++) {
      await turns(1);
      done = false;
      const answer = driver.queues[0].request([], 1);
      backEnd.connection.queues[0].wake();
      await within(answer);
    }
  });
}
