/** The names of each kind of device's feature bits and configuration fields (virtio 1.4, 5 Device Types). */
import type { BitNames } from "../../core/protocol/features.ts";

/** A field's name, offset and size. It is a number unless it says otherwise. */
export type ConfigField = readonly [name: string, offset: number, size: number, format?: "mac" | "text" | "bytes"];

export interface DeviceKind {
  readonly features: BitNames;
  readonly config: readonly ConfigField[];
}

/** Fields of one size, side by side. */
function run(offset: number, size: number, ...names: string[]): ConfigField[] {
  return names.map((name, i) => [name, offset + i * size, size]);
}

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
    config: [
      ["capacity", 0, 8],
      ...run(8, 4, "size_max", "seg_max"),
      ["cylinders", 16, 2],
      ...run(18, 1, "heads", "sectors"),
      ["blk_size", 20, 4],
      ...run(24, 1, "physical_block_exp", "alignment_offset"),
      ["min_io_size", 26, 2],
      ["opt_io_size", 28, 4],
      ["writeback", 32, 1],
      ["num_queues", 34, 2],
      ...run(36, 4, "max_discard_sectors", "max_discard_seg", "discard_sector_alignment"),
      ...run(48, 4, "max_write_zeroes_sectors", "max_write_zeroes_seg"),
      ["write_zeroes_may_unmap", 56, 1],
      ...run(60, 4, "max_secure_erase_sectors", "max_secure_erase_seg", "secure_erase_sector_alignment"),
      ...run(72, 4, "zone_sectors", "max_open_zones", "max_active_zones", "max_append_sectors", "write_granularity"),
      ["model", 92, 1],
    ],
  },
  can: { features: bits(0, "CAN_CLASSIC CAN_FD RTR_FRAMES LATE_TX_ACK"), config: [["status", 0, 2]] },
  console: {
    features: bits(0, "SIZE MULTIPORT EMERG_WRITE"),
    config: [...run(0, 2, "cols", "rows"), ...run(4, 4, "max_nr_ports", "emerg_wr")],
  },
  crypto: {
    features: bits(
      0,
      "REVISION_1 CIPHER_STATELESS_MODE HASH_STATELESS_MODE MAC_STATELESS_MODE AEAD_STATELESS_MODE AKCIPHER_STATELESS_MODE",
    ),
    config: [
      ...run(0, 4, "status", "max_dataqueues", "crypto_services", "cipher_algo_l", "cipher_algo_h", "hash_algo"),
      ...run(24, 4, "mac_algo_l", "mac_algo_h", "aead_algo", "max_cipher_key_len", "max_auth_key_len", "akcipher_algo"),
      ["max_size", 48, 8],
    ],
  },
  fs: {
    features: bits(0, "NOTIFICATION"),
    config: [["tag", 0, 36, "text"], ...run(36, 4, "num_request_queues", "notify_buf_size")],
  },
  gpu: {
    features: bits(0, "VIRGL EDID RESOURCE_UUID RESOURCE_BLOB CONTEXT_INIT BLOB_ALIGNMENT"),
    config: run(0, 4, "events_read", "events_clear", "num_scanouts", "num_capsets", "blob_alignment"),
  },
  input: { features: {}, config: [...run(0, 1, "select", "subsel", "size"), ["data", 8, 128, "bytes"]] },
  net: {
    features: {
      ...bits(0, "CSUM GUEST_CSUM CTRL_GUEST_OFFLOADS MTU"),
      ...bits(5, "MAC GSO GUEST_TSO4 GUEST_TSO6 GUEST_ECN GUEST_UFO HOST_TSO4 HOST_TSO6 HOST_ECN HOST_UFO MRG_RXBUF"),
      ...bits(16, "STATUS CTRL_VQ CTRL_RX CTRL_VLAN CTRL_RX_EXTRA GUEST_ANNOUNCE MQ CTRL_MAC_ADDR"),
      ...bits(50, "DEVICE_STATS HASH_TUNNEL VQ_NOTF_COAL NOTF_COAL GUEST_USO4 GUEST_USO6 HOST_USO HASH_REPORT"),
      ...bits(59, "GUEST_HDRLEN RSS RSC_EXT STANDBY SPEED_DUPLEX"),
    },
    config: [
      ["mac", 0, 6, "mac"],
      ...run(6, 2, "status", "max_virtqueue_pairs", "mtu"),
      ["speed", 12, 4],
      ...run(16, 1, "duplex", "rss_max_key_size"),
      ["rss_max_indirection_table_length", 18, 2],
      ...run(20, 4, "supported_hash_types", "supported_tunnel_types"),
    ],
  },
  rng: { features: {}, config: [] },
  vsock: { features: bits(0, "STREAM SEQPACKET NO_IMPLIED_STREAM"), config: [["guest_cid", 0, 8]] },
};

/** The fields that lie within `bytes`. A number too large for JSON to keep exact is a string. */
export function decodeConfig({ config }: DeviceKind, bytes: Uint8Array): Record<string, number | string> {
  const fields = config.filter(([, offset, size]) => offset + size <= bytes.length);
  return Object.fromEntries(fields.map(([name, offset, size, format]) => {
    const field = bytes.subarray(offset, offset + size);
    if (format === "bytes") return [name, field.toHex()];
    if (format === "mac") return [name, field.toHex().replace(/..(?!$)/g, "$&:")];
    if (format === "text") return [name, new TextDecoder().decode(field).split("\0")[0]];
    const value = field.reduceRight((sum, byte) => sum << 8n | BigInt(byte), 0n);
    return [name, value <= Number.MAX_SAFE_INTEGER ? Number(value) : String(value)];
  }));
}
