import assert from "node:assert/strict";
import { moveUnchecked } from "../../../ffi/libc/move.ts";
import {
  AsyncCopies,
  Driver,
  SharedMemory,
  ThreadCopyEngine,
  VHOST_F_LOG_ALL,
  VIRTIO_F_RING_PACKED,
} from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { mappingCount, pattern, runScript, startScript, test, turns, until } from "../../support/mod.ts";

/** It copies only when the test says, so memory that was unmapped too early would crash the test. */
class ManualEngine {
  bursts = [];

  submit(copies, onDone) {
    this.bursts.push({ copies, onDone });
  }

  finish(index = 0, error) {
    const [{ copies, onDone }] = this.bursts.splice(index, 1);
    if (!error) { for (const { to, from, length } of copies) moveUnchecked(to, from, length); }
    onDone(error);
  }

  finishAll() {
    while (this.bursts.length > 0) this.finish();
  }
}

/** A device that fills each request with the pattern, one burst for each. */
class Rig extends AsyncDisposableStack {
  /** The lengths that came back, as "request:length". */
  used = [];
  transfer = (request) => ({ request, source: pattern(request.writable) });

  constructor(engine = new ManualEngine(), device = {}) {
    super();
    this.engine = engine;
    const onAvailable = (queue) => {
      if (this.queue !== queue) this.copies = new AsyncCopies(this.queue = queue, engine);
      for (let request; (request = queue.take());) this.copies.submit([this.transfer(request)]);
    };
    this.backEnd = this.use(new BackEnd({ queues: [{ onAvailable }], ...device }));
    this.defer(() => engine.finishAll?.());
  }

  async attach(options) {
    this.driver = this.use(await Driver.attach(this.backEnd.path, options));
    return this;
  }

  /** Adds requests, and waits until the device has submitted them. */
  async add(...spans) {
    const before = this.copies?.inFlight ?? 0;
    for (const span of spans) {
      const id = this.added = (this.added ?? -1) + 1;
      this.driver.queues[0].add([], [span], (length) => this.used.push(`${id}:${length}`));
    }
    this.driver.queues[0].kick();
    await until(() => this.copies?.inFlight === before + spans.length);
    return spans;
  }

  addNew(...lengths) {
    return this.add(...lengths.map((length) => this.driver.allocate(length)));
  }
}

async function assertPending(promise) {
  assert.equal(await Promise.race([promise.then(() => "settled"), turns(10).then(() => "pending")]), "pending");
}

for (const [layout, features] of [["split", 0n], ["packed", VIRTIO_F_RING_PACKED]]) {
  test(`requests reach the driver in order, however the engine finishes [${layout}]`, async () => {
    await using rig = await new Rig().attach({ features });
    const buffers = await rig.addNew(100, 200, 300);
    rig.engine.finish(2);
    rig.engine.finish(1, new Error("parity"));
    await turns();
    assert.deepEqual([rig.used, rig.copies.inFlight], [[], 3]);
    const drained = rig.copies.drain();
    await assertPending(drained);
    rig.engine.finish();
    await drained;
    await until(() => rig.used.length === 3);
    assert.deepEqual([rig.used, rig.copies.inFlight], [["0:100", "1:0", "2:300"], 0]);
    assert.deepEqual(buffers[2].bytes, pattern(300));
    assert.deepEqual(rig.backEnd.messages, ["A request on queue 0 failed: parity"]);
  });

  test(`stopping a ring waits for its copies, past the device's own time limit [${layout}]`, async () => {
    await using rig = await new Rig(undefined, { stopTimeoutMs: 1 }).attach({ features });
    await rig.addNew(10, 20);
    const paused = rig.driver.pause();
    await assertPending(paused);
    rig.engine.finishAll();
    await paused;
    assert.deepEqual(rig.used, ["0:10", "1:20"]);
    await rig.driver.resume();
    await rig.addNew(30);
    rig.engine.finishAll();
    await until(() => rig.used.length === 3);
    assert.deepEqual([rig.used, rig.backEnd.errors], [["0:10", "1:20", "2:30"], []]);
  });
}

for (const slots of [true, false]) {
  test(`a change of memory waits for copies, and later ones wait for it [${slots ? "slots" : "whole table"}]`, async () => {
    await using rig = await new Rig().attach(slots ? {} : { protocolFeatures: 9n });
    const { driver, engine } = rig;
    using extra = new SharedMemory(2 ** 16, 2 ** 32);
    await driver.frontend.setMemory([driver.memory, extra]);
    await rig.add({ address: 2 ** 32, length: 1000 });
    const mappings = mappingCount();
    const removed = driver.frontend.setMemory([driver.memory]);
    await assertPending(removed);
    const [, kept] = await rig.add({ address: 2 ** 32 + 1000, length: 500 }, driver.allocate(50));
    assert.deepEqual([engine.bursts.length, mappingCount()], [1, mappings]);
    engine.finish();
    await removed;
    assert.equal(mappingCount(), mappings - 1);
    engine.finishAll();
    await until(() => rig.used.length === 3);
    assert.deepEqual(rig.used, ["0:1000", "1:0", "2:50"]);
    assert.deepEqual([extra.bytes.slice(0, 1000), extra.bytes[1001], kept.bytes], [pattern(1000), 0, pattern(50)]);
    assert.match(rig.backEnd.messages.join(), /its memory was removed/);
  });
}

