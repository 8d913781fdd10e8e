import assert from "node:assert/strict";
import { statFd } from "../../../ffi/libc/file.ts";
import * as V from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { fdCount, mappingCount, test, turns, until, within } from "../../support/mod.ts";

const { Driver, SharedMemory } = V;
const ALL = 2n ** 64n - 1n;

/** An engine that only takes note. */
function recorder(limits = {}) {
  return {
    features: ALL,
    ...limits,
    rings: [],
    running: 0,
    start(ring) {
      const fds = [ring.kickFd, ring.callFd, ring.errorFd, ...ring.memory.map(({ fd }) => fd)];
      this.rings.push({ ...ring, files: fds.map((fd) => statFd(fd).identity) });
      this.running++;
      return { stop: () => (this.running--, ring.base + 5) };
    },
  };
}

class WorkerRig extends AsyncDisposableStack {
  worker = this.adopt(new Worker(import.meta.resolve("./ring_worker.ts"), { type: "module" }), (w) => w.terminate());
  said = [];

  async start(driverOptions = {}, device = {}) {
    this.worker.addEventListener("message", ({ data }) => this.said.push(data));
    const engine = V.workerEngine(this.worker);
    this.backEnd = this.use(new BackEnd({ queues: [echo, engine, engine], ...device }));
    this.driver = this.use(await Driver.attach(this.backEnd.path, driverOptions));
    return this;
  }

  async ask(queue, ...bytes) {
    return [...await this.driver.queues[queue].request([Uint8Array.from(bytes)], 16)];
  }
}

test("an engine gets the memory, the features and the ring, and its position goes back to the front end", async () => {
  const engine = recorder();
  await using backEnd = new BackEnd({ queues: [echo, engine], features: 1n });
  await using driver = await Driver.attach(backEnd.path, { features: 1n, queueSize: 16 });
  const [ring] = engine.rings;
  const { parts } = driver.queues[1];
  const { guestAddress, userAddress, size } = driver.memory;
  assert.deepEqual([engine.rings.length, ring.index, ring.size, ring.base], [1, 1, 16, 0]);
  assert.equal(ring.features, driver.frontend.features);
  for (const part of ["descriptors", "driver", "device"]) assert.equal(ring[part], parts[part].address);
  assert.deepEqual({ ...ring.memory[0], fd: 0 }, { guestAddress, userAddress, size, offset: 0, fd: 0 });
  assert.equal(ring.files[3], statFd(driver.memory.fd).identity);
  assert.match(backEnd.news(), /enable 0, enable 1, ready$/);

  using extra = new SharedMemory(4096, 2 ** 32);
  await driver.frontend.setMemory([driver.memory, extra]);
  assert.deepEqual([engine.running, engine.rings[1].base, engine.rings[1].memory.length], [1, 5, 2]);
  await driver.frontend.enableQueue(0, true);
  assert.deepEqual([engine.rings.length, backEnd.news()], [2, ""], "another ring's change is not its business");
  await driver.frontend.enableQueue(1, false);
  assert.deepEqual([engine.running, backEnd.news()], [0, "stop, disable 1"]);
  assert.equal(await driver.frontend.stopQueue(1), 10);
});

test("an engine's limits narrow the features, the queues and the rings", async () => {
  const features = V.VIRTIO_F_VERSION_1 | V.VIRTIO_F_ACCESS_PLATFORM | 2n;
  const engine = recorder({ features, maxQueues: 2, maxQueueSize: 64 });
  await using backEnd = new BackEnd(
    { queues: [echo, engine, engine, engine, echo], features: 3n },
    { enableFeatures: V.VIRTIO_F_ACCESS_PLATFORM },
  );
  await assert.rejects(Driver.attach(backEnd.path, { queueSize: 128 }), /SET_VRING_NUM: the other side refused/);
  assert.match(backEnd.messages[0], /queue 1 cannot run, as its size 128 is not from 1 to 64/);
  assert.equal(engine.rings.length, 0);
  await using driver = await Driver.attach(backEnd.path, { queueSize: 64 });
  const { offeredFeatures, offeredProtocolFeatures, queueCount } = driver.frontend;
  assert.equal(offeredFeatures, V.VIRTIO_F_VERSION_1 | V.VHOST_USER_F_PROTOCOL_FEATURES | 2n);
  assert.deepEqual([offeredProtocolFeatures & V.VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD, queueCount], [0n, 3]);
});

test("a feature that the driver uses unoffered does not reach an engine that lacks it", async () => {
  const engine = recorder({ features: V.VIRTIO_F_VERSION_1 });
  await using backEnd = new BackEnd({ queues: [engine] });
  await using driver = await Driver.attach(backEnd.path);
  await driver.frontend.setFeatures(V.VIRTIO_F_VERSION_1 | V.VIRTIO_F_EVENT_IDX);
  assert.deepEqual(
    [engine.running, backEnd.messages],
    [0, ["Queue 0 is stopped: the driver uses EVENT_IDX, which its engine lacks"]],
  );
});

for (const [stop, reason] of [
  [() => assert.fail("jammed"), /jammed/],
  [() => -1, /not a position/],
  [() => new Promise(() => {}), /over 1000 ms/],
]) {
  test(`an engine that fails to stop ends its connection: ${reason.source}`, async () => {
    await using backEnd = new BackEnd({ queues: [{ features: ALL, start: () => ({ stop }) }], stopTimeoutMs: 1 });
    await using driver = await Driver.attach(backEnd.path);
    await assert.rejects(driver.pause(), /closed/);
    assert.match(backEnd.messages[0], reason);
  });
}

