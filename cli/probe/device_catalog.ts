/** The names of each kind of device's feature bits and configuration fields (virtio 1.4, 5 Device Types). */
import type { BitNames } from "../../core/protocol/features.ts";
import { bytes, type Field, le16, le32, le64, struct, u8 } from "../../mod.ts";

export interface DeviceKind {
  readonly features: BitNames;
  /** A structure. Its fields whose names begin with `unused` or `reserved` are not shown. */
  readonly config: {
    readonly size: number;
    readonly offsets: Readonly<Record<string, number>>;
    decode(bytes: Uint8Array): Record<string, number | bigint | string>;
  };
}

/** A field of `size` bytes that is shown as a string. */
function formatted(size: number, format: (bytes: Uint8Array) => string): Field<string, Uint8Array> {
  const raw = bytes(size);
  return { ...raw, read: (view, offset) => format(raw.read(view, offset)) };
}

const macAddress = formatted(6, (bytes) => bytes.toHex().replace(/..(?!$)/g, "$&:"));
const text = (size: number) => formatted(size, (bytes) => new TextDecoder().decode(bytes).split("\0")[0]);
const hex = (size: number) => formatted(size, (bytes) => bytes.toHex());

/** Names for the bits from `first` up. */
function bits(first: number, names: string): BitNames {
  return Object.fromEntries(names.split(" ").map((name, i) => [first + i, name]));
}

export const DEVICE_KINDS: Readonly<Record<string, DeviceKind>> = {
  block: {
    features: {
      ...bits(0, "BARRIER SIZE_MAX SEG_MAX"),
      ...bits(4, "GEOMETRY RO BLK_SIZE SCSI"),
      ...bits(9, "FLUSH TOPOLOGY CONFIG_WCE MQ DISCARD WRITE_ZEROES LIFETIME SECURE_ERASE ZONED"),
    },
    config: struct({
      capacity: le64,
      size_max: le32,
      seg_max: le32,
      cylinders: le16,
      heads: u8,
      sectors: u8,
      blk_size: le32,
      physical_block_exp: u8,
      alignment_offset: u8,
      min_io_size: le16,
      opt_io_size: le32,
      writeback: u8,
      unused0: hex(1),
      num_queues: le16,
      max_discard_sectors: le32,
      max_discard_seg: le32,
      discard_sector_alignment: le32,
      max_write_zeroes_sectors: le32,
      max_write_zeroes_seg: le32,
      write_zeroes_may_unmap: u8,
      unused1: hex(3),
      max_secure_erase_sectors: le32,
      max_secure_erase_seg: le32,
      secure_erase_sector_alignment: le32,
      zone_sectors: le32,
      max_open_zones: le32,
      max_active_zones: le32,
      max_append_sectors: le32,
      write_granularity: le32,
      model: u8,
    }),
  },
  can: { features: bits(0, "CAN_CLASSIC CAN_FD RTR_FRAMES LATE_TX_ACK"), config: struct({ status: le16 }) },
  console: {
    features: bits(0, "SIZE MULTIPORT EMERG_WRITE"),
    config: struct({ cols: le16, rows: le16, max_nr_ports: le32, emerg_wr: le32 }),
  },
  crypto: {
    features: bits(
      0,
      "REVISION_1 CIPHER_STATELESS_MODE HASH_STATELESS_MODE MAC_STATELESS_MODE AEAD_STATELESS_MODE AKCIPHER_STATELESS_MODE",
    ),
    config: struct({
      status: le32,
      max_dataqueues: le32,
      crypto_services: le32,
      cipher_algo_l: le32,
      cipher_algo_h: le32,
      hash_algo: le32,
      mac_algo_l: le32,
      mac_algo_h: le32,
      aead_algo: le32,
      max_cipher_key_len: le32,
      max_auth_key_len: le32,
      akcipher_algo: le32,
      max_size: le64,
    }),
  },
  fs: {
    features: bits(0, "NOTIFICATION"),
    config: struct({ tag: text(36), num_request_queues: le32, notify_buf_size: le32 }),
  },
  gpu: {
    features: bits(0, "VIRGL EDID RESOURCE_UUID RESOURCE_BLOB CONTEXT_INIT BLOB_ALIGNMENT"),
    config: struct({
      events_read: le32,
      events_clear: le32,
      num_scanouts: le32,
      num_capsets: le32,
      blob_alignment: le32,
    }),
  },
  input: { features: {}, config: struct({ select: u8, subsel: u8, size: u8, reserved: hex(5), data: hex(128) }) },
  net: {
    features: {
      ...bits(0, "CSUM GUEST_CSUM CTRL_GUEST_OFFLOADS MTU"),
      ...bits(5, "MAC GSO GUEST_TSO4 GUEST_TSO6 GUEST_ECN GUEST_UFO HOST_TSO4 HOST_TSO6 HOST_ECN HOST_UFO MRG_RXBUF"),
      ...bits(16, "STATUS CTRL_VQ CTRL_RX CTRL_VLAN CTRL_RX_EXTRA GUEST_ANNOUNCE MQ CTRL_MAC_ADDR"),
      ...bits(50, "DEVICE_STATS HASH_TUNNEL VQ_NOTF_COAL NOTF_COAL GUEST_USO4 GUEST_USO6 HOST_USO HASH_REPORT"),
      ...bits(59, "GUEST_HDRLEN RSS RSC_EXT STANDBY SPEED_DUPLEX"),
    },
    config: struct({
      mac: macAddress,
      status: le16,
      max_virtqueue_pairs: le16,
      mtu: le16,
      speed: le32,
      duplex: u8,
      rss_max_key_size: u8,
      rss_max_indirection_table_length: le16,
      supported_hash_types: le32,
      supported_tunnel_types: le32,
    }),
  },
  rng: { features: {}, config: struct({}) },
  vsock: { features: bits(0, "STREAM SEQPACKET NO_IMPLIED_STREAM"), config: struct({ guest_cid: le64 }) },
};

/** The fields that lie within `bytes`. A number too large for JSON to keep exact is a string. */
export function decodeConfig({ config }: DeviceKind, bytes: Uint8Array): Record<string, number | string> {
  // A back end may have a shorter space than the specification's latest.
  const padded = new Uint8Array(config.size);
  padded.set(bytes.subarray(0, config.size));
  const ends = [...Object.values(config.offsets).slice(1), config.size];
  const shown = Object.entries(config.decode(padded))
    .filter(([name], i) => ends[i] <= bytes.length && !/^(unused|reserved)/.test(name));
  return Object.fromEntries(shown.map(([name, value]) => [name, typeof value === "bigint" ? exact(value) : value]));
}

function exact(value: bigint): number | string {
  return value <= Number.MAX_SAFE_INTEGER ? Number(value) : String(value);
}
