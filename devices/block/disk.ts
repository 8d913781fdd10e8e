import { checkRange, checkType, GuestError } from "../../mod.ts";
import { Flusher } from "./flusher.ts";
import { Gate } from "./gate.ts";
import { fileOf, type ImageFile } from "./image.ts";
import * as P from "./protocol.ts";
import type { BlockStorage } from "./storage.ts";

/** QEMU asks for a queue for each CPU of the guest, unless told `num-queues`. vhost-user has room for 256. */
export const MAX_QUEUES = 256;
export const BLOCK_SIZES: readonly number[] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
export const MAX_DISCARD_RANGES = 32;
export const MAX_DISCARD_BYTES = 2 ** 30;
/** Zeros may have to be written out, and a pause of the guest waits for that. */
export const MAX_ZEROES_BYTES = 64 * 2 ** 20;
/** A ring of QEMU's default size holds this many segments of data beside the header and the status. */
const SEGMENTS = 126;

/** What a guest sees of a disk. */
export interface DiskOptions {
  /** Where the bytes are: a {@link DiskImage}, a {@link RamDisk}, or an object of your own. The server does not dispose of it. */
  storage: BlockStorage;
  /** The guest may not write, whether or not the storage would allow it. @default false */
  readOnly?: boolean;
  /** Up to 20 printable ASCII characters. Linux names the disk after it in /dev/disk/by-id. @default "" */
  serial?: string;
  /** The guest's logical block size, a power of two from 512 to 65,536. By default it is the storage's, or 512. */
  blockSize?: number;
  /** The most queues that a front end may use. @default 256 */
  queueCount?: number;
  /** The write cache starts switched on, so that a write is durable only after a flush. The guest can switch it. @default true */
  writeCache?: boolean;
  /** Let the guest free the storage's space. @default true */
  discard?: boolean;
}

/** A storage and its settings. It outlasts each front end. */
export class Disk {
  readonly storage: BlockStorage;
  /** Present if the storage is an image. */
  readonly file: ImageFile | undefined;
  readonly flusher: Flusher;
  readonly gate: Gate;
  readonly report: (error: Error) => void;
  readonly readOnly: boolean;
  readonly canDiscard: boolean;
  readonly writeCache: boolean;
  readonly serial: Uint8Array;
  readonly blockSize: number;
  readonly queueCount: number;
  /** In bytes. It is a multiple of the block size, and never shrinks. */
  #size = 0;

  /** Throws if an option is wrong. */
  constructor(options: DiskOptions, report: (error: Error) => void) {
    const { storage, serial = "", queueCount = MAX_QUEUES } = options;
    const isStorage = typeof storage?.read === "function" && typeof storage.write === "function";
    checkType("serve a disk", "storage", storage, isStorage, "an object with `size`, `read` and `write`");
    checkType("serve a disk", "serial", serial, isSerial(serial), "up to 20 printable ASCII characters");
    const { blockSize = storage.topology?.logicalBlockSize ?? P.SECTOR } = options;
    checkType(
      "serve a disk",
      "blockSize",
      blockSize,
      BLOCK_SIZES.includes(blockSize),
      "a power of two from 512 to 65536",
    );
    this.file = fileOf(storage);
    const alignment = this.file?.alignment ?? 0;
    if (blockSize < alignment) {
      throw new RangeError(`Cannot use blocks of ${blockSize} bytes: with O_DIRECT, the image needs ${alignment}`);
    }
    this.storage = storage;
    this.report = report;
    this.flusher = Flusher.of(storage);
    this.gate = new Gate(storage, this.flusher, report);
    this.readOnly = Boolean(options.readOnly || storage.readOnly);
    this.canDiscard = !this.readOnly && (options.discard ?? true) && storage.discard !== undefined;
    this.writeCache = options.writeCache ?? true;
    this.serial = new TextEncoder().encode(serial.padEnd(P.VIRTIO_BLK_ID_BYTES, "\0"));
    this.blockSize = blockSize;
    this.queueCount = checkRange("queueCount", queueCount, 1, MAX_QUEUES);
    this.updateSize();
    // A topology that does not fit its fields is an error now, and not when a front end connects.
    this.config(0);
  }

  get size(): number {
    return this.#size;
  }

  /** Takes on the storage's size. Throws if that has shrunk, since the guest may have data at the end. */
  updateSize(): void {
    const bytes = checkRange("a storage of size", this.storage.size, 0, Number.MAX_SAFE_INTEGER);
    if (bytes < this.#size) throw new RangeError(`Cannot shrink the disk from ${this.#size} to ${bytes} bytes`);
    this.#size = bytes - bytes % this.blockSize;
  }

  get features(): bigint {
    const always = P.VIRTIO_BLK_F_SEG_MAX | P.VIRTIO_BLK_F_BLK_SIZE | P.VIRTIO_BLK_F_TOPOLOGY | P.VIRTIO_BLK_F_MQ
      | P.VIRTIO_BLK_F_FLUSH;
    if (this.readOnly) return always | P.VIRTIO_BLK_F_RO;
    return always | P.VIRTIO_BLK_F_CONFIG_WCE | P.VIRTIO_BLK_F_WRITE_ZEROES
      | (this.canDiscard ? P.VIRTIO_BLK_F_DISCARD : 0n);
  }

  config(writeback: number): Uint8Array {
    const { physicalBlockSize = 0, alignmentOffset = 0, minIoSize = 0, optimalIoSize = 0 } = this.storage.topology
      ?? {};
    const blocks = (bytes: number, limit = Infinity) =>
      bytes < limit * this.blockSize ? Math.floor(bytes / this.blockSize) : 0;
    const physical = Math.max(physicalBlockSize, this.blockSize);
    return P.VirtioBlkConfig.encode({
      capacity: this.#size / P.SECTOR,
      seg_max: SEGMENTS,
      blk_size: this.blockSize,
      topology: {
        physical_block_exp: Math.log2(physical / this.blockSize),
        // A real device may have figures that these two narrow fields cannot hold. It then gives no hint.
        alignment_offset: blocks(alignmentOffset, 2 ** 8),
        min_io_size: blocks(minIoSize, 2 ** 16),
        opt_io_size: blocks(optimalIoSize),
      },
      writeback,
      num_queues: this.queueCount,
      max_discard_sectors: MAX_DISCARD_BYTES / P.SECTOR,
      max_discard_seg: MAX_DISCARD_RANGES,
      discard_sector_alignment: physical / P.SECTOR,
      max_write_zeroes_sectors: MAX_ZEROES_BYTES / P.SECTOR,
      max_write_zeroes_seg: 1,
      write_zeroes_may_unmap: Number(this.canDiscard),
    });
  }

  /** Throws a `GuestError` unless the guest may read this range, or write it. */
  checkAccess(position: number, length: number, writing: boolean): void {
    if (writing && this.readOnly) throw new GuestError("the disk is read-only");
    if (position + length > this.#size) throw new GuestError(`the disk has only ${this.#size} bytes`);
    if ((position | length) & (this.blockSize - 1)) {
      throw new GuestError(`those are not whole blocks of ${this.blockSize}`);
    }
  }
}

export function isSerial(serial: string): boolean {
  return typeof serial === "string" && serial.length <= P.VIRTIO_BLK_ID_BYTES && /^[ -~]*$/.test(serial);
}
