import assert from "node:assert/strict";
import { header } from "../../core/protocol/header.ts";
import * as P from "../../core/protocol/payloads.ts";
import { BACKEND_REQUESTS, REQUESTS } from "../../core/protocol/requests.ts";
import { regionSizes, sharedMapping } from "../../core/protocol/shared_regions.ts";
import { ProtocolError } from "../../mod.ts";
import { cat, test } from "../support/mod.ts";
import { fc, runs } from "./support.ts";

const [u8, u16, u32] = [8, 16, 32].map((bits) => fc.integer({ min: 0, max: 2 ** bits - 1 }));
const u64 = fc.bigInt(0n, 2n ** 64n - 1n);
const u53 = fc.maxSafeNat();
const record = (fields) => fc.record(fields, { noNullPrototype: true });
const region = record({ guestAddress: u64, size: u64, userAddress: u64, offset: u64 });

const VALUES = new Map([
  [header, record({ request: u32, flags: u32, size: u32 })],
  [P.empty, fc.constant(undefined)],
  [P.opaque, fc.uint8Array()],
  [P.u64, u64],
  [P.vringState, record({ index: u32, num: u32 })],
  [P.vringAddress, record({ index: u32, flags: u32, descriptors: u64, used: u64, available: u64, log: u64 })],
  [P.vringFile, record({ index: u8, hasFd: fc.boolean() })],
  [P.singleRegion, region],
  [P.memoryTable, fc.array(region)],
  [P.logArea, record({ size: u64, offset: u64 })],
  [P.iotlbMessage, record({ iova: u64, size: u64, userAddress: u64, access: u8, type: u8 })],
  [P.configSpace, record({ offset: u32, flags: u32, bytes: fc.uint8Array() })],
  [P.inflightArea, record({ size: u64, offset: u64, queueCount: u16, queueSize: u16 })],
  [P.stateTransfer, record({ direction: u32, phase: u32 })],
  [P.vringArea, record({ index: u8, hasFd: fc.boolean(), size: u53, offset: u53 })],
  [sharedMapping, record({ region: u8, offset: u53, size: u53, fdOffset: u53, writable: fc.boolean() })],
  [regionSizes, fc.array(u53).filter((sizes) => sizes.at(-1) !== 0)],
]);

test("every payload and reply decodes to what was encoded, at any alignment", () => {
  const types = [...Object.values(REQUESTS), ...Object.values(BACKEND_REQUESTS)];
  for (
    const codec of new Set([header, ...types.flatMap(({ payload, reply }) => reply ? [payload, reply] : [payload])])
  ) {
    const property = fc.property(VALUES.get(codec), fc.nat(7), (value, lead) => {
      assert.deepEqual(codec.decode(cat(new Uint8Array(lead), codec.encode(value)).subarray(lead)), value);
    });
    fc.assert(property, runs(200));
  }
});

test("damaged bytes are either refused or decode to a value that survives another trip", () => {
  for (const [codec, values] of VALUES) {
    const lengths = fc.option(fc.nat(50), { freq: 2 });
    const property = fc.property(values, fc.array(fc.tuple(fc.nat(40), u8)), lengths, (value, changes, length) => {
      const sound = codec.encode(value);
      const bytes = Uint8Array.from({ length: length ?? sound.length }, (_, i) => sound[i]);
      for (const [at, byte] of changes) bytes[at] = byte;
      let decoded;
      try {
        decoded = codec.decode(bytes);
      } catch (error) {
        return assert.ok(error instanceof ProtocolError, error);
      }
      assert.deepEqual(codec.decode(codec.encode(decoded)), decoded);
    });
    fc.assert(property, runs(200));
  }
});
