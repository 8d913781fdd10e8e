/** CAN, input, GPU and crypto on the largest rings, which are crosvm's default, with the guest filling them. */
import assert from "node:assert/strict";
import { createCipheriv } from "node:crypto";
import { Controller } from "../../devices/can/controller.ts";
import { virtualBus } from "../../devices/can/virtual_bus.ts";
import { Renderer } from "../../devices/gpu/renderer.ts";
import { InputDevice } from "../../devices/input/device.ts";
import { Driver, serve, VIRTIO_F_INDIRECT_DESC } from "../../mod.ts";
import { cat, fromHex, pattern, tempDir, test, turns, until } from "../support/mod.ts";
import { ALL_FEATURES, CanGuest, header, NOT_OK, OK } from "./can/support.ts";
import { Rig as CryptoRig } from "./crypto/support.ts";
import { Cmd } from "./gpu/support/guest.ts";
import { Rig as GpuRig, whyNoVirgl } from "./gpu/support/rig.ts";

const queueSize = 32768;
/** Core reuses a chain once the driver has it back, so their number is the most requests that one turn has held. */
const MOST_CHAINS = 512;

class Scene extends AsyncDisposableStack {
  socketPath = this.use(tempDir()).join("s");
  chains = new Set();

  /** Serves a device, and notes each chain that it takes. */
  serve(owner) {
    const device = (connection) => {
      queueMicrotask(() => connection.queues.forEach((queue) => this.#watch(queue)));
      return owner.createDevice(connection);
    };
    this.use(serve({ socketPath: this.socketPath, device }));
  }

  #watch(queue) {
    const take = queue.take.bind(queue);
    queue.take = () => {
      const chain = take();
      if (chain) this.chains.add(chain);
      return chain;
    };
  }

  async canGuest(medium, options) {
    this.controller = this.use(new Controller(medium, () => {}));
    this.serve(this.controller);
    return this.use(await CanGuest.attach(this.socketPath, { queueSize, ...options }));
  }

  assertBursts() {
    assert.ok(this.chains.size > 0 && this.chains.size <= MOST_CHAINS, `${this.chains.size} chains`);
  }
}

/** Fills a ring with one kick. Resolves with what the device wrote in each buffer. */
function fill(driver, index, request, room) {
  const readable = request ? [driver.allocate(request.length)] : [];
  readable[0]?.bytes.set(request);
  const { address, bytes } = driver.allocate(queueSize * room);
  const { promise, resolve } = Promise.withResolvers();
  const answers = [];
  for (let start = 0; start < queueSize * room; start += room) {
    const onUsed = (length) =>
      answers.push(bytes.subarray(start, start + length).toHex()) === queueSize && resolve(answers);
    assert.ok(driver.queues[index].add(readable, [{ address: address + start, length: room }], onUsed));
  }
  driver.queues[index].kick();
  return promise;
}

const features = ALL_FEATURES | VIRTIO_F_INDIRECT_DESC;
/** A bus that takes no frame. */
const stalled = (station) => ({ supportsCanFd: true, wake: () => station.peek(), [Symbol.dispose]() {} });
/** A bus that fails every frame, as an interface does that has gone. */
const failing = (station) => ({
  ...stalled(station),
  wake() {
    while (station.peek()) station.take()(false);
  },
});

for (
  const [name, medium, frame, result] of [
    ["good frames goes out", virtualBus(() => {}), header({}), OK],
    ["bad frames is refused", virtualBus(() => {}), header({ type: 7 }), NOT_OK],
    ["frames for a bus that is gone fails", failing, header({}), NOT_OK],
  ]
) {
  test(`CAN: a ring of ${name} in bursts`, async () => {
    await using scene = new Scene();
    const { driver } = await scene.canGuest(medium, { features });
    assert.deepEqual(new Set(await fill(driver, 0, frame, 1)), new Set([`0${result}`]));
    scene.assertBursts();
  });
}

test("CAN: no frame of a ring that was sent to a stopped controller goes out after START", async () => {
  await using scene = new Scene();
  const sent = [];
  const guest = await scene.canGuest(virtualBus(({ id }) => sent.push(id)), { features, started: false });
  const results = fill(guest.driver, 0, header({}), 1);
  assert.deepEqual([await guest.start(), await guest.send("002#")], [OK, OK]);
  assert.deepEqual([new Set(await results), sent], [new Set(["01"]), [2]]);
  scene.assertBursts();
});

test("CAN: STOP is answered once a whole ring of frames has failed", async () => {
  await using scene = new Scene();
  const guest = await scene.canGuest(stalled, { features });
  const results = fill(guest.driver, 0, header({}), 1);
  assert.equal(await guest.stop(), OK);
  await guest.driver.pause();
  assert.deepEqual(new Set(await Promise.race([results, []])), new Set(["01"]));
  scene.assertBursts();
});

test("CAN: a backlog fills a ring of receive buffers in order, in bursts", async () => {
  await using scene = new Scene();
  const { driver } = await scene.canGuest(stalled, { features });
  const ids = Array.from({ length: queueSize }, (_, id) => id);
  for (const id of ids) scene.controller.receive({ id, extended: true, data: new Uint8Array() });
  assert.deepEqual(
    await fill(driver, 1, undefined, 16),
    ids.map((id) => header({ type: 0x101, flags: 0x8000, id }).toHex()),
  );
  scene.assertBursts();
});

test("input: a ring of short buffers comes back, and a ring of good ones gets a backlog, in bursts", async () => {
  await using scene = new Scene();
  const device = new InputDevice({ name: "Wheel", events: { 2: [8] } }, {});
  scene.serve(device);
  const driver = scene.use(await Driver.attach(scene.socketPath, { queueSize }));
  const values = Array.from({ length: queueSize / 2 }, (_, value) => value);
  for (const value of values) device.push([{ type: 2, code: 8, value }]);
  assert.deepEqual(new Set(await fill(driver, 0, undefined, 4)), new Set([""]));
  const report = (value) => [
    cat(fromHex("02000800"), new Uint8Array(Uint32Array.of(value).buffer)).toHex(),
    "0".repeat(16),
  ];
  assert.deepEqual(await fill(driver, 0, undefined, 8), values.flatMap(report));
  scene.assertBursts();
});

test("GPU: a ring of commands is answered on each queue", async () => {
  await using rig = await GpuRig.start({}, { queueSize });
  const command = (type, words) => new Uint8Array(Uint32Array.of(type, ...Array(5 + words).fill(0)).buffer);
  const typesOf = (answers) => new Set(answers.map((answer) => answer.slice(0, 8)));
  assert.deepEqual(typesOf(await fill(rig.driver, 0, command(Cmd.GET_DISPLAY_INFO, 0), 408)), new Set(["01110000"]));
  assert.deepEqual(typesOf(await fill(rig.driver, 1, command(Cmd.MOVE_CURSOR, 8), 24)), new Set(["00110000"]));
  assert.deepEqual(rig.errors, []);
});

test("GPU: commands wait while 1,024 fences have not been passed", async () => {
  await using rig = await GpuRig.start({ virgl: true }, { queueSize });
  const { fence, poll } = Renderer.prototype;
  let fences = 0;
  // A graphics card that is busy passes no fence.
  Renderer.prototype.poll = () => {};
  Renderer.prototype.fence = function(done) {
    fences++;
    fence.call(this, done);
  };
  rig.defer(() => void Object.assign(Renderer.prototype, { fence, poll }));
  const answers = Array.from(
    { length: 1500 },
    (_, i) => rig.guest.ask(Cmd.GET_CAPSET_INFO, [0, 0], { fence: BigInt(i) }),
  );
  await until(() => fences >= 1024);
  await turns(50);
  assert.equal(fences, 1024);
  Renderer.prototype.poll = poll;
  assert.deepEqual((await Promise.all(answers)).map((words) => words[2]), [...answers.keys()]);
}, whyNoVirgl());

test("crypto: each of 64 such rings serves a request", async () => {
  await using rig = await CryptoRig.start();
  await rig.driver[Symbol.asyncDispose]();
  await rig.attach({ queueSize, queueCount: 64 });
  const [key, iv, plain] = [pattern(16), pattern(16).reverse(), pattern(32)];
  const id = await rig.guest.create({ key });
  const output = new Uint8Array(createCipheriv("aes-128-cbc", key, iv).update(plain));
  for (let queue = 0; queue < 64; queue++) {
    assert.deepEqual(await rig.guest.run(id, iv, plain, { queue }), { status: 0, output });
  }
});