test("an engine that is attached while a change of memory waits gets nothing until that is over", async () => {
  const engine = new ManualEngine();
  await using backEnd = new BackEnd({ queues: [passive, passive] });
  await using driver = await Driver.attach(backEnd.path);
  using extra = new SharedMemory(2 ** 16, 2 ** 32);
  await driver.frontend.setMemory([driver.memory, extra]);
  function copyOn(index) {
    driver.queues[index].add([], [{ address: 2 ** 32 + 10 * index, length: 10 }], () => {});
    driver.queues[index].kick();
    const queue = backEnd.connection.queues[index];
    new AsyncCopies(queue, engine).submit([{ request: queue.take(), source: pattern(10) }]);
  }
  copyOn(0);
  const removed = driver.frontend.setMemory([driver.memory]);
  await assertPending(removed);
  copyOn(1);
  engine.finish();
  await removed;
  assert.deepEqual([engine.bursts, extra.bytes[9], extra.bytes[10]], [[], 10, 0]);
  assert.match(backEnd.messages.join(), /queue 1 failed.*its memory was removed/);
});

test("the end of a connection waits for an engine that a last callback attaches", async () => {
  const engine = new ManualEngine();
  let request;
  function onStop() {
    new AsyncCopies(backEnd.connection.queues[1], engine).submit([{ request, source: pattern(10) }]);
  }
  await using backEnd = new BackEnd({ queues: [passive, passive], onStop });
  await using driver = await Driver.attach(backEnd.path);
  driver.queues[1].request([], 10).catch(() => {});
  await until(() => request ??= backEnd.connection.queues[1].take());
  backEnd.connection.close();
  await until(() => engine.bursts.length === 1);
  await turns(10);
  engine.finish();
  await backEnd.disconnected();
});

test("an onCopied that polls keeps the order", async () => {
  await using rig = await new Rig().attach();
  rig.engine.poll = () => rig.engine.finishAll();
  rig.transfer = (request) => ({ request, source: pattern(request.writable), onCopied: () => rig.copies.poll() });
  await rig.addNew(1, 2, 3);
  rig.engine.finish();
  await until(() => rig.used.length === 3);
  assert.deepEqual(rig.used, ["0:1", "1:2", "2:3"]);
});

test("an onCopied that submits its request again, or is async, fails it with no copy left behind", async () => {
  await using rig = await new Rig().attach();
  rig.transfer = (request) => ({
    request,
    source: pattern(1),
    onCopied: request.writable === 2
      ? () => rig.copies.submit([{ request, source: pattern(1) }])
      : () => Promise.reject(new Error("late")),
  });
  await rig.addNew(2, 3);
  rig.engine.finish();
  assert.equal(rig.engine.bursts.length, 1);
  rig.engine.finish();
  await until(() => rig.used.length === 2);
  assert.deepEqual(rig.used, ["0:0", "1:0"]);
  assert.match(rig.backEnd.messages.join(), /in flight,.*must not be async/);
});

test("a reset waits for copies, and completes none twice", async () => {
  await using rig = await new Rig().attach();
  await rig.addNew(10);
  const reset = rig.driver.frontend.send(34, new Uint8Array());
  await assertPending(reset);
  await rig.addNew(20);
  rig.engine.finish();
  await reset;
  await turns();
  assert.deepEqual([rig.engine.bursts, rig.copies.inFlight], [[], 0]);
  assert.match(rig.used.join(), /^(0:10)?$/);
});

test("the memory of a killed front end stays until its copies are done, and none is completed", async () => {
  await using rig = new Rig();
  const mappings = mappingCount();
  await using child = startScript(`
    import { Driver } from "~/mod.ts";
    const driver = await Driver.attach(${JSON.stringify(rig.backEnd.path)});
    await Promise.all([1, 2, 3].map(() => driver.queues[0].request([], 1 << 20)));`);
  await until(() => rig.engine.bursts.length === 3, 30_000);
  await child[Symbol.asyncDispose]();
  await until(() => rig.backEnd.events.includes("stop"));
  await turns();
  assert.deepEqual([mappingCount(), rig.backEnd.events.includes("close")], [mappings + 1, false]);
  rig.engine.poll = () => rig.engine.finishAll();
  assert.equal(rig.copies.poll(), 0);
  await rig.backEnd.disconnected();
  assert.deepEqual([mappingCount(), rig.copies.inFlight, rig.backEnd.errors], [mappings, 0, []]);
});

