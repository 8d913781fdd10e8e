import assert from "node:assert/strict";
import { EntropyFile, serveRng } from "../../../devices/rng/mod.ts";
import { Driver } from "../../../mod.ts";
import { ascii, assertBytes, cat, fdCount, pattern, tempDir, test, turns, until, within } from "../../support/mod.ts";

async function rig(options = {}) {
  const stack = new AsyncDisposableStack();
  const socketPath = stack.use(tempDir()).join("s");
  const errors = [];
  const server = stack.use(serveRng({ socketPath, onError: ({ message }) => errors.push(message), ...options }));
  const driver = stack.use(await Driver.attach(socketPath));
  const read = (room) => driver.queues[0].request([], room);
  return Object.assign(stack, { socketPath, errors, server, driver, read });
}

async function assertPending(promise) {
  assert.equal(await Promise.race([promise, turns(20).then(() => "pending")]), "pending");
}

test("a request is filled up to 64 KiB, and one with no room is returned", async () => {
  await using scene = await rig();
  const answers = await Promise.all([scene.read([10, 22]), scene.read(32), scene.read(2 ** 24)]);
  assert.deepEqual(answers.map(({ length }) => length), [32, 32, 65536]);
  assert.notDeepEqual(answers[0], answers[1]);
  assert.equal((await scene.driver.queues[0].request([ascii("x")])).length, 0);
  assert.deepEqual(scene.errors, []);
});

test("guests that share a file each get bytes of their own, and wait at its end until it grows", async () => {
  using dir = tempDir();
  const path = dir.join("file");
  Deno.writeFileSync(path, pattern(100));
  using source = new EntropyFile(path);
  await using a = await rig({ source });
  await using b = await rig({ source });
  const answers = await Promise.all([a.read(40), b.read(40)]);
  assertBytes(cat(...answers.sort((x, y) => x[0] - y[0]), await a.read(40)), pattern(100));
  const more = a.read(40);
  await assertPending(more);
  await until(() => a.errors.length > 0);
  Deno.writeFileSync(path, ascii("more"), { append: true });
  assert.deepEqual(await more, ascii("more"));
  assert.deepEqual(a.errors, [`The guest waits for entropy: ${path} has no more bytes`]);
});

test("a FIFO may have no writer, a silent one, and one after another", async () => {
  using dir = tempDir();
  const path = dir.join("fifo");
  await new Deno.Command("mkfifo", { args: [path] }).output();
  using source = new EntropyFile(path);
  await using scene = await rig({ source });
  for (const text of ["one", "two"]) {
    const answer = scene.read(64);
    await assertPending(answer);
    using writer = await Deno.open(path, { write: true });
    await assertPending(answer);
    await writer.write(ascii(text));
    assert.deepEqual(await answer, ascii(text));
  }
  assert.deepEqual(scene.errors, []);
});

test("a device is read, a failed read names its file, and closing frees the fds", async () => {
  new EntropyFile("/dev/zero")[Symbol.dispose]();
  await turns();
  const before = fdCount();
  const [zero, memory] = [new EntropyFile("/dev/zero"), new EntropyFile("/proc/self/mem")];
  await assert.rejects(memory.read(8), /^Error: \/proc\/self\/mem: Cannot read: Input\/output error/);
  const reading = zero.read(8);
  for (const file of [zero, memory, zero]) file[Symbol.dispose]();
  assert.deepEqual(await reading, new Uint8Array(8));
  await until(() => fdCount() === before);
});

test("a source that hangs holds up neither a pause, a reboot nor the end, and its late bytes are kept", async () => {
  const reads = [];
  const source = { read: () => new Promise((resolve) => reads.push(resolve)) };
  await using scene = await rig({ source });
  const lost = assert.rejects(scene.read(8), /rebooted/);
  await until(() => reads.length === 1);
  await within(scene.driver.pause().then(() => scene.driver.resume()).then(() => scene.driver.reboot()), 5000);
  await lost;
  reads[0](pattern(8));
  assertBytes(cat(await scene.read(3), await scene.read(5)), pattern(8));
  scene.read(8).catch(() => {});
  await until(() => reads.length === 2);
  await within(scene.server.shutdown(), 5000);
});

test("a source that fails is reported once and asked again, and no request comes back empty", async () => {
  const results = [() => pattern(9), () => assert.fail("again"), () => new Uint8Array(), () => pattern(8)];
  await using scene = await rig({ source: { read: () => results.shift()() } });
  assertBytes(await scene.read(8), pattern(8));
  assert.equal(scene.errors.length, 1);
  assert.match(scene.errors[0], /must be a Uint8Array of at most 8 bytes/);
});

test("the guest gets maxBytes in each period", async () => {
  await using scene = await rig({ maxBytes: 100, periodMs: 100 });
  const start = performance.now();
  let total = 0;
  while (total < 400) {
    total += (await scene.read(64)).length;
    assert.ok(total <= 100 * (1 + Math.floor((performance.now() - start) / 100)), `${total} bytes came too early`);
  }
});

test("neither a reboot nor a new connection renews the quota", async () => {
  await using scene = await rig({ maxBytes: 10 });
  assert.equal((await scene.read(64)).length, 10);
  await scene.driver.reboot();
  await assertPending(scene.read(1).catch(() => {}));
  await scene.driver[Symbol.asyncDispose]();
  await using next = await Driver.attach(scene.socketPath);
  await assertPending(next.queues[0].request([], 1).catch(() => {}));
});

test("a script's mistakes are named", () => {
  using dir = tempDir();
  const socketPath = dir.join("s");
  assert.throws(() => serveRng({ socketPath, source: "/dev/urandom" }), /`source` must be an EntropyFile/);
  assert.throws(() => serveRng({ socketPath, maxBytes: 0 }), /maxBytes 0/);
  assert.throws(() => serveRng({ socketPath, periodMs: 65537 }), /periodMs 65537/);
  assert.throws(() => new EntropyFile(dir.path), /Cannot read .*: Is a directory/);
  assert.throws(() => new EntropyFile(socketPath), /Cannot open .*: No such file/);
});
