/** The payloads of the vhost-user specification, "Message Specification". */
import { hex, ProtocolError } from "../errors.ts";
import { type Codec, concat, convert, expectSize, struct, type ValueOf } from "./codec.ts";

export const empty: Codec<void> = { encode: () => new Uint8Array(), decode: (bytes) => expectSize(bytes, 0) };

/** A payload that core passes on unread. */
export const opaque: Codec<Uint8Array> = { encode: (bytes) => bytes, decode: (bytes) => bytes };

export const u64: Codec<bigint> = convert(struct(8, { value: [64, 0] }), ({ value }) => value, (value) => ({ value }));

export const vringState = struct(8, { index: [32, 0], num: [32, 4] });

export const VHOST_VRING_F_LOG = 1;
export const vringAddress = struct(40, {
  index: [32, 0],
  flags: [32, 4],
  descriptors: [64, 8],
  used: [64, 16],
  available: [64, 24],
  log: [64, 32],
});
export type VringAddress = ValueOf<typeof vringAddress>;

/** In a kick, call or error message, and in the reply to SET_DEVICE_STATE_FD: no fd comes with it. */
export const NO_FD = 0x100n;
/** These messages have 8 bits for the index. */
export const MAX_QUEUES = 256;
export const vringFile: Codec<{ index: number; hasFd: boolean }> = convert(
  u64,
  (value) => {
    if (value > 0x1ffn) throw new ProtocolError(`${hex(value)} is not a queue index with flags`);
    return { index: Number(value & 0xffn), hasFd: !(value & NO_FD) };
  },
  ({ index, hasFd }) => {
    if (index >= MAX_QUEUES) throw new RangeError(`Cannot encode index: ${index} does not fit in 8 bits`);
    return BigInt(index) | (hasFd ? 0n : NO_FD);
  },
);

const REGION_SIZE = 32;
const region = struct(REGION_SIZE, { guestAddress: [64, 0], size: [64, 8], userAddress: [64, 16], offset: [64, 24] });
export type RegionDescription = ValueOf<typeof region>;

export const singleRegion: Codec<RegionDescription> = {
  encode: (value) => concat([new Uint8Array(8), region.encode(value)]),
  decode(bytes) {
    expectSize(bytes, 8 + REGION_SIZE);
    return region.decode(bytes.subarray(8));
  },
};

const tableHead = struct(8, { count: [32, 0] });
export const memoryTable: Codec<RegionDescription[]> = {
  encode: (regions) => concat([tableHead.encode({ count: regions.length }), ...regions.map(region.encode)]),
  decode(bytes) {
    const { count } = tableHead.decode(bytes.subarray(0, 8));
    // Spare bytes are allowed: User-mode Linux always sends room for two regions.
    if (bytes.length < 8 + count * REGION_SIZE) {
      throw new ProtocolError(`the payload has ${bytes.length} bytes, too few for ${count} regions`);
    }
    return Array.from(
      { length: count },
      (_, i) => region.decode(bytes.subarray(8 + i * REGION_SIZE).slice(0, REGION_SIZE)),
    );
  },
};

export const logArea = struct(16, { size: [64, 0], offset: [64, 8] });

export const VHOST_IOTLB_MISS = 1;
export const VHOST_IOTLB_UPDATE = 2;
export const VHOST_IOTLB_INVALIDATE = 3;
export const iotlbMessage = struct(32, {
  iova: [64, 0],
  size: [64, 8],
  userAddress: [64, 16],
  access: [8, 24],
  type: [8, 25],
}, 26);
export type IotlbMessage = ValueOf<typeof iotlbMessage>;

const CONFIG_HEAD_SIZE = 12;
const configHead = struct(CONFIG_HEAD_SIZE, { offset: [32, 0], size: [32, 4], flags: [32, 8] });
export const configSpace: Codec<{ offset: number; flags: number; bytes: Uint8Array }> = {
  encode: ({ offset, flags, bytes }) => concat([configHead.encode({ offset, size: bytes.length, flags }), bytes]),
  decode(bytes) {
    const { offset, size, flags } = configHead.decode(bytes.subarray(0, CONFIG_HEAD_SIZE));
    expectSize(bytes, CONFIG_HEAD_SIZE + size);
    return { offset, flags, bytes: bytes.slice(CONFIG_HEAD_SIZE) };
  },
};

export const inflightArea = struct(
  24,
  { size: [64, 0], offset: [64, 8], queueCount: [16, 16], queueSize: [16, 18] },
  20,
);
export type InflightDescription = ValueOf<typeof inflightArea>;

/** The most of a device's own state that is read. */
export const MAX_STATE_BYTES = 256 * 2 ** 20;
export const STATE_SAVE = 0;
export const STATE_LOAD = 1;
export const STATE_PHASE_STOPPED = 0;
export const stateTransfer = struct(8, { direction: [32, 0], phase: [32, 4] });
