/** The payloads of the vhost-user specification, "Message Specification". */
import { hex, ProtocolError } from "../errors.ts";
import { bytes, le16, le32, le64, struct, u8 } from "../struct.ts";
import { type Codec, concat, convert, exactNumber, expectSize, payload, type ValueOf } from "./codec.ts";

export const empty: Codec<void> = { encode: () => new Uint8Array(), decode: (bytes) => expectSize(bytes, 0) };

/** A payload that the library does not interpret. */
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

/**
 * This flag says that no fd is attached. It appears in SET_VRING_KICK, SET_VRING_CALL, SET_VRING_ERR and the reply to
 * SET_DEVICE_STATE_FD.
 */
export const NO_FD = 0x100n;
/** SET_VRING_KICK, SET_VRING_CALL and SET_VRING_ERR have only 8 bits for the queue's index. */
export const MAX_QUEUES = 256;
const VRING_INDEX_MASK = 0xffn;
export const vringFile: Codec<{ index: number; hasFd: boolean }> = convert(
  u64,
  (value) => {
    if (value > (NO_FD | VRING_INDEX_MASK)) throw new ProtocolError(`${hex(value)} is not a queue index with flags`);
    return { index: Number(value & VRING_INDEX_MASK), hasFd: !(value & NO_FD) };
  },
  ({ index, hasFd }) => {
    if (index >= MAX_QUEUES) throw new RangeError(`Cannot encode index: ${index} does not fit in 8 bits`);
    return BigInt(index) | (hasFd ? 0n : NO_FD);
  },
);

/** A host notifier. One without an fd is being removed. */
export const vringArea: Codec<{ index: number; hasFd: boolean; size: number; offset: number }> = convert(
  payload({ file: bytes(8), size: le64, offset: le64 }),
  ({ file, size, offset }) => ({ ...vringFile.decode(file), size: exactNumber(size), offset: exactNumber(offset) }),
  ({ size, offset, ...file }) => ({ file: vringFile.encode(file).slice(), size: BigInt(size), offset: BigInt(offset) }),
);

const REGION_FIELDS = { guestAddress: le64, size: le64, userAddress: le64, offset: le64 };
const XEN_REGION_FIELDS = { ...REGION_FIELDS, xenFlags: le32, domid: le32 };
/** It has the last two fields if XEN_MMAP was negotiated. */
export type RegionDescription = Record<keyof typeof REGION_FIELDS, bigint> & { xenFlags?: number; domid?: number };

const tableHeader = payload({ count: le32 }, 4);

/** The payloads that hold one region and a table of them, for regions with these fields. */
function regionPayloads(fields: typeof REGION_FIELDS) {
  const region = payload(fields);
  const single: Codec<RegionDescription> = convert(
    payload({ padding: le64, region: struct(fields) }),
    ({ region }) => region,
    (region) => ({ padding: 0n, region }),
  );
  const table: Codec<RegionDescription[]> = {
    encode: (regions) => concat([tableHeader.encode({ count: regions.length }), ...regions.map(region.encode)]),
    decode(bytes) {
      const { count } = tableHeader.decode(bytes.subarray(0, tableHeader.size));
      // Spare bytes are allowed: User-mode Linux always sends room for two regions.
      if (bytes.length < tableHeader.size + count * region.size) {
        throw new ProtocolError(`the payload has ${bytes.length} bytes, too few for ${count} regions`);
      }
      return Array.from(
        { length: count },
        (_, i) => region.decode(bytes.subarray(tableHeader.size + i * region.size).slice(0, region.size)),
      );
    },
  };
  return { single, table, regionSize: region.size };
}

export const PLAIN_REGIONS = regionPayloads(REGION_FIELDS);
export const XEN_REGIONS = regionPayloads(XEN_REGION_FIELDS);

const formOf = (region?: RegionDescription) => region?.xenFlags === undefined ? PLAIN_REGIONS : XEN_REGIONS;
/** Both payloads have 8 bytes before their regions. */
const formOfPayload = ({ length }: Uint8Array, count: number) =>
  length === 8 + count * XEN_REGIONS.regionSize ? XEN_REGIONS : PLAIN_REGIONS;

/** These two take either form, and tell them apart by their length. */
export const singleRegion: Codec<RegionDescription> = {
  encode: (region) => formOf(region).single.encode(region),
  decode: (bytes) => formOfPayload(bytes, 1).single.decode(bytes),
};
export const memoryTable: Codec<RegionDescription[]> = {
  encode: (regions) => formOf(regions[0]).table.encode(regions),
  decode: (bytes) =>
    formOfPayload(bytes, tableHeader.decode(bytes.subarray(0, tableHeader.size)).count).table.decode(bytes),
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

const configHeader = payload({ offset: le32, size: le32, flags: le32 });
export const configSpace: Codec<{ offset: number; flags: number; bytes: Uint8Array }> = {
  encode: ({ offset, flags, bytes }) => concat([configHeader.encode({ offset, size: bytes.length, flags }), bytes]),
  decode(bytes) {
    const { offset, size, flags } = configHeader.decode(bytes.subarray(0, configHeader.size));
    expectSize(bytes, configHeader.size + size);
    return { offset, flags, bytes: bytes.slice(configHeader.size) };
  },
};

export const inflightArea = payload({ size: le64, offset: le64, queueCount: le16, queueSize: le16 }, 4);
export type InflightDescription = ValueOf<typeof inflightArea>;

/** The largest saved state that is accepted. */
export const MAX_STATE_BYTES = 256 * 2 ** 20;
export const STATE_SAVE = 0;
export const STATE_LOAD = 1;
export const STATE_PHASE_STOPPED = 0;
/** In the reply to SET_DEVICE_STATE_FD, these bits are zero on success. */
export const STATE_ERROR_MASK = 0xffn;
export const stateTransfer = payload({ direction: le32, phase: le32 });
