import assert from "node:assert/strict";
import { serveGpu } from "../../../devices/gpu/mod.ts";
import { VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM } from "../../../mod.ts";
import { test } from "../../support/mod.ts";
import { Cmd, encode, noise, Resp } from "./support/guest.ts";
import { asRgba, Rig, testBoth } from "./support/rig.ts";

const MAX = 0xffffffff;
const OUTSIDE = [
  [9, 0, 8, 1],
  [0, 9, 1, 8],
  [MAX, 0, 2, 1],
  [0, MAX, 1, 2],
  [1, 0, MAX, 1],
  [0, 1, 1, MAX],
  [17, 0, 0, 0],
];

testBoth("a rectangle, offset or size that leaves its resource or backing changes nothing", async (rig) => {
  const backing = await rig.guest.show(1, 16, 16, noise(256));
  backing.fill(noise(256, 2));
  for (const rect of OUTSIDE) {
    await rig.refuses(Cmd.TRANSFER_2D, [...rect, 0, 0, 1, 0], Resp.PARAMETER, /leaves a resource of 16x16/);
    await rig.refuses(Cmd.FLUSH, [...rect, 1, 0], Resp.PARAMETER, /leaves a resource/);
    await rig.refuses(Cmd.SET_SCANOUT, [...rect, 0, 1], Resp.PARAMETER, /leaves a resource/);
  }
  for (const offset of [[1, 0], [MAX, 0], [0, 1], [MAX - 3, MAX]]) {
    await rig.refuses(Cmd.TRANSFER_2D, [0, 0, 16, 16, ...offset, 1, 0], Resp.PARAMETER, /leaves a backing of 1024/);
  }
  await rig.guest.run(Cmd.TRANSFER_2D, [16, 16, 0, 0, 0, 0, 1, 0]);
  await rig.guest.run(Cmd.FLUSH, [0, 0, 16, 16, 1, 0]);
  assert.deepEqual(rig.gpu.rgba().data, asRgba(noise(256)));
});

testBoth("unknown ids, id 0 and a duplicate id each get their error", async (rig) => {
  await rig.guest.create(1, 4, 4, noise(16));
  await rig.refuses(Cmd.CREATE_2D, [0, 2, 4, 4], Resp.RESOURCE_ID, /id 0 is reserved/);
  await rig.refuses(Cmd.CREATE_2D, [1, 2, 4, 4], Resp.RESOURCE_ID, /id 1 is in use/);
  const rect = [0, 0, 1, 1];
  for (
    const [type, body] of [
      [Cmd.UNREF, [7, 0]],
      [Cmd.SET_SCANOUT, [...rect, 0, 7]],
      [Cmd.FLUSH, [...rect, 7, 0]],
      [Cmd.TRANSFER_2D, [...rect, 0, 0, 7, 0]],
      [Cmd.ATTACH, [7, 0]],
      [Cmd.DETACH, [7, 0]],
    ]
  ) await rig.refuses(type, body, Resp.RESOURCE_ID, /no resource 7/);
  for (const id of [1, 16, MAX]) {
    await rig.refuses(Cmd.SET_SCANOUT, [...rect, id, 1], Resp.SCANOUT_ID, /no scanout/);
    await rig.refuses(Cmd.GET_EDID, [id, 0], Resp.SCANOUT_ID, /no scanout/);
  }
  await rig.refuses(Cmd.GET_CAPSET_INFO, [2, 0], Resp.PARAMETER, /no capset/);
  await rig.refuses(Cmd.GET_CAPSET, [9, 0], Resp.PARAMETER, /capset/);
});

testBoth("unknown and short commands get errors, and the queue carries on", async (rig) => {
  for (const type of [0, 0x10b, 0x10c, 0x10d, 0x208, 0x300, Resp.OK, MAX]) {
    await rig.refuses(type, new Array(30).fill(1), Resp.UNSPEC, /unknown or not on offer/);
  }
  await rig.refuses(Cmd.CREATE_2D, [1, 2, 4], Resp.PARAMETER, /RESOURCE_CREATE_2D: Cannot read 16 bytes/);
  const [queue] = rig.driver.queues;
  assert.deepEqual(
    [...new Uint32Array((await queue.request([new Uint8Array(23).fill(1)], 24)).buffer)],
    [...[Resp.UNSPEC, 0, 0, 0, 0, 0]],
  );
  assert.equal((await queue.request([encode(Cmd.UNREF, [1, 0])], 23)).length, 0);
  assert.deepEqual([...await rig.guest.ask(Cmd.GET_DISPLAY_INFO, [], {}, 407)], [Resp.PARAMETER, 0, 0, 0, 0, 0]);
  assert.match(rig.errors.splice(0).join("\n"), /too few for a header[^]*only 23[^]*does not fit in 407/);
  await rig.guest.show(1, 4, 4, noise(16));
});

