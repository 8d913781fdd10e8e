import assert from "node:assert/strict";
import { VHOST_F_LOG_ALL } from "../../core/protocol/features.ts";
import { ASYNC, IoUring } from "../../ffi/kernel/io_uring.ts";
import { pipe } from "../../ffi/libc/fd.ts";
import { O_RDONLY, O_RDWR, O_WRONLY, open } from "../../ffi/libc/file.ts";
import { Mapping, memfd } from "../../ffi/libc/mapping.ts";
import { FileIo } from "../../mod.ts";
import { ENGINES, WHY_NO_IO_URING } from "../support/io_uring.ts";
import { assertBytes, fdCount, pattern, runScript, tempDir, test, turns, until } from "../support/mod.ts";
import { DATA, RAM_END, readable, writable } from "../support/raw_ring.ts";
import { Rig } from "../support/rig.ts";

const PUNCH_HOLE = 3;
const MIB = 2 ** 20;

async function fixture(engine, rigOptions) {
  const stack = new AsyncDisposableStack();
  const path = stack.use(tempDir()).join("file");
  Deno.writeFileSync(path, pattern(10_000));
  const { raw: fd } = stack.use(open(path, O_RDWR));
  const errors = [];
  const io = stack.use(new FileIo({ engine, onError: (error) => errors.push(error) }));
  const rig = stack.use(await Rig.start(rigOptions));
  /** Resolves with the count, or the error's code. */
  const run = (method, ...args) =>
    new Promise((resolve) => io[method](...args, (error, count) => resolve(error ? error.code ?? error : count)));
  return Object.assign(stack, { path, fd, io, rig, run, errors });
}

for (const [engine, skip] of ENGINES) {
  test(`${engine}: bytes move between a file and a request or an array, and a read stops at the end`, async () => {
    await using t = await fixture(engine);
    const chain = t.rig.take(readable(DATA, 100), readable(DATA + 200, 200), writable(DATA + 500, 1000));
    t.rig.ram.write(DATA, pattern(400, 9));
    assert.equal(await t.run("write", t.fd, 2 ** 32 + 5, chain, 250), 250);
    const bytes = new Uint8Array(300);
    assert.equal(await t.run("read", t.fd, 2 ** 32 + 5, bytes, 300), 250);
    assertBytes(bytes.subarray(100, 250), pattern(400, 9).subarray(200, 350));
    assert.equal(await t.run("write", t.fd, 0, bytes.subarray(1), 9), 9);
    assert.equal(await t.run("read", t.fd, 0, chain, 600), 600);
    assertBytes(t.rig.ram.read(DATA + 500, 9), bytes.subarray(1, 10));
    assert.deepEqual([chain.readable, chain.writable, t.rig.finish(chain)], [50, 400, 600]);
    assert.equal(await t.run("write", t.fd, 0, bytes, 0), 0);
  }, skip);

  test(`${engine}: a request in more pieces than one system call takes is finished in several`, async () => {
    await using t = await fixture(engine);
    await t.rig.addMemory(RAM_END, 4096);
    const chain = t.rig.take(t.rig.ring.table(DATA, Array(1000).fill(writable(RAM_END - 2, 4))));
    assert.equal(await t.run("read", t.fd, 0, chain, 4000), 4000);
    assertBytes(t.rig.ram.read(RAM_END - 2, 4), pattern(4000).slice(-4));
  }, skip);

  test(`${engine}: sync and allocate work, and each failure has its errno`, async () => {
    await using t = await fixture(engine);
    assert.deepEqual([await t.run("allocate", t.fd, PUNCH_HOLE, 10, 5000), await t.run("sync", t.fd)], [0, 0]);
    assertBytes(Deno.readFileSync(t.path), pattern(10_000).fill(0, 10, 5010));
    using readOnly = open(t.path, O_RDONLY), full = open("/dev/full", O_WRONLY);
    assert.equal(await t.run("write", readOnly.raw, 0, pattern(8), 8), "EBADF");
    assert.equal(await t.run("write", full.raw, 0, pattern(8), 8), "ENOSPC");
    assert.equal(await t.run("sync", full.raw), "EINVAL");
    assert.match(`${await t.run("read", t.fd, 0, t.rig.take(writable(DATA, 8)), 9)}`, /^GuestError/);
  }, skip);

  test(`${engine}: more operations than the engine holds all end, and disposal waits for them`, async () => {
    await using t = await fixture(engine);
    const bytes = new Uint8Array(3000);
    for (const i of bytes.keys()) t.io.read(t.fd, i, bytes.subarray(i), 1, () => i === 7 && assert.fail("a bug"));
    await t.io[Symbol.asyncDispose]();
    assertBytes(bytes, pattern(3000));
    assert.deepEqual(t.errors.map(({ message }) => message), ["a bug"]);
    assert.throws(() => t.io.sync(t.fd, () => {}), /Cannot sync: the file I\/O is closed/);
  }, skip);

  test(`${engine}: a length that needs more than 32 bits is not cut short`, async () => {
    await using t = await fixture(engine);
    assert.equal(await t.run("read", t.fd, 0, new Uint8Array(2 ** 32), 2 ** 32), 10_000);
  }, skip);
}

