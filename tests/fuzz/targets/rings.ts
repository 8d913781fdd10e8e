/**
 * The ring walker: first against the model, then on a damaged ring against a walker written from the specification. Some
 * seeds go on damaging flags, links and indexes in the middle of the walk, where any sound chain or a refusal is right.
 */
import assert from "node:assert/strict";
import { PeekedBuffers } from "../../../core/queue/direct_buffers.ts";
import { GuestError } from "../../../mod.ts";
import { type Descriptor, INDIRECT, LAYOUTS, NEXT, WRITE } from "../../support/raw_ring.ts";
import { afterEachRead } from "../support/meddler.ts";
import { Random } from "../support/random.ts";
import { checkReport } from "../support/reports.ts";
import { type Action, BUFFERS_SIZE, MEMORY_END, RingModel, TABLE_SIZE, TABLES } from "../support/ring_model.ts";

const MAX_DESCRIPTORS = 1024;

function randomAdd(random: Random): Action {
  const pieces = (count: number) => random.list(count, () => [random.below(BUFFERS_SIZE - 200), random.below(200)]);
  const [reads, writes] = random.pick([[1, 0], [0, 1], [random.below(5), random.below(5)]]).map(pieces);
  return { type: "add", reads, writes, indirect: random.oneIn(4) };
}

function randomAction(random: Random): Action {
  const type = random.pick(["add", "add", "take", "take", "complete", "complete", "putBack", "publish", "peek"]);
  if (random.oneIn(30)) return { type: random.pick(["restart", "crash"]) };
  if (type === "add") return randomAdd(random);
  return {
    type,
    which: random.below(8),
    most: 1 + random.below(8),
    writable: random.oneIn(2),
    consume: random.below(8),
  };
}

/** The buffers of the chain that is `skip` places after the ring's position, or `undefined` if it is malformed. */
function walk({ ram, raw: { packed, setup }, ring }: RingModel, skip = 0): Descriptor[] | undefined {
  const load = (at: number) => {
    const view = new DataView(ram.read(at, 16).buffer);
    const [flags, next] = (packed ? [14, 12] : [12, 14]).map((offset) => view.getUint16(offset, true));
    return { address: Number(view.getBigUint64(0, true)), length: view.getUint32(8, true), flags, next };
  };
  const exists = ({ address, length }: Descriptor) => length === 0 || Number(address) + length <= MEMORY_END;
  const parts: Descriptor[] = [];

  function follow(table: number, entries: number, index: number, indirect: boolean): boolean {
    for (let count = 1; count <= entries && index < entries; count++) {
      const part = load(table + 16 * index);
      const { address, length, flags, next } = part;
      if (flags & INDIRECT) {
        const sound = length > 0 && length % 16 === 0 && length <= 16 * MAX_DESCRIPTORS && exists(part);
        return sound && !indirect && !(flags & NEXT) && follow(address, length / 16, 0, true);
      }
      if (!exists(part) || (parts.at(-1)?.flags ?? 0) & ~flags & WRITE) return false;
      parts.push(part);
      if (packed && indirect ? count === entries : !(flags & NEXT)) return true;
      index = packed ? (index + 1) % entries : next;
    }
    return false;
  }

  const position = (ring.base & 0x7fff) + skip;
  const head = packed ? position : ram.word(setup.driver + 4 + 2 * (position % setup.size));
  return follow(setup.descriptors, setup.size, head, false) ? parts : undefined;
}

function damage({ ram, raw: { setup } }: RingModel, random: Random): void {
  const slot = random.below(setup.size);
  const [address, length] = random.pick([
    [setup.descriptors + 16 * slot, 16],
    [setup.descriptors + 16 * slot + 12, 4],
    [TABLES + TABLE_SIZE * slot, 32],
    [setup.driver, 4 + 2 * setup.size],
  ]);
  const bytes = ram.read(address, length);
  if (random.oneIn(2)) bytes[random.below(length / 2) * 2] ^= 1 << random.below(3);
  else bytes.set(random.mutate(bytes).subarray(0, length));
  ram.write(address, bytes);
}

/** Returns whether the ring is still of use. With `checked`, each chain must be the one that {@link walk} finds. */
function serveOne(model: RingModel, random: Random, checked: boolean): boolean {
  const { ring, pool } = model;
  if (checked && pool.allowsDirect && random.oneIn(2)) {
    const buffers = Object.assign(new PeekedBuffers(), { writable: random.oneIn(2) });
    ring.peek(buffers, 8);
    for (let i = 0; i < buffers.count; i++) {
      const found = walk(model, i)?.map(({ length, flags }) => [length, flags & WRITE]);
      assert.deepEqual(found, [[buffers.lengths[i], buffers.writable ? WRITE : 0]]);
      assert.ok(buffers.offsets[i] >= 0 && buffers.offsets[i] + buffers.lengths[i] <= buffers.view(i).byteLength);
    }
    if (buffers.count > 0) ring.consume(buffers, 1 + random.below(buffers.count));
  }
  const [expected, base] = [checked ? walk(model) : undefined, ring.base];
  let chain;
  try {
    chain = pool.take();
  } catch (error) {
    checkReport(error);
    assert.ok(!expected || /available index|in flight/.test(error.message), error);
    assert.equal(ring.base, base);
    return false;
  }
  if (!chain) return false;
  assert.ok(expected || !checked, "A malformed chain was taken");
  if (expected) model.use(chain, expected);
  else if (chain.readable <= 0x10000) chain.read(chain.readable);
  if (random.oneIn(5)) pool.putBack(chain);
  else if (!random.oneIn(5)) pool.complete(chain);
  if (pool.hasCompleted && random.oneIn(2)) pool.publish();
  return true;
}

/** Returns the count of actions. */
export function fuzzRings(seed: number): number {
  const random = new Random(seed);
  const layout = random.pick(LAYOUTS);
  const size = layout === "split" ? 2 ** random.below(6) : 1 + random.below(32);
  const start = random.pick([0, 0x7ff8, 0xfff8]);
  const [inflight, inOrder, eventIdx] = [2, 3, 2].map((odds) => random.oneIn(odds));
  using model = new RingModel({ layout, size, start, inflight, inOrder, eventIdx });
  let cases = random.below(100);
  for (let i = 0; i < cases; i++) model.apply(randomAction(random));
  model.checkCanaries();

  const recovers = random.oneIn(3);
  const races = random.oneIn(3);
  // What an earlier back end left unfinished does not come from the ring's position.
  if (!recovers) {
    for (let i = 0; i < size; i++) model.apply({ type: "take" }), model.apply({ type: "complete", which: 0 });
    model.apply({ type: "restart" });
  }
  for (let i = 0; i < size; i++) model.apply(randomAdd(random));
  for (let attempt = 0; attempt < 8; attempt++, cases++) {
    for (let left = 1 + random.below(size); left > 0; left--) damage(model, random);
    try {
      const { record, ram, raw, ring } = model;
      if (recovers) {
        record?.set(random.mutate(record, random.pick([32, record.length])).subarray(0, record.length));
        if (random.oneIn(3)) ram.write(raw.setup.device, random.mutate(ram.read(raw.setup.device, 4)));
        model.start(random.oneIn(3) ? random.near(ring.base) : ring.base);
      }
    } catch (error) {
      assert.ok(error instanceof GuestError, error);
      continue;
    }
    {
      using _ = races ? afterEachRead(() => random.oneIn(2) && damage(model, random)) : undefined;
      for (let left = 2 * size; left > 0 && serveOne(model, random, !recovers && !races); left--) cases++;
    }
    model.checkBuffers();
  }
  return cases;
}
