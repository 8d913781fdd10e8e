/** Migration and snapshots, with VHOST_USER_PROTOCOL_F_DEVICE_STATE. */
import assert from "node:assert/strict";
import { VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { u16, u32, u64 } from "../../support/mod.ts";
import { concat, GUEST_PORT, HOST_PORT, text, utf8, vsockTest } from "./support/mod.ts";

async function save({ driver }) {
  await driver.pause();
  return await driver.frontend.saveState();
}

const load = (state) => ({ prepare: restoring(state) });
const restoring = (state) => async (driver) => {
  await driver.pause();
  await driver.frontend.loadState(state);
  await driver.resume();
};

const resetsOf = async (raw) =>
  (await raw.drain()).map(({ op, dstPort, srcCid, srcPort, type }) => {
    assert.equal(op, P.OP_RST);
    return [dstPort, srcCid, srcPort, type];
  }).sort();

/** One stream from port 5000 to port 1234 of the host. */
const VERSION_1 = concat([u32(1, 3, 0), u64(2, 3), u32(1234, 5000, 0), u16(1, 3), u32(0, 0, 0)]);

vsockTest("a state of version 1 is written and read", async (rig) => {
  const { raw } = await rig.serve().rawConnection();
  assert.deepEqual(await save(raw.wire), VERSION_1);
  assert.deepEqual(await resetsOf(await rig.serve().raw({}, load(VERSION_1))), [[5000, 2, 1234, P.TYPE_STREAM]]);
});

vsockTest("the destination resets every connection, and the source keeps its own if it resumes", async (rig) => {
  const groups = [new VsockGroup()];
  const source = rig.serve({ groups });
  const guest = await source.guest();
  (await rig.serve({ groups, guestCid: 4 }).guest()).listen(7, () => {});
  const { socket, host } = await source.fromGuest(guest, P.TYPE_SEQPACKET);
  await source.fromHost(guest);
  await guest.connect(7, { cid: 4 });
  const state = await save(guest.wire);

  const destination = rig.serve();
  const raw = await destination.raw({}, load(state));
  assert.deepEqual(await resetsOf(raw), [
    [GUEST_PORT, P.HOST_CID, 2 ** 30, P.TYPE_STREAM],
    [50_000, P.HOST_CID, HOST_PORT, P.TYPE_SEQPACKET],
    [50_001, 4, 7, P.TYPE_STREAM],
  ]);
  await destination.client().write(`CONNECT ${GUEST_PORT}\n`);
  assert.equal((await raw.expect(P.OP_REQUEST)).srcPort, 2 ** 30 + 1);

  await guest.wire.driver.resume();
  await socket.write(utf8("still here"));
  await host.write(await host.read());
  assert.equal(text(await socket.read()), "still here");
});

vsockTest("resets that the guest has not had yet move on with the next migration", async (rig) => {
  const stopover = await rig.serve().raw({}, { ...load(VERSION_1), receiving: false });
  assert.deepEqual(await save(stopover.wire), VERSION_1);
  await stopover.wire.driver.frontend.loadState(VERSION_1);
  assert.deepEqual(await stopover.wire.driver.frontend.saveState(), VERSION_1);
});

vsockTest("restoring a snapshot closes the connections that were opened since", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ srcPort: 1 });
  await restoring(VERSION_1)(raw.wire.driver);
  assert.equal(await host.read(), null);
  assert.deepEqual(await resetsOf(raw), [[5000, 2, 1234, P.TYPE_STREAM]]);
});

for (
  const [state, message] of [
    [u32(2), /version 2: this back end reads version 1/],
    [new Uint8Array(), /of 0 bytes: it is cut short/],
    [VERSION_1.subarray(0, -1), /of 55 bytes: it is cut short/],
    [u32(1, 4, 0), /of CID 4: this back end serves CID 3/],
  ]
) {
  vsockTest(`a state is refused with ${message}, and the connections stay`, async (rig) => {
    const { raw, host } = await rig.serve().rawConnection();
    const { driver } = raw.wire;
    await driver.pause();
    await assert.rejects(driver.frontend.loadState(state));
    await rig.expectError(message);
    await driver.resume();
    raw.write("still here");
    assert.equal(text(await host.read()), "still here");
  });
}
