import assert from "node:assert/strict";
import { array, be16, be32, bytes, GuestError, le16, le32, le64, sle32, struct, u8 } from "../../mod.ts";
import { fromHex, test } from "../support/mod.ts";
import { DATA, readable, writable } from "../support/raw_ring.ts";
import { Rig } from "../support/rig.ts";

const Point = struct({ x: le16, y: be16 });
const Sample = struct({ a: u8, at: Point, b: le32, c: be32, d: sle32, e: le64, mac: bytes(3), list: array(Point, 2) });
const VALUE = {
  ...{ a: 1, at: { x: 0x203, y: 0x405 }, b: 0xf6070809, c: 0xfa0b0c0d, d: -2, e: 2n ** 63n + 1n },
  ...{ mac: Uint8Array.of(1, 2, 3), list: [{ x: 1, y: 2 }, { x: 3, y: 4 }] },
};
const BYTES = fromHex("01 0302 0405 090807f6 fa0b0c0d feffffff 0100000000000080 010203 01000002 03000004");

test("a structure's fields follow each other with no gaps, each in its byte order", () => {
  assert.deepEqual([Sample.encode(VALUE), Sample.decode(BYTES)], [BYTES, VALUE]);
  assert.deepEqual([Sample.size, Sample.offsets], [36, { a: 0, at: 1, b: 5, c: 9, d: 13, e: 17, mac: 25, list: 28 }]);
  assert.deepEqual(Point.decode(BYTES.subarray(27), 5), { x: 3, y: 4 });
});

test("what is not given is written as zeros, over whatever was there", () => {
  const target = new Uint8Array(Sample.size).fill(0xff);
  Sample.write(new DataView(target.buffer), 0, { e: 7, mac: Uint8Array.of(9), list: [{ y: 1 }] });
  assert.deepEqual(target, new Uint8Array(36).with(17, 7).with(25, 9).with(31, 1));
});

test("a value that does not fit is refused by the name of its field", () => {
  const mistakes = [
    [{ a: 256 }, "a: 256 does not fit in 8 bits"],
    [{ at: { y: -1 } }, "at.y: -1 does not fit in 16 bits"],
    [{ b: 1.5 }, "b: 1.5 does not fit in 32 bits"],
    [{ b: 1n }, "b: 1n does not fit in 32 bits"],
    [{ c: "7" }, "c: \"7\" does not fit in 32 bits"],
    [{ d: 2 ** 31 }, "d: 2147483648 does not fit in 32 bits with a sign"],
    [{ e: 2n ** 64n }, "e: 18446744073709551616n does not fit in 64 bits"],
    [{ mac: "abc" }, "mac: \"abc\" does not fit in 3 bytes"],
    [{ list: [{}, {}, {}] }, "list: [ {}, {}, {} ] does not fit in 2 items"],
    [{ at: { z: 1 } }, "at.z: the structure has no such field"],
  ];
  for (const [value, reason] of mistakes) {
    assert.throws(() => Sample.encode(value), { message: `Cannot encode ${reason}` });
  }
  assert.throws(() => Point.decode(BYTES, 33), /structure of 4 bytes: there are only 3/);
  assert.throws(() => struct({ x: 4 }), /field x: 4 is not a type/);
});

test("a request reads and writes a structure across descriptors, and refuses one that it is too short for", async () => {
  await using rig = await Rig.start();
  rig.ram.write(DATA, BYTES);
  const chain = rig.take(readable(DATA, 7), readable(DATA + 7, 30), writable(DATA + 64, 3), writable(DATA + 67, 35));
  chain.writeStruct(Sample, chain.readStruct(Sample));
  assert.throws(() => chain.readStruct(Point), GuestError);
  assert.throws(() => chain.writeStruct(Point, {}), GuestError);
  assert.deepEqual([rig.finish(chain), rig.ram.read(DATA + 64, 36)], [36, BYTES]);
});