test("a wrong argument is named", async () => {
  await using t = await fixture();
  assert.throws(() => t.io.read(t.fd, -1, pattern(8), 8, () => {}), /`position` must be a whole number from 0/);
  assert.throws(() => t.io.read(t.fd, 0, pattern(8), 9, () => {}), /bytes 0 to 9 of an array of 8/);
  assert.throws(() => t.io.write(t.fd, 0, "text", 4, () => {}), /must be a Chain or a Uint8Array/);
  assert.throws(() => t.io.sync(t.fd), /`callback` must be a function/);
  assert.throws(() => t.io.sync(2 ** 32 + t.fd, () => {}), /`fd` must be/);
  assert.throws(() => t.io.allocate(t.fd, "punch", 0, 8, () => {}), /`mode` must be/);
  assert.throws(() => new FileIo({ engine: "aio" }), /`engine` must be/);
});

test("a cursor serves one operation at a time, and the parts of a request serve one each", async () => {
  await using t = await fixture();
  const chain = t.rig.take(readable(DATA + 100, 4), writable(DATA, 16));
  const reads = [t.run("read", t.fd, 0, chain.splitWritable(8), 8), t.run("read", t.fd, 8, chain, 4)];
  assert.throws(() => t.io.read(t.fd, 12, chain, 4, () => {}), /Cannot read: another read is using this chain/);
  assert.deepEqual(await Promise.all([...reads, t.run("write", t.fd, 100, chain, 4)]), [8, 4, 4]);
  assert.equal(await t.run("read", t.fd, 12, chain, 4), 4);
  assert.deepEqual([t.rig.finish(chain), t.rig.ram.read(DATA, 16)], [16, pattern(16)]);
});

test("io_uring: one submit copies 4 MiB at most, and leaves the rest to the kernel's threads", async () => {
  await using t = await fixture("io_uring");
  const { prepare } = IoUring.prototype;
  t.defer(() => IoUring.prototype.prepare = prepare);
  const inline = [];
  IoUring.prototype.prepare = function(...args) {
    inline.push(!(args[1] & ASYNC));
    prepare.apply(this, args);
  };
  Deno.truncateSync(t.path, 5 * MIB);
  const read = (length) => t.run("read", t.fd, 0, new Uint8Array(length), length);
  for (const burst of [[5 * MIB, 3 * MIB, 2 * MIB, MIB, 1], [4 * MIB]]) {
    assert.deepEqual(await Promise.all(burst.map(read)), burst);
  }
  assert.deepEqual(inline, [false, true, false, true, false, true]);
}, WHY_NO_IO_URING);

