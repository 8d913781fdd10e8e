import assert from "node:assert/strict";
import { pipe } from "../../../ffi/libc/fd.ts";
import { Frontend } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { fdCount, pattern, test, u32, u64 } from "../../support/mod.ts";
import { RawClient, SET_DEVICE_STATE_FD } from "../../support/raw_client.ts";
import { DATA, readable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const CHECK_DEVICE_STATE = 43;
const STATEFUL = { saveState: () => pattern(2 ** 21), loadState() {} };

for (const size of [0, 5, 2 ** 21]) {
  test(`a state of ${size} bytes is saved and loaded`, async () => {
    let loaded;
    const device = { saveState: () => Promise.resolve(pattern(size)), loadState: (state) => void (loaded = state) };
    await using backEnd = new BackEnd(device);
    using frontend = await Frontend.connect(backEnd.path);
    const before = fdCount();
    await frontend.loadState(await frontend.saveState());
    assert.deepEqual([loaded, fdCount(), backEnd.errors], [pattern(size), before, []]);
  });
}

test("a device that cannot save or load says so, and the connection lives", async () => {
  const device = { saveState: () => assert.fail("no save"), loadState: () => Promise.reject(new Error("no load")) };
  await using backEnd = new BackEnd(device);
  using frontend = await Frontend.connect(backEnd.path);
  await assert.rejects(frontend.saveState(), /Cannot save the state/);
  await assert.rejects(frontend.loadState(pattern(3)), /Cannot load the state/);
  assert.deepEqual(backEnd.messages.map((text) => text.split(": ")[1]), ["no save", "no load"]);
  assert.equal(await frontend.getStatus(), 0);
});

test("state moves only while all queues are stopped", async () => {
  await using rig = await Rig.start({ device: STATEFUL });
  await assert.rejects(rig.frontend.saveState(), /refused/);
  await rig.frontend.stopQueue(0);
  assert.equal((await rig.frontend.saveState()).length, 2 ** 21);
});

test("going back to a snapshot is no reboot, which would wipe the state just loaded", async () => {
  await using rig = await Rig.start({ device: STATEFUL });
  rig.finish(rig.take(readable(DATA, 1)));
  await rig.frontend.stopQueue(0);
  rig.backEnd.news();
  await rig.frontend.loadState(pattern(3));
  await rig.startQueue({ base: 0 });
  assert.equal(rig.backEnd.news(), "enable 0, ready");
});

test("a check fails with no transfer, after a bad direction or phase, and when the reader leaves early", async () => {
  await using backEnd = new BackEnd(STATEFUL);
  const ends = pipe();
  using client = new RawClient(backEnd.path), reader = ends[0], writer = ends[1];
  for (const payload of [u32(2, 0), u32(0, 1)]) {
    assert.deepEqual(await client.ask(SET_DEVICE_STATE_FD, payload, [writer.raw]), u64(0x101));
  }
  assert.deepEqual(await client.ask(CHECK_DEVICE_STATE), u64(1));
  assert.deepEqual(await client.ask(SET_DEVICE_STATE_FD, u32(0, 0), [writer.raw]), u64(0x100));
  await client.barrier();
  reader.close();
  assert.deepEqual(await client.ask(CHECK_DEVICE_STATE), u64(1));
});

test("a front end that leaves in the middle of a load leaves no half state and no fd", async () => {
  let loads = 0;
  await using backEnd = new BackEnd({ ...STATEFUL, loadState: () => void loads++ });
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  const before = fdCount();
  {
    using client = new RawClient(backEnd.path);
    writer.write(pattern(3));
    await client.ask(SET_DEVICE_STATE_FD, u32(1, 0), [reader.raw]);
  }
  await backEnd.disconnected();
  assert.deepEqual([loads, fdCount()], [0, before]);
});