testBoth("a wrong format, size or backing is refused", async (rig) => {
  await rig.refuses(Cmd.CREATE_2D, [1, 5, 4, 4], Resp.PARAMETER, /format 5/);
  for (const size of [[0, 4], [4, 0], [16385, 1], [65536, 65536], [MAX, MAX]]) {
    await rig.refuses(Cmd.CREATE_2D, [1, 2, ...size], Resp.PARAMETER, /is not from 1x1/);
  }
  await rig.guest.run(Cmd.CREATE_2D, [1, 2, 4, 4]);
  await rig.refuses(Cmd.TRANSFER_2D, [0, 0, 4, 4, 0, 0, 1, 0], Resp.UNSPEC, /no backing/);
  await rig.refuses(Cmd.DETACH, [1, 0], Resp.UNSPEC, /no backing/);
  await rig.refuses(Cmd.ATTACH, [1, 65537], Resp.PARAMETER, /limit of 65536/);
  await rig.refuses(Cmd.ATTACH, [1, 2, 0, 0, 0, 0], Resp.PARAMETER, /Cannot read 32 bytes/);
  const { guestAddress, size } = rig.driver.memory;
  for (const [address, length] of [[guestAddress + size - 1, 2], [guestAddress, MAX], [2 ** 64 - 2048, 64]]) {
    const entry = [address % 2 ** 32, Math.floor(address / 2 ** 32), length, 0];
    await rig.refuses(Cmd.ATTACH, [1, 1, ...entry], Resp.PARAMETER, /not in shared memory/);
  }
  await rig.guest.run(Cmd.ATTACH, [1, 0]);
  await rig.refuses(Cmd.ATTACH, [1, 0], Resp.UNSPEC, /a backing already/);
  await rig.refuses(Cmd.TRANSFER_2D, [0, 0, 1, 1, 0, 0, 1, 0], Resp.PARAMETER, /backing of 0 bytes/);
});

testBoth("resources, tiny ones and backings too, stay within the limit, and give their memory back", async (rig) => {
  for (let round = 0; round < 3; round++) {
    await rig.guest.run(Cmd.CREATE_2D, [1, 2, 400, 400]);
    await rig.refuses(Cmd.CREATE_2D, [2, 2, 400, 400], Resp.OUT_OF_MEMORY, /640000 bytes, and \d+ of the 1048576/);
    await rig.refuses(Cmd.ATTACH, [1, 10000, ...new Array(40000).fill(0)], Resp.OUT_OF_MEMORY, /allowed/);
    await rig.guest.run(Cmd.UNREF, [1, 0]);
  }
  let count = 0;
  while ((await rig.guest.ask(Cmd.CREATE_2D, [count + 1, 2, 1, 1]))[0] === Resp.OK) count++;
  assert.equal(count, Math.floor(2 ** 20 / 1028));
  rig.errors.length = 0;
  await rig.driver.reboot();
  await rig.guest.run(Cmd.CREATE_2D, [1, 2, 500, 500]);
}, { maxMemoryBytes: 2 ** 20 });

testBoth("a wrong cursor command is reported and completed", async (rig) => {
  const send = (bytes) => rig.driver.queues[1].request([bytes]);
  await send(encode(Cmd.UPDATE_CURSOR, [0, 0, 0, 0, 9, 0, 0, 0]));
  await send(encode(Cmd.MOVE_CURSOR, [16, 0, 0, 0, 0, 0, 0, 0]));
  await send(encode(Cmd.FLUSH, [0, 0, 0, 0, 0, 0, 0, 0]));
  await send(encode(Cmd.MOVE_CURSOR, [0]));
  assert.match(rig.errors.splice(0).join("\n"), /no resource 9\n.*no scanout 16\n.*not a cursor command\n.*only 4$/);
});

testBoth("a cursor command with room for a response gets one, with its fence", async (rig) => {
  for (const [scanout, type] of [[0, Resp.OK], [16, Resp.SCANOUT_ID]]) {
    const command = encode(Cmd.MOVE_CURSOR, [scanout, 0, 0, 0, 0, 0, 0, 0], { fence: 7n });
    assert.deepEqual(
      [...new Uint32Array((await rig.driver.queues[1].request([command], 24)).buffer)],
      [type, 1, 7, 0, 0, 0],
    );
  }
  rig.errors.pop();
});

test("without virgl there is no 3D and no capset, and a GPU cannot be migrated", async () => {
  await using rig = await Rig.start({ scanouts: 3 });
  const { frontend } = rig.driver;
  assert.equal(frontend.offeredFeatures & (0xffffffn | VHOST_F_LOG_ALL), 2n);
  await frontend.writeConfig(0, new Uint8Array(16).fill(255));
  assert.deepEqual([...new Uint32Array((await frontend.readConfig(0, 20)).slice().buffer)], [0, 0, 3, 0, 0]);
  await rig.refuses(Cmd.CTX_CREATE, new Array(18).fill(0), Resp.UNSPEC, /not on offer/, 1);
});

test("wrong options are refused before there is a socket", () => {
  for (
    const [options, message] of [
      [{ scanouts: 17 }, /scanouts 17/],
      [{ size: { width: 0, height: 1 } }, /width 0/],
      [{ maxMemoryBytes: NaN }, /maxMemoryBytes NaN/],
      [{ enableFeatures: VIRTIO_F_ACCESS_PLATFORM }, /IOMMU/],
      [{ virgl: { capsets: ["venus"] } }, /venus/],
      [{ virgl: { renderNode: "/nonexistent/card" } }, /open \/nonexistent\/card/],
    ]
  ) assert.throws(() => serveGpu({ socketPath: "/nonexistent/s", ...options }), message);
});