for (const features of [0n, V.VIRTIO_F_EVENT_IDX | V.VIRTIO_F_RING_PACKED]) {
  test(`a Worker answers each request once, through pauses and changes of memory [features ${features}]`, async () => {
    await using rig = await new WorkerRig().start({ features, queueSize: 8 });
    const { driver } = rig;
    using extra = new SharedMemory(4096, 2 ** 32);
    let [running, count] = [true, 0];
    const clients = [1, 2, 1, 2].map(async (queue) => {
      for (let i = 0; running; i = (i + 1) % 200, count++) assert.deepEqual(await rig.ask(queue, i), [queue, i]);
    });
    for (let round = 0; round < 30; round++) {
      const before = count;
      await until(() => count > before + 20);
      if (round % 3 === 0) await driver.pause().then(() => driver.resume());
      else await driver.frontend.setMemory(round % 3 === 1 ? [driver.memory, extra] : [driver.memory]);
    }
    running = false;
    await Promise.all(clients);
    assert.ok(!rig.backEnd.news().includes("reset"));
    await driver.reboot();
    assert.deepEqual([await rig.ask(0, 7), await rig.ask(2, 7)], [[7], [2, 7]]);
    assert.ok(rig.backEnd.news().includes("reset"));
    assert.deepEqual(rig.backEnd.errors, []);
  });
}

test("a stop waits for the Worker's requests, and its errors reach onError", async () => {
  await using rig = await new WorkerRig().start();
  assert.deepEqual(await rig.ask(1, 0xf0), []);
  await until(() => rig.backEnd.messages[0] === "A request on queue 1 failed: refused");
  const slow = rig.ask(1, 0xf3);
  await until(() => rig.said.includes("slow"));
  await rig.driver.pause();
  assert.deepEqual(await within(slow), [1, 0xf3]);
});

test("a Worker's errors do not pile up while the main thread is busy", async () => {
  await using rig = await new WorkerRig().start({ queueSize: 1024 });
  const queue = rig.driver.queues[1];
  const refused = rig.driver.allocate(1);
  refused.bytes[0] = 0xf0;
  for (let i = 0; i < 1000; i++) queue.add([refused], [], () => {});
  queue.kick();
  const usedIndex = new Uint16Array(queue.parts.device.bytes.buffer, queue.parts.device.bytes.byteOffset + 2, 1);
  for (const deadline = Date.now() + 10_000; Atomics.load(usedIndex, 0) < 1000;) assert.ok(Date.now() < deadline);
  await until(() => rig.backEnd.errors.length >= 256);
  await rig.ask(1, 0xf0);
  await until(() => rig.backEnd.errors.length > 256);
  assert.deepEqual(rig.backEnd.messages.slice(256), [
    "A request on queue 1 failed: refused (and 744 errors before it were dropped)",
  ]);
});

test("a Worker logs its writes during a migration", async () => {
  await using rig = await new WorkerRig().start();
  const { frontend, queues: [, queue] } = rig.driver;
  using log = new SharedMemory(2 ** 16);
  await frontend.setFeatures(frontend.features | V.VHOST_F_LOG_ALL);
  await frontend.setLog(log);
  await new Promise((resolve) => (queue.add([], [{ address: 800 * 4096, length: 1 }], resolve), queue.kick()));
  const usedPage = Math.floor(queue.parts.device.address / 4096);
  await until(() => log.bytes[100] === 1 && log.bytes[usedPage >> 3] >> usedPage % 8 & 1);
});

test("when the front end leaves, the Worker lets go at once of its requests, fds and mappings", async () => {
  await using rig = await new WorkerRig().start();
  await rig.ask(2, 1);
  const [fds, mappings] = [fdCount(), mappingCount()];
  for (let round = 0; round < 3; round++) {
    rig.said.length = 0;
    const stuck = rig.ask(1, 0xf1).catch(() => "rejected");
    await until(() => rig.said.includes("stuck"));
    const pausing = round === 1 && rig.driver.pause().catch(() => {});
    await turns();
    await rig.driver[Symbol.asyncDispose]();
    await Promise.all([rig.backEnd.disconnected(), stuck, pausing]);
    rig.driver = rig.use(await Driver.attach(rig.backEnd.path));
    await rig.ask(2, 1);
  }
  assert.deepEqual([fdCount(), mappingCount()], [fds, mappings]);
});

test("a Worker that crashes is reported, and the process lives on", async () => {
  await using rig = await new WorkerRig().start();
  rig.ask(1, 0xf2).catch(() => {});
  await until(() => rig.backEnd.messages.some((message) => /Worker has failed.*crash/.test(message)));
  assert.deepEqual(await rig.ask(0, 7), [7]);
  await assert.rejects(rig.driver.pause(), /closed/);
});

test("serveRings says that it needs a Worker", () => {
  assert.throws(() => V.serveRings(() => echo), /not a Worker/);
});

test("without onError, a bug in a Worker's handler is printed once", async () => {
  using stack = new DisposableStack();
  const printed = [];
  stack.adopt(console.error, (real) => console.error = real);
  console.error = (error) => printed.push(error.message);
  const source = `
    import { serveRings } from "${import.meta.resolve("../../../mod.ts")}";
    serveRings(() => () => { throw new Error("boom"); });`;
  const worker = new Worker(`data:text/javascript,${encodeURIComponent(source)}`, { type: "module" });
  stack.defer(() => worker.terminate());
  await using backEnd = new BackEnd({ queues: [V.workerEngine(worker)] }, { onError: undefined });
  await using driver = await Driver.attach(backEnd.path);
  for (let i = 0; i < 3; i++) await driver.queues[0].request([], 8);
  // The Worker's reply to the stop follows its errors.
  await driver.pause();
  assert.equal(printed.length, 1);
  assert.match(printed[0], /queue 0 failed: boom/);
});