test("polling counts what it completes, and detaching waits for the rest", async () => {
  await using rig = await new Rig().attach();
  await rig.addNew(1, 2, 3);
  rig.engine.poll = () => (rig.engine.finish(), rig.engine.finish());
  assert.equal(rig.copies.poll(), 2);
  assert.throws(() => new AsyncCopies(rig.queue, rig.engine), /has one already/);
  const detached = rig.copies[Symbol.asyncDispose]();
  assert.throws(() => rig.copies.submit([]), /detached/);
  await assertPending(detached);
  rig.engine.finish();
  await detached;
  new AsyncCopies(rig.queue, rig.engine);
  await until(() => rig.used.length === 3);
});

test("a request in flight is out of the device's hands, even if its handler throws", async () => {
  await using rig = await new Rig().attach();
  const taken = [];
  rig.transfer = (request) => {
    if (taken.push(request) === 2) throw new Error("oops");
    return { request, source: pattern(taken.length === 3 ? 99 : 10) };
  };
  const answers = [1, 2, 3].map(() => rig.driver.queues[0].request([], 10));
  assert.equal((await answers[1]).length, 0);
  await assertPending(answers[0]);
  for (const action of ["complete", "putBack"]) assert.throws(() => rig.queue[action](taken[0]), /in flight/);
  assert.throws(() => rig.copies.submit([{ request: taken[0] }]), /in flight/);
  rig.engine.finishAll();
  assert.deepEqual([await answers[0], (await answers[2]).length], [pattern(10), 0]);
  assert.match(rig.backEnd.messages.join(), /oops,.*Cannot write 99 bytes/);
});

test("a queue with a request handler cannot have an engine", async () => {
  await using backEnd = new BackEnd();
  await using _ = await Driver.attach(backEnd.path);
  assert.throws(() => new AsyncCopies(backEnd.connection.queues[0], new ManualEngine()), /takes a burst handler/);
});

test("copies that finish during a migration are in the dirty log", async () => {
  await using rig = await new Rig().attach();
  using log = new SharedMemory(2 ** 16);
  await rig.driver.frontend.setLog(log);
  await rig.driver.frontend.setFeatures(rig.driver.frontend.features | VHOST_F_LOG_ALL);
  await rig.add({ address: 80 * 4096, length: 4097 });
  assert.equal(log.bytes[10], 0);
  rig.engine.finish();
  await until(() => rig.used.length === 1);
  assert.equal(log.bytes[10], 3);
});

test("the thread copies both ways, in more pieces than its ring has", async () => {
  await using engine = new ThreadCopyEngine();
  await using rig = await new Rig(engine).attach();
  rig.transfer = (request) => {
    const target = new Uint8Array(request.readable);
    const source = pattern(request.writable - target.length);
    return { request, target, source, onCopied: () => request.write(target.reverse()) };
  };
  await Promise.all(Array.from({ length: 40 }, async (_, i) => {
    const answer = await rig.driver.queues[0].request([Uint8Array.of(i), pattern(2)], new Array(900).fill(7));
    assert.deepEqual([...answer], [...pattern(6297), ...pattern(2).reverse(), i]);
  }));
});

test("the thread needs only --allow-ffi, finishes its bursts when disposed of, and lets the process end", async () => {
  const result = await runScript(`
    import { ThreadCopyEngine } from "~/mod.ts";
    import { locate } from "~/ffi/libc/move.ts";
    const engine = new ThreadCopyEngine();
    const bytes = Uint8Array.of(1, 2, 0, 0);
    let done = false;
    engine.submit([{ to: locate(bytes) + 2, from: locate(bytes), length: 2 }], () => done = true);
    await engine[Symbol.asyncDispose]();
    console.log(done, bytes.join());`);
  assert.equal(result, "true 1,2,1,2");
});

test("with the thread busy, pauses and new memory tables lose and repeat nothing", async () => {
  await using engine = new ThreadCopyEngine();
  await using rig = await new Rig(engine).attach({ protocolFeatures: 9n });
  const { driver } = rig;
  const source = pattern(2 ** 21);
  let [submitted, answered, running] = [0, 0, true];
  rig.transfer = (request) => (submitted++, { request, source });
  const clients = Array.from({ length: 8 }, async () => {
    for (; running; answered++) assert.deepEqual(await driver.queues[0].request([], source.length), source);
  });
  for (let round = 0; round < 30; round++) {
    const before = submitted;
    await until(() => submitted > before);
    if (round % 2) await driver.pause().then(() => driver.resume());
    else await driver.frontend.setMemory([driver.memory]);
  }
  running = false;
  await Promise.all(clients);
  assert.deepEqual([submitted, rig.backEnd.errors], [answered, []]);
});
