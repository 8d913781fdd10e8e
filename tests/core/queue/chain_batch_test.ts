import assert from "node:assert/strict";
import { pipe } from "../../../ffi/libc/fd.ts";
import { receive, send, SOCK_SEQPACKET, socketPair } from "../../../ffi/libc/socket.ts";
import { ChainBatch, GuestError } from "../../../mod.ts";
import { cat, pattern, test } from "../../support/mod.ts";
import { DATA, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const OUT = DATA + 0x10000;

/** Chains that lie one after the other from `start`, and a batch of them all. */
function takeBatch(rig, kind, start, lengths) {
  const batch = new ChainBatch();
  const chains = lengths.map((length) => {
    const chain = rig.take(kind((start += length) - length, length));
    batch.add(chain, length);
    return chain;
  });
  return { batch, chains };
}

test("each call on a batch carries on where the last one ended", async () => {
  await using rig = await Rig.start();
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  rig.ram.write(DATA, pattern(60));
  const source = takeBatch(rig, readable, DATA, [10, 0, 20, 30]).batch;
  const { batch: sink, chains } = takeBatch(rig, writable, OUT, [7, 50, 0, 40]);
  const head = new Uint8Array(15);
  assert.deepEqual([source.readInto(head), source.length], [15, 45]);
  assert.deepEqual([sink.write(head), sink.length], [15, 82]);
  assert.equal(sink.receiveFrom(reader.raw), undefined);
  assert.deepEqual([source.sendTo(writer.raw), sink.receiveFrom(reader.raw)], [45, 45]);
  assert.equal(source.readInto(head), 0);
  assert.deepEqual(chains.map((chain) => rig.finish(chain)), [7, 50, 0, 3]);
  assert.deepEqual(rig.ram.read(OUT, 61), cat(pattern(60), new Uint8Array(1)));
});

test("a copy between batches ends with the shorter one", async () => {
  await using rig = await Rig.start();
  rig.ram.write(DATA, pattern(600));
  const source = takeBatch(rig, readable, DATA, [0, 250, 350]).batch;
  assert.equal(source.copyTo(takeBatch(rig, writable, OUT, [1, 0, 399]).batch), 400);
  const rest = takeBatch(rig, writable, OUT + 400, [500]).batch;
  assert.deepEqual([source.copyTo(rest), source.length, rest.length], [200, 0, 300]);
  assert.deepEqual(rig.ram.read(OUT, 600), pattern(600));
});

test("a batch uses only the part of a chain that it was given, and can be used again", async () => {
  await using rig = await Rig.start();
  const chain = rig.take(writable(OUT, 10));
  const batch = new ChainBatch();
  chain.writeOffset = 2;
  batch.add(chain, 3);
  assert.deepEqual([batch.write(pattern(9)), chain.writeOffset], [3, 5]);
  batch.clear();
  batch.add(chain, 6);
  assert.throws(() => batch.write(pattern(9)), GuestError);
  assert.deepEqual([...rig.ram.read(OUT, 7)], [0, 0, 1, 2, 3, 0, 0]);
});

test("a batch of over 1024 chains is still one datagram", async () => {
  await using rig = await Rig.start({ size: 2048, device: { maxQueueSize: 2048 } });
  const ends = socketPair(SOCK_SEQPACKET);
  using ours = ends[0], theirs = ends[1];
  rig.ram.write(DATA, pattern(3300));
  const source = takeBatch(rig, readable, DATA, Array(1100).fill(3));
  assert.equal(source.batch.sendTo(ours.raw), 3300);
  const datagram = new Uint8Array(4096);
  assert.deepEqual(datagram.subarray(0, receive(theirs, datagram)), pattern(3300));
  for (const chain of source.chains) rig.finish(chain);

  const sink = takeBatch(rig, writable, OUT, Array(1100).fill(3)).batch;
  send(theirs, pattern(3299, 5));
  assert.deepEqual([sink.receiveFrom(ours.raw), sink.length], [3299, 1]);
  assert.deepEqual(rig.ram.read(OUT, 3299), pattern(3299, 5));
});
