/** virtio 1.4, 5.2 Block Device. */
import { bytes, le16, le32, le64, struct, u8 } from "../../mod.ts";

export const VIRTIO_ID_BLOCK = 2;

export const VIRTIO_BLK_F_SEG_MAX = 1n << 2n;
export const VIRTIO_BLK_F_RO = 1n << 5n;
export const VIRTIO_BLK_F_BLK_SIZE = 1n << 6n;
export const VIRTIO_BLK_F_FLUSH = 1n << 9n;
export const VIRTIO_BLK_F_TOPOLOGY = 1n << 10n;
export const VIRTIO_BLK_F_CONFIG_WCE = 1n << 11n;
export const VIRTIO_BLK_F_MQ = 1n << 12n;
export const VIRTIO_BLK_F_DISCARD = 1n << 13n;
export const VIRTIO_BLK_F_WRITE_ZEROES = 1n << 14n;

export const VIRTIO_BLK_T_IN = 0;
export const VIRTIO_BLK_T_OUT = 1;
export const VIRTIO_BLK_T_FLUSH = 4;
export const VIRTIO_BLK_T_GET_ID = 8;
export const VIRTIO_BLK_T_DISCARD = 11;
export const VIRTIO_BLK_T_WRITE_ZEROES = 13;

export const VIRTIO_BLK_S_OK = 0;
export const VIRTIO_BLK_S_IOERR = 1;
export const VIRTIO_BLK_S_UNSUPP = 2;

export const VIRTIO_BLK_ID_BYTES = 20;
export const VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP = 1;

/** The unit of the capacity and of every position, whatever the block size is. */
export const SECTOR = 512;

export const VirtioBlkConfig = struct({
  capacity: le64,
  size_max: le32,
  seg_max: le32,
  geometry: struct({ cylinders: le16, heads: u8, sectors: u8 }),
  blk_size: le32,
  topology: struct({ physical_block_exp: u8, alignment_offset: u8, min_io_size: le16, opt_io_size: le32 }),
  writeback: u8,
  unused0: u8,
  num_queues: le16,
  max_discard_sectors: le32,
  max_discard_seg: le32,
  discard_sector_alignment: le32,
  max_write_zeroes_sectors: le32,
  max_write_zeroes_seg: le32,
  write_zeroes_may_unmap: u8,
  unused1: bytes(3),
});

/** The header of a request. Its data follows, and then one byte for the status. */
export const VirtioBlkReq = struct({ type: le32, reserved: le32, sector: le64 });

/** The data of a discard or a write of zeroes is a list of these. */
export const VirtioBlkDiscardWriteZeroes = struct({ sector: le64, num_sectors: le32, flags: le32 });