test("io_uring: cached reads end inside submit, and nothing stays open afterwards", async () => {
  await using t = await fixture("threads");
  const fds = fdCount();
  {
    await using io = new FileIo();
    const counts = [];
    for (const length of [1, 2, 3]) io.read(t.fd, 0, new Uint8Array(8), length, (_, count) => counts.push(count));
    io.submit();
    // A file system such as tmpfs has every read done by a thread of the kernel.
    if (/^\S+ \/tmp (?!ext4|xfs|btrfs)|^\S+ \/ (?!ext4|xfs|btrfs)/m.test(Deno.readTextFileSync("/proc/mounts"))) {
      await until(() => counts.length === 3);
    }
    assert.deepEqual(counts.sort(), [1, 2, 3]);
  }
  assert.equal(fdCount(), fds);
}, WHY_NO_IO_URING);

// A pipe stands in for a slow disk that gives short reads.
test("io_uring: a waiting read blocks nothing, keeps its memory, and is finished across a change of it", async () => {
  await using t = await fixture("io_uring");
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  reader.setNonblocking(false);
  const chain = t.rig.take(writable(DATA, 8));
  const read = t.run("read", reader.raw, 0, chain, 8);
  assert.equal(await t.run("read", t.fd, 0, new Uint8Array(8), 8), 8);
  let changed = false;
  const change = t.rig.addMemory(RAM_END, 4096).then(() => changed = true);
  await turns(20);
  assert.throws(() => t.rig.queue.complete(chain), /in flight/);
  assert.equal(changed, false);
  writer.write(pattern(8).subarray(0, 3));
  await change;
  writer.write(pattern(8).subarray(3));
  assert.deepEqual([await read, t.rig.finish(chain), t.rig.ram.read(DATA, 8)], [8, 8, pattern(8)]);
}, WHY_NO_IO_URING);

const ENDINGS = {
  "a reset": (rig) => rig.frontend.reset(),
  "a stop": (rig) => rig.frontend.stopQueue(0),
  "a disconnect": (rig) => (rig.frontend[Symbol.dispose](), until(() => rig.backEnd.events.includes("close"))),
  "the end of the server": (rig) => rig.backEnd.server[Symbol.asyncDispose](),
};
for (const [name, end] of Object.entries(ENDINGS)) {
  test(`io_uring: ${name} waits for the step that the kernel has, and no step follows`, async () => {
    await using t = await fixture("io_uring", { device: { stopTimeoutMs: 1 } });
    const ends = pipe();
    using reader = ends[0], writer = ends[1];
    const read = t.run("read", reader.raw, 0, t.rig.take(writable(DATA, 8)), 8);
    t.io.submit();
    let ended = false;
    const ending = end(t.rig).then(() => ended = true);
    await turns(20);
    assert.equal(ended, false);
    writer.write(new Uint8Array([1, 2, 3]));
    await ending;
    assert.match(`${await read}`, /^BadResource: .* the request is over/);
    assert.deepEqual([...t.rig.ram.read(DATA, 4)], [1, 2, 3, 0]);
  }, WHY_NO_IO_URING);
}

test("io_uring: a request that is taken away while its read waits for room can be served again at once", async () => {
  const queues = [{ finishesRequests: true, onAvailable() {} }];
  await using t = await fixture("io_uring", { device: { queues, stopTimeoutMs: 1 } });
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  const others = Array.from({ length: 1025 }, () => t.run("read", reader.raw, 0, new Uint8Array(1), 1));
  const read = t.run("read", t.fd, 0, t.rig.take(writable(DATA, 8)), 8);
  try {
    await t.rig.addMemory(RAM_END, 4096);
    await t.rig.frontend.enableQueue(0, false);
    await t.rig.frontend.enableQueue(0, true);
    assert.equal(t.rig.finish(t.rig.queue.take()), 0);
    assert.match(`${await read}`, /the request is over/);
  } finally {
    writer.write(new Uint8Array(others.length));
  }
  assert.deepEqual(await Promise.all(others), Array(1025).fill(1));
}, WHY_NO_IO_URING);

