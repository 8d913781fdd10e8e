import assert from "node:assert/strict";
import { pipe } from "../../../ffi/libc/fd.ts";
import { memfd } from "../../../ffi/libc/mapping.ts";
import { receive, send, SOCK_SEQPACKET, socketPair } from "../../../ffi/libc/socket.ts";
import { GuestError } from "../../../mod.ts";
import { cat, fromHex, pattern, test } from "../../support/mod.ts";
import { DATA, LAYOUTS, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const SIZE = 600;
const INPUT = pattern(SIZE);
const TABLE = DATA + 0x80000;
const HIGH = 2 ** 32;
const HUGE = 2 ** 41;

/** Pieces of these lengths with gaps between them, at falling addresses. */
function scatter(start, lengths) {
  return lengths.map((length, i) => [start + (lengths.length - i) * 0x200 + i % 7, length]);
}

const cutInto = (lengths) => ({ input: scatter(DATA, lengths), output: scatter(DATA + 0x100000, lengths) });
const whole = (input, output) => ({ input: [[input, SIZE]], output: [[output, SIZE]] });
const RAGGED = cutInto([1, 0, 2, 3, 5, 129, 0, 128, 300, 32]);

/** Ways of laying out a request of `SIZE` bytes in and `SIZE` bytes out. */
const CUTS = {
  "one descriptor each way": whole(DATA, DATA + 0x1000),
  "ragged and empty descriptors": RAGGED,
  "an indirect table": { ...RAGGED, table: TABLE },
  "an indirect table at an odd address": { ...RAGGED, table: TABLE + 3 },
  "an indirect table across two regions": { ...RAGGED, table: RAM_END - 21 },
  "a table of 600 descriptors": { ...cutInto(Array(300).fill(2)), table: TABLE },
  "buffers across regions": whole(RAM_END - 5, RAM_END + 0x1000 - 301),
  "buffers around 4 GiB": whole(HIGH - 7, HIGH + 0x1000),
  "buffers deep in a sparse 1 TiB region": whole(HUGE + 2 ** 32 - 9, HUGE + 2 ** 40 - SIZE),
};

/** Each copies the whole input to the output in its own way. */
const METHODS = {
  "read and write": (chain) => chain.write(chain.read(SIZE)),
  "parts of arrays"(chain) {
    const bytes = new Uint8Array(SIZE + 20);
    chain.readInto(bytes, 10, 210);
    chain.readInto(bytes.subarray(210, -10));
    assert.deepEqual(bytes, cat(new Uint8Array(10), INPUT, new Uint8Array(10)));
    chain.write(bytes, 10, 17);
    chain.write(bytes.subarray(0, -10), 17);
  },
  numbers(chain) {
    while (chain.readable > 0) {
      chain.writeUint16(chain.readUint16());
      chain.writeBigUint64(chain.readBigUint64());
      chain.writeUint32(chain.readUint32());
      chain.writeUint8(chain.readUint8());
    }
  },
  copyTo(chain) {
    for (const length of [7, 0, SIZE - 7]) chain.copyTo(chain, length);
  },
  "cursors going backwards"(chain) {
    for (let at = SIZE - 50; at >= 0; at -= 50) {
      chain.readOffset = chain.writeOffset = at;
      chain.copyTo(chain, 50);
      assert.deepEqual([chain.readOffset, chain.writeOffset], [at + 50, at + 50]);
    }
    chain.readOffset = chain.writeOffset = SIZE;
  },
  "split-off parts"(chain) {
    const [head, room] = [chain.splitReadable(140), chain.splitWritable(140)];
    assert.deepEqual([head.readable, head.writable, room.readable, room.writable], [140, 0, 0, 140]);
    chain.copyTo(chain, SIZE - 140);
    head.splitReadable(4).copyTo(room, 4);
    head.copyTo(room.splitWritable(136), 136);
  },
  "a pipe"(chain) {
    const ends = pipe();
    using reader = ends[0], writer = ends[1];
    assert.equal(chain.receiveFrom(reader.raw), undefined);
    assert.equal(chain.splitReadable(133).sendTo(writer.raw), 133);
    assert.equal(chain.receiveFrom(reader.raw), 133);
    assert.equal(chain.sendTo(writer.raw), SIZE - 133);
    assert.equal(chain.receiveFrom(reader.raw), SIZE - 133);
  },
  "a file position"(chain) {
    using file = memfd("test", 1);
    assert.equal(chain.sendTo(file.raw, 2 ** 32 + 1), SIZE);
    assert.equal(chain.receiveFrom(file.raw, 2 ** 33), 0);
    assert.equal(chain.receiveFrom(file.raw, 2 ** 32 + 1), SIZE);
  },
};

for (const layout of LAYOUTS) {
  for (const [name, { input, output, table }] of Object.entries(CUTS)) {
    test(`every method sees the same bytes with ${name} (${layout})`, async () => {
      await using rig = await Rig.start({ layout, size: 32 });
      const { ram, ring } = rig;
      for (const [start, size] of [[RAM_END, 0x1000], [RAM_END + 0x1000, 0x1000], [HIGH - 0x1000, 0x3000]]) {
        ram.add(start, size);
      }
      await rig.addMemory(HUGE, 2 ** 40);
      let at = 0;
      for (const [address, length] of input) ram.write(address, INPUT.subarray(at, at += length));
      const descriptors = [...input.map((span) => readable(...span)), ...output.map((span) => writable(...span))];

      for (const [method, copy] of Object.entries(METHODS)) {
        for (const [address, length] of output) ram.write(address, new Uint8Array(length));
        const chain = table ? rig.take(ring.table(table, descriptors)) : rig.take(...descriptors);
        assert.deepEqual([chain.readable, chain.writable], [SIZE, SIZE]);
        copy(chain);
        assert.deepEqual([chain.readable, chain.writable, rig.finish(chain)], [0, 0, SIZE], method);
        assert.deepEqual(cat(...output.map((span) => ram.read(...span))), INPUT, method);
      }
    });
  }
}

test("a split chain may end in an indirect table, whose entries come in any order", async () => {
  await using rig = await Rig.start();
  const { ram, ring } = rig;
  ram.write(DATA, fromHex("01 02 03 04"));
  ram.write(TABLE, ring.encode({ address: DATA + 1, length: 1, flags: 1 }, 2));
  ram.write(TABLE + 16, ring.encode(readable(DATA + 3, 1)));
  ram.write(TABLE + 32, ring.encode({ address: DATA + 2, length: 1, flags: 1 }, 1));
  // The device must ignore the write flag of a descriptor that points to a table.
  assert.deepEqual(rig.take(readable(DATA, 1), { address: TABLE, length: 48, flags: 6 }).read(4), fromHex("01020304"));
});

test("numbers are little-endian and unsigned", async () => {
  await using rig = await Rig.start();
  rig.ram.write(DATA, fromHex("f1 02f3 040506f7 08090a0b0c0d0eff"));
  const chain = rig.take(readable(DATA, 15));
  assert.deepEqual(
    [chain.readUint8(), chain.readUint16(), chain.readUint32(), chain.readBigUint64()],
    [0xf1, 0xf302, 0xf7060504, 0xff0e0d0c0b0a0908n],
  );
});

test("the used length reaches the last byte written, wherever the cursor ends", async () => {
  await using rig = await Rig.start();
  const chain = rig.take(readable(DATA, 9), writable(DATA + 16, 100));
  chain.writeOffset = 40;
  chain.writeUint8(1);
  chain.writeOffset = 0;
  chain.writeUint8(1);
  chain.writeOffset = 90;
  chain.write(new Uint8Array());
  assert.equal(rig.finish(chain), 41);
});

test("asking for more than is left throws and moves nothing", async () => {
  await using rig = await Rig.start();
  const chain = rig.take(readable(DATA, 3), writable(DATA + 16, 2));
  const tooMuch = [
    () => chain.read(4),
    () => chain.readInto(new Uint8Array(4)),
    () => chain.readUint32(),
    () => chain.write(pattern(3)),
    () => chain.writeBigUint64(1n),
    () => chain.copyTo(chain, 3),
    () => chain.splitReadable(4),
    () => chain.splitWritable(3),
    () => chain.readOffset = 4,
    () => chain.writeOffset = 3,
  ];
  for (const attempt of tooMuch) assert.throws(attempt, GuestError);
  for (const length of [-1, 0.5, NaN]) assert.throws(() => chain.read(length), RangeError);
  for (const [start, end] of [[0, 3], [2, 1], [-1, 1]]) {
    assert.throws(() => chain.write(pattern(2), start, end), RangeError);
  }
  assert.deepEqual([chain.readable, chain.writable, rig.finish(chain)], [3, 2, 0]);
  assert.deepEqual(rig.ram.read(DATA + 16, 8), new Uint8Array(8));
});

test("a completed chain and its parts no longer reach guest memory", async () => {
  await using rig = await Rig.start();
  using file = memfd("test", 64);
  const chain = rig.take(readable(DATA, 8), writable(DATA + 16, 8));
  const part = chain.splitWritable(4);
  const inner = part.splitWritable(2);
  assert.throws(() => rig.queue.complete(part), TypeError);
  rig.finish(chain);
  for (const stale of [chain, part, inner]) {
    for (const use of [() => stale.writeUint8(1), () => stale.read(0), () => stale.receiveFrom(file.raw)]) {
      assert.throws(use, Deno.errors.BadResource);
    }
  }
  rig.finish(chain);
  assert.equal(rig.ring.used.length, 1);
  rig.take(writable(DATA, 8));
  assert.throws(() => part.writeUint8(1), Deno.errors.BadResource);
});

test("a descriptor that changes after it was taken changes nothing", async () => {
  await using rig = await Rig.start();
  const chain = rig.take(writable(DATA, 4));
  rig.ram.write(rig.ring.setup.descriptors, rig.ring.encode(writable(DATA + 64, 4096)));
  chain.write(pattern(chain.writable));
  assert.deepEqual(rig.ram.read(DATA, 68), cat(pattern(4), new Uint8Array(64)));
});

test("a chain in more pieces than the kernel takes is still one datagram", async () => {
  await using rig = await Rig.start();
  await rig.addMemory(RAM_END, 0x1000);
  const ends = socketPair(SOCK_SEQPACKET);
  using ours = ends[0], theirs = ends[1];
  // Each descriptor crosses from one region into the next, which makes 2,000 pieces.
  const spans = (kind) => rig.ring.table(TABLE, Array(1000).fill(kind(RAM_END - 1, 2)));
  rig.ram.write(RAM_END - 1, fromHex("aabb"));
  const outgoing = rig.take(spans(readable));
  assert.deepEqual([outgoing.sendTo(ours.raw), outgoing.readable], [2000, 0]);
  const datagram = new Uint8Array(4096);
  assert.deepEqual(datagram.subarray(0, receive(theirs, datagram)), fromHex("aabb".repeat(1000)));

  const incoming = rig.take(spans(writable));
  assert.equal(incoming.receiveFrom(ours.raw), undefined);
  send(theirs, pattern(1998));
  assert.deepEqual([incoming.receiveFrom(ours.raw), rig.finish(incoming)], [1998, 1998]);
  assert.deepEqual(rig.ram.read(RAM_END - 1, 2), pattern(1998).slice(-2));
});

test("a full fd moves the cursor only over what it took, and an error moves nothing", async () => {
  await using rig = await Rig.start();
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  const chain = rig.take(readable(DATA, 1000), readable(DATA, 2 ** 21));
  const count = chain.sendTo(writer.raw);
  assert.equal(chain.sendTo(writer.raw), undefined);
  reader.close();
  assert.throws(() => chain.sendTo(writer.raw), { code: "EPIPE" });
  assert.ok(count > 1000);
  assert.equal(chain.readOffset, count);
});
