/** The literal bytes follow the diagrams of the vhost-user specification, with the padding that C adds. */
import assert from "node:assert/strict";
import { describe } from "../../../core/protocol/describe.ts";
import * as F from "../../../core/protocol/features.ts";
import { header } from "../../../core/protocol/header.ts";
import * as P from "../../../core/protocol/payloads.ts";
import { BACKEND_REQUESTS, nameOf, REQUESTS } from "../../../core/protocol/requests.ts";
import { ProtocolError } from "../../../mod.ts";
import { cat, fromHex, test, u32, u64 } from "../../support/mod.ts";

const REGION = { guestAddress: 0x1_0000_0000n, size: 0x2000n, userAddress: 0x7f00_0000_3000n, offset: 0x40n };
const REGION_HEX = "0000000001000000 0020000000000000 00300000007f0000 4000000000000000";

const SAMPLES = [
  ["header", header, { request: 11, flags: 5, size: 0x108 }, "0b000000 05000000 08010000"],
  ["number", P.u64, 0x8000_0001_4000_0002n, "0200004001000080"],
  ["vring state", P.vringState, { index: 1, num: 0x80038002 }, "01000000 02800380"],
  [
    "vring address",
    P.vringAddress,
    { index: 2, flags: 1, descriptors: 0xd0n, used: 0xe0n, available: 0xa0n, log: 2n ** 64n - 1n },
    "02000000 01000000 d000000000000000 e000000000000000 a000000000000000 ffffffffffffffff",
  ],
  ["vring file", P.vringFile, { index: 255, hasFd: true }, "ff00000000000000"],
  ["vring file without an fd", P.vringFile, { index: 3, hasFd: false }, "0301000000000000"],
  ["single region", P.singleRegion, REGION, `0000000000000000 ${REGION_HEX}`],
  ["memory table", P.memoryTable, [REGION, REGION], `02000000 00000000 ${REGION_HEX} ${REGION_HEX}`],
  ["log description", P.logArea, { size: 0x1000n, offset: 0x20n }, "0010000000000000 2000000000000000"],
  [
    "IOTLB message",
    P.iotlbMessage,
    { iova: 0x10n, size: 0x20n, userAddress: 0x30n, access: 3, type: 2 },
    "1000000000000000 2000000000000000 3000000000000000 03 02 000000000000",
  ],
  ["config space", P.configSpace, { offset: 4, flags: 1, bytes: fromHex("aabb") }, "04000000 02000000 01000000 aabb"],
  [
    "inflight description",
    P.inflightArea,
    { size: 0x840n, offset: 8n, queueCount: 2, queueSize: 0x100 },
    "4008000000000000 0800000000000000 0200 0001 00000000",
  ],
  ["state transfer", P.stateTransfer, { direction: 1, phase: 0 }, "01000000 00000000"],
];

for (const [name, codec, value, text] of SAMPLES) {
  test(`the ${name} has the specified bytes, and no fewer`, () => {
    const bytes = fromHex(text);
    assert.deepEqual(codec.encode(value), bytes);
    assert.deepEqual(codec.decode(cat(new Uint8Array(3), bytes).subarray(3)), value);
    assert.throws(() => codec.decode(bytes.subarray(0, -1)), ProtocolError);
    if (codec !== P.memoryTable) assert.throws(() => codec.decode(cat(bytes, u32(0))), ProtocolError);
  });
}

test("padding may hold anything or be left out", () => {
  for (const [wanted, unpadded] of [[P.inflightArea, 20], [P.iotlbMessage, 26]]) {
    const [, codec, value, text] = SAMPLES.find(([, codec]) => codec === wanted);
    assert.deepEqual(codec.decode(fromHex(text).fill(0xff, unpadded)), value);
    assert.deepEqual(codec.decode(fromHex(text).subarray(0, unpadded)), value);
  }
});

test("a value that does not fit its field is refused", () => {
  assert.throws(() => P.vringState.encode({ index: -1, num: 0 }), RangeError);
  assert.throws(() => P.vringState.encode({ index: 0, num: 2 ** 32 }), RangeError);
  assert.throws(() => P.vringFile.encode({ index: 256, hasFd: true }), RangeError);
});

test("requests are numbered without gaps up to 45, and back-end requests up to 10", () => {
  for (const [table, last] of [[REQUESTS, 45], [BACKEND_REQUESTS, 10]]) {
    assert.equal(Object.keys(table).length, last);
    for (const [name, { code }] of Object.entries(table)) assert.equal(nameOf(table, code), name);
    for (const code of [0, last + 1]) assert.equal(nameOf(table, code), `request ${code}`);
  }
});

test("protocol bits run to 23, with GPA_ADDRESSES at 21 and SHMEM at 22", () => {
  assert.deepEqual(F.nameBits(15n << 21n, F.PROTOCOL_FEATURE_NAMES), [
    "GPA_ADDRESSES",
    "SHMEM",
    "GET_VRING_BASE_SKIP_DRAIN",
    "bit 24",
  ]);
});

test("each feature constant is the bit of its name", () => {
  for (const [constant, mask] of Object.entries(F)) {
    const [, prefix, name] = constant.match(/^(VHOST_USER_PROTOCOL|VHOST_USER|VHOST|VIRTIO)_F_(.*)/) ?? [];
    const names = prefix === "VHOST_USER_PROTOCOL" ? F.PROTOCOL_FEATURE_NAMES : F.FEATURE_NAMES;
    if (name) assert.deepEqual(F.nameBits(mask, names), [name]);
  }
});

test("a trace decodes what it knows, and shows only the size of the rest", () => {
  const line = (request, flags, payload, fds = []) => describe(REQUESTS, { request, flags, payload, fds });
  assert.equal(line(2, 9, u64(2 ** 32 + 1)), "SET_FEATURES 0x100000001 [bit 0, VERSION_1] need-reply");
  assert.equal(line(2, 5, u64(1)), "SET_FEATURES ack 0x1");
  assert.equal(line(12, 1, u64(1), [7]), "SET_VRING_KICK index=1 hasFd=true +1 fd");
  assert.equal(line(26, 1, u64(0x5ec2e7)), "CREATE_CRYPTO_SESSION (8 bytes)");
  assert.equal(line(8, 1, u32(1)), "SET_VRING_NUM (4 bytes)");
  assert.equal(line(99, 1, u32(1)), "request 99 (4 bytes)");
});
