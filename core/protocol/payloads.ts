/** The payloads of the vhost-user specification, "Message Specification". */
import { hex, ProtocolError } from "../errors.ts";
import { le16, le32, le64, u8 } from "../struct.ts";
import { type Codec, concat, convert, expectSize, payload, type ValueOf } from "./codec.ts";

export const empty: Codec<void> = { encode: () => new Uint8Array(), decode: (bytes) => expectSize(bytes, 0) };

/** A payload that core passes on unread. */
export const opaque: Codec<Uint8Array> = { encode: (bytes) => bytes, decode: (bytes) => bytes };

export const u64: Codec<bigint> = convert(payload({ value: le64 }), ({ value }) => value, (value) => ({ value }));

export const vringState = payload({ index: le32, num: le32 });

export const VHOST_VRING_F_LOG = 1;
export const vringAddress = payload({
  index: le32,
  flags: le32,
  descriptors: le64,
  used: le64,
  available: le64,
  log: le64,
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
const region = payload({ guestAddress: le64, size: le64, userAddress: le64, offset: le64 });
export type RegionDescription = ValueOf<typeof region>;

export const singleRegion: Codec<RegionDescription> = {
  encode: (value) => concat([new Uint8Array(8), region.encode(value)]),
  decode(bytes) {
    expectSize(bytes, 8 + REGION_SIZE);
    return region.decode(bytes.subarray(8));
  },
};

const tableHead = payload({ count: le32 }, 4);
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

export const logArea = payload({ size: le64, offset: le64 });

export const VHOST_IOTLB_MISS = 1;
export const VHOST_IOTLB_UPDATE = 2;
export const VHOST_IOTLB_INVALIDATE = 3;
export const iotlbMessage = payload({
  iova: le64,
  size: le64,
  userAddress: le64,
  access: u8,
  type: u8,
}, 6);
export type IotlbMessage = ValueOf<typeof iotlbMessage>;

const CONFIG_HEAD_SIZE = 12;
const configHead = payload({ offset: le32, size: le32, flags: le32 });
export const configSpace: Codec<{ offset: number; flags: number; bytes: Uint8Array }> = {
  encode: ({ offset, flags, bytes }) => concat([configHead.encode({ offset, size: bytes.length, flags }), bytes]),
  decode(bytes) {
    const { offset, size, flags } = configHead.decode(bytes.subarray(0, CONFIG_HEAD_SIZE));
    expectSize(bytes, CONFIG_HEAD_SIZE + size);
    return { offset, flags, bytes: bytes.slice(CONFIG_HEAD_SIZE) };
  },
};

export const inflightArea = payload({ size: le64, offset: le64, queueCount: le16, queueSize: le16 }, 4);
export type InflightDescription = ValueOf<typeof inflightArea>;

/** The most of a device's own state that is read. */
export const MAX_STATE_BYTES = 256 * 2 ** 20;
export const STATE_SAVE = 0;
export const STATE_LOAD = 1;
export const STATE_PHASE_STOPPED = 0;
export const stateTransfer = payload({ direction: le32, phase: le32 });
