/** How handlers are called, and what becomes of their requests. */
import assert from "node:assert/strict";
import { Driver, VIRTIO_F_IN_ORDER } from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { ascii, cat, test, turns, until } from "../../support/mod.ts";
import { frame, RawClient, SET_OWNER } from "../../support/raw_client.ts";
import { DATA, LAYOUTS, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

function serveOrThrow(request) {
  request.writeUint8(7);
  if (request.readUint8() === 0) throw new Error("boom");
}

const THROWERS = {
  plain: serveOrThrow,
  async: (request) => Promise.resolve(request).then(serveOrThrow),
  burst: {
    onAvailable(queue) {
      for (let request; (request = queue.take()); queue.complete(request)) serveOrThrow(request);
    },
  },
};

for (const [kind, handler] of Object.entries(THROWERS)) {
  test(`a ${kind} handler that throws fails one request and is reported`, async () => {
    await using backEnd = new BackEnd({ queues: [handler] });
    await using driver = await Driver.attach(backEnd.path);
    const answers = await Promise.all([1, 0, 1].map((byte) => driver.queues[0].request([Uint8Array.of(byte)], 4)));
    assert.deepEqual(answers.map((answer) => [...answer]), [[7], [], [7]]);
    assert.deepEqual(backEnd.messages, ["A request on queue 0 failed: boom"]);
  });
}

test("a burst handler that throws before it takes anything still moves its queue", async () => {
  await using backEnd = new BackEnd({ queues: [{ onAvailable: () => assert.fail("boom") }] });
  await using driver = await Driver.attach(backEnd.path);
  const answers = await Promise.all([1, 2, 3].map(() => driver.queues[0].request([], 4)));
  assert.deepEqual(answers.map(({ length }) => length), [0, 0, 0]);
});

test("a burst handler that rejects is reported", async () => {
  await using rig = await Rig.start({ device: { queues: [{ onAvailable: () => Promise.reject(new Error("boom")) }] } });
  assert.equal(await until(() => rig.backEnd.messages[0]), "A request on queue 0 failed: boom");
});

test("a burst handler is called again for as long as it leaves buffers", async () => {
  const onAvailable = (queue) => {
    const request = queue.take();
    if (request) queue.complete(request);
  };
  await using rig = await Rig.connect({ device: { queues: [{ onAvailable }] } });
  for (let i = 0; i < 5; i++) rig.ring.add(readable(DATA, 1));
  await rig.startQueue();
  assert.equal((await rig.ring.untilUsed(5)).length, 5);
});

test("buffers wait for outside input without calls in between, until the queue is woken", async () => {
  const input = [];
  let calls = 0;
  const onAvailable = (queue) => {
    calls++;
    for (let request; input.length > 0 && (request = queue.take()); queue.complete(request)) {
      request.write(input.shift());
    }
  };
  await using backEnd = new BackEnd({ queues: [{ onAvailable }] });
  await using driver = await Driver.attach(backEnd.path);
  const answer = driver.queues[0].request([], 8);
  await turns();
  calls = 0;
  await turns();
  assert.equal(calls, 0);
  input.push(ascii("one"), ascii("two"));
  backEnd.connection.queues[0].wake();
  assert.deepEqual(await answer, ascii("one"));
  assert.deepEqual(await driver.queues[0].request([], 8), ascii("two"));
});

test("a queue refuses another queue's request", async () => {
  await using rig = await Rig.start({ device: { queues: [{ onAvailable() {} }, echo] } });
  const request = rig.take(readable(DATA, 1));
  assert.throws(() => rig.backEnd.connection.queues[1].complete(request), /queue 1 did not hand out/);
  assert.equal(rig.finish(request), 0);
});

for (const layout of LAYOUTS) {
  for (const inOrder of [false, true]) {
    test(`async handlers finish ${inOrder ? "in order with IN_ORDER" : "in any order"} (${layout})`, async () => {
      const gates = [];
      const handler = () => new Promise((resolve, reject) => gates.push({ resolve, reject }));
      const features = inOrder ? VIRTIO_F_IN_ORDER : 0n;
      await using rig = await Rig.start({ layout, size: 4, features, device: { queues: [handler], features } });
      for (let lap = 0; lap < 3; lap++) {
        for (let i = 0; i < 4; i++) rig.submit(writable(DATA, 1));
        await until(() => gates.length === 4);
        const [a, b, c, d] = gates.splice(0);
        for (const finish of [c.resolve, b.reject, a.resolve, d.resolve]) {
          finish();
          await turns(1);
        }
        await rig.ring.untilUsed(4 * lap + 4);
        assert.deepEqual(rig.ring.usedIds.slice(-4), inOrder ? [0, 1, 2, 3] : [2, 1, 0, 3]);
      }
    });
  }

  test(`stopping waits for the requests that the device has (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    const request = rig.take(writable(DATA, 4));
    rig.ring.add(writable(DATA, 4));
    const stopped = rig.frontend.stopQueue(0).then((base) => [base & 0x7fff, rig.ring.used]);
    await until(() => !rig.queue.enabled);
    assert.equal(rig.queue.take(), undefined);
    await turns();
    request.writeUint32(1);
    rig.queue.complete(request);
    assert.deepEqual(await stopped, [1, [{ id: 0, length: 4 }]]);
  });

  test(`overdue requests are put back, or fail if a later one is done (${layout})`, async () => {
    await using rig = await Rig.start({ layout, device: { stopTimeoutMs: 1 } });
    const [a, b, c] = [1, 2, 3].map((length) => rig.take(writable(DATA, length)));
    b.writeUint16(1);
    rig.finish(b);
    const base = await rig.frontend.stopQueue(0);
    assert.deepEqual(rig.ring.used, [{ id: 1, length: 2 }, { id: 0, length: 0 }]);
    assert.deepEqual(rig.backEnd.messages, ["Queue 0 stopped while the device still had 2 requests"]);
    await rig.startQueue({ base });
    assert.equal(rig.queue.take().writable, 3);
    for (const late of [a, c]) {
      assert.throws(() => late.writeUint8(1), Deno.errors.BadResource);
      rig.finish(late);
    }
    assert.equal(rig.ring.used.length, 2);
  });
}

test("each of 256 queues reaches its own handler", async () => {
  const indices = Array.from({ length: 256 }, (_, index) => index);
  await using backEnd = new BackEnd({ queues: indices.map((index) => (request) => request.writeUint8(index)) });
  await using driver = await Driver.attach(backEnd.path, { queueSize: 2, protocolFeatures: 1n });
  const answers = await Promise.all(driver.queues.map((queue) => queue.request([], 1)));
  assert.deepEqual([...cat(...answers)], indices);
});

test("a queue has a size and a NUMA node only while it is started", async () => {
  await using rig = await Rig.start();
  const node = rig.queue.numaNode();
  // A kernel without NUMA, or a sandbox, does not say.
  if (node !== undefined) assert.ok(Deno.statSync(`/sys/devices/system/node/node${node}`).isDirectory);
  assert.equal(rig.queue.size, 8);
  await rig.frontend.stopQueue(0);
  assert.deepEqual([rig.queue.size, rig.queue.numaNode()], [0, undefined]);
});

/** A timer fires and another socket is served while `progress` keeps growing. */
async function expectOthersServed(progress) {
  await until(() => progress() > 100);
  await turns();
  await using backEnd = new BackEnd();
  await using driver = await Driver.attach(backEnd.path);
  assert.deepEqual(await driver.queues[0].request([ascii("hello")], 5), ascii("hello"));
  const before = progress();
  await until(() => progress() > before);
}

test("a guest whose ring never runs empty starves nobody", async () => {
  let served = 0;
  const refill = () => {
    served++;
    rig.ring.offer(0);
  };
  await using rig = await Rig.start({ size: 256, device: { queues: [refill] } });
  rig.submit(readable(RAM_END - 1, 1));
  await expectOthersServed(() => served);
});

test("a front end whose socket never runs empty starves nobody", async () => {
  let served = 0;
  const beforeMessage = () => {
    served++;
    client.send(SET_OWNER);
  };
  await using backEnd = new BackEnd({ beforeMessage });
  using client = new RawClient(backEnd.path);
  client.write(cat(...Array(20).fill(frame(SET_OWNER))));
  await expectOthersServed(() => served);
});

test("a handler that found every entry in use and put one back is woken by a completion", async () => {
  const held = [];
  let calls = 0;
  function onAvailable(queue) {
    calls++;
    for (let request; (request = queue.take());) held.push(request);
    if (held.length === 8) queue.putBack(held.pop());
  }
  await using rig = await Rig.connect({ device: { queues: [{ onAvailable }] } });
  for (let i = 0; i < 8; i++) rig.ring.add(readable(DATA, 1));
  await rig.startQueue();
  await until(() => held.length === 7);
  await turns();
  const before = calls;
  rig.queue.complete(held.shift());
  await until(() => calls > before);
});

test("a stop may wait without limit", async () => {
  await using rig = await Rig.start({ device: { stopTimeoutMs: Infinity } });
  const request = rig.take(readable(DATA, 1));
  const stopped = rig.frontend.stopQueue(0);
  await until(() => !rig.queue.enabled);
  await turns(10);
  rig.queue.complete(request);
  assert.deepEqual([await stopped, rig.backEnd.errors], [1, []]);
});

test("disabling takes its request away from a handler that is overdue, and enabling serves it again", async () => {
  const requests = [];
  const handler = (request) => requests.push(request) === 1 ? new Promise(() => {}) : request.writeUint8(1);
  await using rig = await Rig.start({ device: { queues: [handler], stopTimeoutMs: 1 } });
  rig.submit(writable(DATA, 1));
  await until(() => requests.length === 1);
  await rig.frontend.enableQueue(0, false);
  assert.deepEqual(rig.backEnd.messages, ["Queue 0 stopped while the device still had 1 requests"]);
  assert.throws(() => requests[0].writeUint8(1), Deno.errors.BadResource);
  await rig.frontend.enableQueue(0, true);
  assert.deepEqual([await rig.ring.untilUsed(1), requests[0] === requests[1]], [[{ id: 0, length: 1 }], false]);
});
