import assert from "node:assert/strict";
import { open } from "node:fs/promises";
import { IoVector } from "../../../ffi/libc/io_vector.ts";
import { assertBytes, fdCount, pattern, tempDir, test, turns, until } from "../../support/mod.ts";
import { DATA, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const OPENERS = {
  Deno: (path, write = true) => Deno.open(path, { read: true, write }),
  Node: (path, write = true) => open(path, write ? "r+" : "r"),
};

async function fixture(opener = OPENERS.Deno, options = {}) {
  const stack = new AsyncDisposableStack();
  const path = stack.use(tempDir()).join("disk");
  Deno.writeFileSync(path, pattern(10_000));
  return Object.assign(stack, { path, rig: stack.use(await Rig.start(options)), file: stack.use(await opener(path)) });
}

/** Keeps each transfer from reaching the kernel until `release`, as a slow disk would keep it from finishing. */
function slowDisk(stack) {
  const gate = Promise.withResolvers();
  const real = stack.adopt(IoVector.prototype.transferOffThread, (real) => IoVector.prototype.transferOffThread = real);
  const disk = { waiting: 0, release: gate.resolve };
  IoVector.prototype.transferOffThread = async function(...args) {
    disk.waiting++;
    await gate.promise;
    return await real.apply(this, args);
  };
  return disk;
}

for (const [name, opener] of Object.entries(OPENERS)) {
  test(`a request moves its bytes to and from a position in a file that ${name} opened`, async () => {
    await using t = await fixture(opener);
    t.rig.ram.write(DATA, pattern(300, 9));
    const chain = t.rig.take(
      readable(DATA, 100),
      readable(DATA + 100, 200),
      writable(DATA + 500, 7),
      writable(DATA + 507, 993),
    );
    const fds = fdCount();
    assert.equal(await chain.sendToFile(t.file, 5000), 300);
    assert.equal(await chain.receiveFromFile(t.file, 9400), 600);
    assert.deepEqual([chain.readable, chain.writable, t.rig.finish(chain), fdCount()], [0, 400, 600, fds]);
    assertBytes(Deno.readFileSync(t.path).subarray(5000, 5300), pattern(300, 9));
    assertBytes(t.rig.ram.read(DATA + 500, 600), pattern(10_000).slice(9400));
  });

  test(`a failure has its errno, and a closed file is never mistaken for another (${name})`, async () => {
    await using t = await fixture(opener);
    const readOnly = await opener(t.path, false);
    const send = (file) => t.rig.take(readable(DATA, 8)).sendToFile(file, 0);
    await assert.rejects(send(readOnly), { name: "SystemError", code: "EBADF" });
    await readOnly.close();
    await using _successor = await opener(t.path);
    await assert.rejects(send(readOnly), /Bad (resource|file descriptor)/);
    assertBytes(Deno.readFileSync(t.path), pattern(10_000));
    await using full = await opener("/dev/full");
    await assert.rejects(send(full), name === "Node" ? { code: "ENOSPC" } : /it does not seek/);
  });
}

test("a Deno file keeps its own position", async () => {
  await using t = await fixture();
  t.file.seekSync(123, Deno.SeekMode.Start);
  await t.rig.take(writable(DATA, 8)).receiveFromFile(t.file, 7);
  assert.equal(t.file.seekSync(0, Deno.SeekMode.Current), 123);
});

test("a request in more pieces than one system call takes is moved whole", async () => {
  await using t = await fixture();
  await t.rig.addMemory(RAM_END, 4096);
  const chain = t.rig.take(t.rig.ring.table(DATA, Array(1000).fill(writable(RAM_END - 2, 4))));
  assert.equal(await chain.receiveFromFile(t.file, 0), 4000);
  assertBytes(t.rig.ram.read(RAM_END - 2, 4), pattern(4000).slice(-4));
});

test("memory does not change, and the request does not go back, while the kernel has it", async () => {
  await using t = await fixture();
  const disk = slowDisk(t);
  const chain = t.rig.take(writable(DATA, 8));
  const received = chain.receiveFromFile(t.file, 0);
  let changed = false;
  await until(() => disk.waiting);
  const change = t.rig.addMemory(RAM_END, 4096).then(() => changed = true);
  await turns();
  assert.throws(() => t.rig.queue.complete(chain), /in flight/);
  assert.equal(changed, false);
  disk.release();
  await change;
  assert.deepEqual([await received, t.rig.finish(chain)], [8, 8]);
});

test("a handler that does not await its transfer is reported, and its request fails only afterwards", async () => {
  let received;
  await using t = await fixture(undefined, {
    device: { queues: [(request) => void (received = request.receiveFromFile(t.file, 0))] },
  });
  const disk = slowDisk(t);
  t.rig.submit(writable(DATA, 8));
  await until(() => disk.waiting);
  await turns();
  assert.deepEqual(t.rig.ring.used, []);
  assert.match(t.rig.backEnd.messages[0], /Cannot complete a request whose copies are in flight/);
  disk.release();
  await received;
  assert.deepEqual(await t.rig.ring.untilUsed(1), [{ id: 0, length: 0 }]);
});

test("a pause waits for a handler's transfers, and lets it begin more", async () => {
  async function handler(request) {
    for (const position of [0, 4]) await request.splitWritable(4).receiveFromFile(t.file, position);
  }
  await using t = await fixture(undefined, { device: { queues: [handler] } });
  const disk = slowDisk(t);
  t.rig.submit(writable(DATA, 8));
  await until(() => disk.waiting);
  const stopped = t.rig.frontend.stopQueue(0);
  await until(() => !t.rig.queue.enabled);
  disk.release();
  assert.deepEqual([await stopped, t.rig.ring.used, t.rig.ram.read(DATA, 8)], [1, [{ id: 0, length: 8 }], pattern(8)]);
});
