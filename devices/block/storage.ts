/** What a guest may want to know to lay out its data. All sizes are in bytes. */
export interface Topology {
  /** The default for the disk's block size. @default 512 */
  readonly logicalBlockSize?: number;
  /** The least that can be written without reading it first. It is a power of two. */
  readonly physicalBlockSize?: number;
  /** Where the first whole physical block starts. */
  readonly alignmentOffset?: number;
  /** The smallest request that performs well. */
  readonly minIoSize?: number;
  /** The best size for long transfers, such as a RAID's stripe. */
  readonly optimalIoSize?: number;
}

/**
 * Where a disk's bytes are. Each method may be `async`, and many calls may be under way at once. If one throws, the
 * guest's request fails with an I/O error. Every range lies inside the disk and is made of whole blocks.
 */
export interface BlockStorage {
  /** In bytes. After it has grown, call {@link BlockServer.updateSize}. */
  readonly size: number;
  /** The guest gets a read-only disk. */
  readonly readOnly?: boolean;
  /** Hints for the guest. */
  readonly topology?: Topology;
  /** Fills `into`, which has at most 1 MiB. A longer request is made of several calls. */
  read(position: number, into: Uint8Array): void | Promise<void>;
  /** Stores `data`, which has at most 1 MiB and may be kept. */
  write(position: number, data: Uint8Array): void | Promise<void>;
  /** Makes durable every write that has ended. Calls do not overlap, and after one has failed no more come. */
  flush?(): void | Promise<void>;
  /** The guest no longer needs these bytes. Without this method it is not offered discard. */
  discard?(position: number, length: number): void | Promise<void>;
  /** Makes a range read as zeros, and may free its space if `mayUnmap`. Without this method, `write` gets the zeros. */
  writeZeroes?(position: number, length: number, mayUnmap: boolean): void | Promise<void>;
  /** Brings `size` up to date. {@link BlockServer.updateSize} calls it. */
  refresh?(): void | Promise<void>;
  /**
   * Comes before the first request, and again after `deactivate`. If it throws, as when another host still has the
   * storage, requests wait and it is called again.
   */
  activate?(): void | Promise<void>;
  /** The guest is migrating away, and all is flushed. Another host may use the storage now. */
  deactivate?(): void | Promise<void>;
}

/** The most bytes in one call of a storage's `read` or `write`. */
export const MAX_CHUNK_BYTES = 2 ** 20;

/**
 * Calls `use` for each part of a range in turn, with a new array of zeros of that part's length.
 *
 * @param frees Nobody keeps the arrays, so each is freed at once. Beside a large guest, V8 would collect them late.
 */
export async function forEachChunk(
  position: number,
  length: number,
  frees: boolean,
  use: (position: number, bytes: Uint8Array) => void | Promise<void>,
): Promise<void> {
  for (let done = 0; done < length; done += MAX_CHUNK_BYTES) {
    const bytes = new Uint8Array(Math.min(MAX_CHUNK_BYTES, length - done));
    try {
      await use(position + done, bytes);
    } finally {
      if (frees) bytes.buffer.transfer(0);
    }
  }
}