test("the pages that a read has filled are in the dirty log", async () => {
  await using t = await fixture(undefined, { features: VHOST_F_LOG_ALL });
  using log = memfd("log", 4096), bits = new Mapping(log.raw, 0, 4096);
  await t.rig.frontend.setLog({ fd: log.raw, size: 4096, offset: 0 });
  const chain = t.rig.take(writable(DATA, 8 * 4096));
  assert.deepEqual([await t.run("read", t.fd, 0, chain, 8 * 4096), t.rig.finish(chain)], [10_000, 10_000]);
  assert.equal(new Uint8Array(bits.buffer)[DATA / 4096 / 8], 0b111);
});

test("an idle FileIo does not keep its process alive, and a busy one does", async () => {
  const source = `
    import { FileIo } from "~/mod.ts";
    import { O_RDONLY, open } from "~/ffi/libc/file.ts";
    new FileIo().sync(open(Deno.execPath(), O_RDONLY).raw, () => console.log("ended"));`;
  assert.equal(await runScript(source), "ended");
});

test("threads: slow files leave the reactor a thread to wait on, however many FileIos there are", async () => {
  // A read of an empty pipe stands in for each call of preadv().
  const source = `
    import { FileIo, watch } from "~/mod.ts";
    import { pipe } from "~/ffi/libc/fd.ts";
    import { IoVector } from "~/ffi/libc/io_vector.ts";
    const { read } = Deno.dlopen("libc.so.6", {
      read: { parameters: ["i32", "buffer", "u32"], result: "i32", nonblocking: true },
    }).symbols;
    const [[slow, release], [events, notify]] = [pipe(), pipe()];
    slow.setNonblocking(false);
    IoVector.prototype.transferOffThread = () => read(slow.raw, new Uint8Array(1), 1);
    const reads = Array.from({ length: 1000 }, () =>
      new Promise((resolve) => new FileIo({ engine: "threads" }).read(0, 0, new Uint8Array(1), 1, (_, n) => resolve(n)))
    );
    await new Promise((resolve) => setTimeout(resolve, 50));
    const watching = watch(events.raw, () => (watching[Symbol.dispose](), release.write(new Uint8Array(1000))), alert);
    watching.want(1);
    setTimeout(() => notify.write(new Uint8Array(1)), 50);
    console.log((await Promise.all(reads)).reduce((sum, count) => sum + count));`;
  assert.equal(await runScript(source), "1000");
});

for (const [name, number] of [["io_uring_setup", 425], ["io_uring_enter", 426]]) {
  test(`threads take over where seccomp forbids ${name}, unless io_uring was asked for`, async () => {
    const source = `
      import assert from "node:assert/strict";
      import { FileIo } from "~/mod.ts";
      import { O_RDONLY, open } from "~/ffi/libc/file.ts";
      import { addressOf } from "~/ffi/libc/libc.ts";
      const { prctl } = Deno.dlopen("libc.so.6", { prctl: { parameters: Array(5).fill("u64"), result: "i32" } }).symbols;
      // Load the call's number. If it is this one, return EPERM, and otherwise allow the call.
      const filter = new Uint32Array([0x20, 0, 0x01000015, ${number}, 6, 0x50001, 6, 0x7fff0000]);
      const program = new BigUint64Array([4n, addressOf(new Uint8Array(filter.buffer))]);
      const [PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER] = [22n, 38n, 2n];
      prctl(PR_SET_NO_NEW_PRIVS, 1n, 0n, 0n, 0n);
      assert.equal(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, addressOf(new Uint8Array(program.buffer)), 0n, 0n), 0);
      assert.throws(() => new FileIo({ engine: "io_uring" }), /Cannot use io_uring/);
      const [io, bytes] = [new FileIo(), new Uint8Array(3)];
      await new Promise((resolve) => io.read(open(Deno.execPath(), O_RDONLY).raw, 1, bytes, 3, resolve));
      console.log(io.fallbackReason.code, new TextDecoder().decode(bytes));`;
    assert.equal(await runScript(source), "EPERM ELF");
  }, WHY_NO_IO_URING);
}
