import assert from "node:assert/strict";
import { GuestError } from "../../../mod.ts";
import { echo } from "../../support/back_end.ts";
import { test, u16, u64, until } from "../../support/mod.ts";
import { DATA, INDIRECT, LAYOUTS, NEXT, RAM_END, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const GOOD = readable(DATA, 4);
const TABLE = DATA + 0x1000;
const table = (address, length) => ({ address, length, flags: INDIRECT });

/** What the driver does, the reason that must be reported, and the layout if only one can have the fault. */
const FAULTS = {
  "an address outside memory": [({ ring }) => ring.add(readable(2 ** 40, 1)), /0x10000000000 is not in shared/],
  "an address that wraps past 2^64": [({ ring }) => ring.add(readable(2n ** 64n - 1n, 2)), /not in shared/],
  "a buffer that runs off the end": [({ ring }) => ring.add(writable(RAM_END - 1, 2)), /0x400000 is not in shared/],
  "a buffer across a hole": [({ ring }) => ring.add(readable(RAM_END - 1, 0x1002)), /0x400000 is not in shared/],
  "a readable buffer after a writable one": [({ ring }) => ring.add(writable(DATA, 1), GOOD), /follows a writable/],
  "a chain of 4 GiB": [
    ({ ring }) => ring.add(ring.table(TABLE, Array(1024).fill(readable(0, RAM_END)))),
    /longer than 4 GiB/,
  ],
  "an empty table": [({ ring }) => ring.add(table(TABLE, 0)), /table of 0 bytes/],
  "a table of 17 bytes": [({ ring }) => ring.add(table(TABLE, 17)), /table of 17 bytes/],
  "a table of 1025 entries": [({ ring }) => ring.add(table(TABLE, 16400)), /table of 16400 bytes/],
  "a table across a hole": [({ ring }) => ring.add(table(RAM_END - 16, 32)), /not in shared/],
  "a table in a table": [({ ring }) => ring.add(ring.table(TABLE, [table(TABLE, 16)])), /holds an indirect/],
  "a table with a next descriptor": [({ ring }) => ring.add(ring.table(TABLE, [GOOD]), GOOD), /has a next one/],
  "a chain without an end": [({ ring }) => ring.add(...Array(8).fill({ ...GOOD, flags: NEXT })), /loops|does not end/],
  "a head past the ring": [({ ring }) => ring.offer(8), /descriptor 8 is outside a table of 8/, "split"],
  "a next index past a table": [
    ({ ring }) => ring.add(ring.table(TABLE, [{ ...GOOD, flags: NEXT }])),
    /descriptor 1 is outside a table of 1/,
    "split",
  ],
  "a loop in a table": [
    ({ ring, ram }) => {
      ram.write(TABLE, ring.encode({ ...GOOD, flags: NEXT }, 0));
      ring.add(table(TABLE, 32));
    },
    /loops/,
    "split",
  ],
  "an index that jumps": [({ ring, ram }) => ram.write(ring.setup.driver + 2, u16(9)), /jumped from 0 to 9/, "split"],
  "an index that goes back": [({ ring, ram }) => ram.write(ring.setup.driver + 2, u16(65535)), /jumped/, "split"],
};

const BAD_SETUPS = {
  "a base past the ring": [{ base: 0x8008 }, /position 8 is outside/, "packed"],
};

/** Our front end refuses to send these, so they go as a bare SET_VRING_ADDR. */
const BAD_PARTS = {
  "a misaligned part": [{ device: 0x1a001 }, /not aligned/],
  "a part that runs off the end": [{ descriptors: RAM_END - 16 }, /not in shared memory/],
};

/** Queue 0 must have stopped for `reason`, with queue 1 still working. */
async function expectStopped(rig, reason) {
  await until(() => rig.faults.length > 0);
  rig.rings[1].add(GOOD, writable(DATA + 8, 4));
  rig.started[1].kick();
  assert.deepEqual(await rig.rings[1].untilUsed(1), [{ id: 0, length: 4 }]);
  assert.deepEqual([rig.faults, rig.queue.enabled, rig.ring.used, rig.backEnd.errors.length], [[0], false, [], 1]);
  assert.ok(rig.backEnd.errors[0] instanceof GuestError);
  assert.match(rig.backEnd.messages[0], /^Queue 0 is stopped: /);
  assert.match(rig.backEnd.messages[0], reason);
}

for (const layout of LAYOUTS) {
  for (const [name, [misbehave, reason, only = layout]] of Object.entries(FAULTS)) {
    if (only !== layout) continue;
    test(`${name} stops only its own queue (${layout})`, async () => {
      await using rig = await Rig.start({ layout, device: { queues: [echo, echo] } });
      await rig.addMemory(RAM_END + 0x1000, 0x1000);
      misbehave(rig);
      rig.started[0].kick();
      await expectStopped(rig, reason);
    });
  }

  for (const [name, [changes, reason, only = layout]] of Object.entries(BAD_SETUPS)) {
    if (only !== layout) continue;
    test(`a ring with ${name} does not start (${layout})`, async () => {
      await using rig = await Rig.connect({ layout, device: { queues: [echo, echo] } });
      await rig.startQueue(changes);
      await rig.startQueue({}, 1);
      await expectStopped(rig, reason);
    });
  }

  for (const [name, [changes, reason]] of Object.entries(BAD_PARTS)) {
    test(`a ring with ${name} is stopped (${layout})`, async () => {
      await using rig = await Rig.start({ layout, device: { queues: [echo, echo] } });
      const { descriptors, device, driver } = { ...rig.ring.setup, ...changes };
      const addresses = [descriptors, device, driver].map((address) => rig.ram.regions[0].userAddress + address);
      await rig.frontend.send(9, u64(0, ...addresses, 0));
      await expectStopped(rig, reason);
    });
  }

  test(`a broken queue returns what came before the fault, and works again after a restart (${layout})`, async () => {
    await using rig = await Rig.start({ layout, device: { queues: [echo] } });
    for (const descriptor of [GOOD, readable(RAM_END, 1), GOOD]) rig.submit(descriptor);
    await until(() => rig.faults.length > 0);
    assert.equal(await rig.frontend.stopQueue(0) & 0x7fff, 1);
    assert.deepEqual(rig.ring.usedIds, [0]);
    rig.rings[0] = new RawRing(rig.ram, layout);
    await rig.startQueue();
    rig.submit(GOOD);
    assert.deepEqual(await rig.ring.untilUsed(1), [{ id: 0, length: 0 }]);
  });
}

test("a chain in more than 4096 pieces stops its queue", async () => {
  await using rig = await Rig.start({ device: { queues: [echo, echo] } });
  for (let i = 0; i < 5; i++) await rig.addMemory(RAM_END + i, 1);
  rig.submit(rig.ring.table(TABLE, Array(1000).fill(readable(RAM_END, 5))));
  await expectStopped(rig, /more than 4096 pieces/);
});
