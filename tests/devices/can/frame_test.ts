/** What a controller sends, receives and refuses (virtio 1.4, CAN Device). */
import assert from "node:assert/strict";
import { VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { cat, fromHex, pattern } from "../../support/mod.ts";
import * as S from "./support.ts";
import { busTest, header, KINDS, NOT_OK, OK, parseFrame } from "./support.ts";

busTest("the device has three queues, feature bits 0 to 3 and a status of 0", async (scene) => {
  const { frontend } = (await scene.guest()).driver;
  assert.deepEqual([frontend.queueCount, frontend.offeredFeatures & 0xffffffn], [3, 0b1111n]);
  // QEMU reads as much as its config_size says.
  assert.deepEqual(await frontend.readConfig(0, 16), new Uint8Array(16));
});

for (
  const [text, fields, data] of [
    ["123#DEADBEEF", "0400 00000000 00000000 23010000", "deadbeef"],
    ["12345678#01", "0100 00000000 00800000 78563412", "01"],
    ["123##4AA", "0100 00000000 00400000 23010000", "aa"],
    ["321#R3", "0300 00000000 00200000 21030000", "000000"],
  ]
) {
  busTest(`${text} has the specification's bytes each way, and no more`, async (scene) => {
    const [guest, node] = [await scene.guest(), scene.node()];
    assert.equal(await guest.sendBytes(fromHex(`0100 ${fields} ${data}`)), OK);
    assert.deepEqual(await node.receive(), parseFrame(text));
    await node.send(parseFrame(text));
    assert.deepEqual(await guest.receiveBytes(), fromHex(`0101 ${fields} ${data}`));
  });
}

for (
  const [name, features] of Object.entries({
    "split rings": S.ALL_FEATURES,
    "packed rings": S.ALL_FEATURES | VIRTIO_F_RING_PACKED | VIRTIO_F_INDIRECT_DESC,
    "no LATE_TX_ACK": S.CLASSIC | S.FD | S.RTR,
  })
) {
  busTest(`every kind of frame passes between guests with ${name}`, async (scene) => {
    const [left, right] = [await scene.guest({ features }), await scene.guest({ features })];
    assert.deepEqual(await left.sendAll(KINDS), KINDS.map(() => OK));
    assert.deepEqual([await right.receive(KINDS.length), scene.errors], [KINDS, []]);
  });
}

busTest("a frame may be cut anywhere, and bytes past its length are ignored", async (scene) => {
  const [left, right] = [await scene.guest(), await scene.guest()];
  const bytes = cat(header({ length: 2 }), pattern(64));
  await left.sendBytes(bytes.subarray(0, 3), bytes.subarray(3, 17), bytes.subarray(17));
  assert.deepEqual(await right.receive(1, [1, 14, 2, 7]), ["001#0102"]);
});

busTest("a remote request's data is never passed on", async (scene) => {
  const [left, right] = [await scene.guest(), await scene.guest()];
  await left.sendBytes(header({ length: 8, flags: S.FLAG_RTR }), pattern(8));
  assert.deepEqual((await right.receiveBytes()).slice(16), new Uint8Array(8));
});

busTest("an FD length that is no DLC step is passed on unchanged", async (scene) => {
  const [left, right] = [await scene.guest(), await scene.guest()];
  await left.send(`001##4${"11".repeat(13)}`);
  assert.deepEqual(await right.receive(), [`001##4${"11".repeat(13)}`]);
});

const withData = (fields) => cat(header(fields), pattern(fields.length));

for (
  const [name, bytes, message, features] of [
    ["a short header", header({}).subarray(0, 15), /too short/],
    ["another message type", header({ type: 0x101 }), /type is 257/],
    ["an unknown low flag", header({ flags: 1 }), /unknown flags/],
    ["an unknown high flag", header({ flags: 2 ** 31 }), /unknown flags/],
    ["a standard id of 12 bits", header({ id: 0x800 }), /11 bits/],
    ["an extended id of 30 bits", header({ id: 2 ** 29, flags: S.FLAG_EXTENDED }), /29 bits/],
    ["SocketCAN's flag in its id", header({ id: 2 ** 31, flags: S.FLAG_EXTENDED }), /29 bits/],
    ["9 classic bytes", withData({ length: 9 }), /limit is 8/],
    ["65 FD bytes", withData({ length: 65, flags: S.FLAG_FD }), /65 bytes/],
    ["a length of 65535", header({ length: 65535, flags: S.FLAG_RTR }), /65535 bytes/],
    ["less data than its length", cat(header({ length: 4 }), pattern(3)), /4 bytes/],
    ["a request for 9 bytes", header({ length: 9, flags: S.FLAG_RTR }), /limit is 8/],
    ["both RTR and FD", header({ flags: S.FLAG_RTR | S.FLAG_FD }), /no remote requests/],
    ["FD that was not negotiated", header({ flags: S.FLAG_FD }), /not negotiated/, S.CLASSIC | S.RTR],
    ["RTR that was not negotiated", header({ flags: S.FLAG_RTR }), /not negotiated/, S.CLASSIC | S.LATE_TX_ACK],
    ["a classic kind that was not negotiated", header({}), /not negotiated/, S.FD],
  ]
) {
  busTest(`a frame with ${name} is refused, and the controller runs on`, async (scene) => {
    const guest = await scene.guest({ features });
    const good = features === S.FD ? "002##4" : "002#";
    assert.deepEqual(await Promise.all([guest.sendBytes(bytes), guest.send(good)]), [NOT_OK, OK]);
    assert.deepEqual([scene.seen, await guest.status(), scene.errors.length], [[parseFrame(good)], [0, 0], 1]);
    assert.match(scene.errors[0], message);
  });
}

busTest("a frame with no room for its result comes back unsent", async (scene) => {
  const guest = await scene.guest();
  assert.equal((await guest.driver.queues[0].request([header({})])).length, 0);
  assert.deepEqual([await guest.send("002#"), scene.seen], [OK, [parseFrame("002#")]]);
});

for (
  const [name, features, room, wanted] of [
    ["classic frames", S.CLASSIC, 24, KINDS.filter((text) => !/#[#R]/.test(text))],
    ["classic frames and RTR", S.CLASSIC | S.RTR, 24, KINDS.filter((text) => !text.includes("##"))],
    ["FD", S.FD, 80, KINDS.filter((text) => text.includes("##"))],
  ]
) {
  busTest(`a guest with only ${name} gets just those, in buffers of ${room} bytes`, async (scene) => {
    const [sender, guest] = [await scene.guest(), await scene.guest({ features })];
    const received = guest.receive(2 * wanted.length, room);
    await sender.sendAll([...KINDS, ...KINDS]);
    assert.deepEqual([await received, scene.errors], [[...wanted, ...wanted], []]);
  });
}

busTest("a receive buffer that is too short costs one frame, and does not block the ring", async (scene) => {
  const [sender, guest] = [await scene.guest(), await scene.guest()];
  const received = Promise.all([guest.receiveBytes(16), guest.receive()]);
  await sender.sendAll(["001#01", "002#02"]);
  assert.deepEqual(await received, [new Uint8Array(), ["002#02"]]);
  assert.match(scene.errors.join(), /^Cannot deliver a frame of 1 bytes[^,]*$/);
});
