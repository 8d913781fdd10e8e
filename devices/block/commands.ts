/** Every type of request, carried out through the methods of the storage. */
import { type Chain, GuestError } from "../../mod.ts";
import { type Disk, MAX_DISCARD_BYTES, MAX_DISCARD_RANGES, MAX_ZEROES_BYTES } from "./disk.ts";
import { mayBypass } from "./image.ts";
import * as P from "./protocol.ts";
import { forEachChunk } from "./storage.ts";
import type { WriteCache } from "./write_cache.ts";

/** A request whose header has been read. */
export interface Command {
  readonly type: number;
  readonly chain: Chain;
  /** Where the header points, in bytes. */
  readonly position: number;
  /** The length of its data, without the header and the status. */
  readonly length: number;
}

/** Resolves with the status. If it rejects, the status is an I/O error. */
export async function execute(command: Command, disk: Disk, cache: WriteCache): Promise<number> {
  const { type, chain, position, length } = command;
  const { storage } = disk;
  const frees = mayBypass(storage);
  switch (type) {
    case P.VIRTIO_BLK_T_IN:
      disk.checkAccess(position, length, false);
      await forEachChunk(position, length, frees, async (at, bytes) => {
        await storage.read(at, bytes);
        chain.write(bytes);
      });
      return P.VIRTIO_BLK_S_OK;
    case P.VIRTIO_BLK_T_OUT:
      disk.checkAccess(position, length, true);
      await forEachChunk(position, length, frees, (at, bytes) => {
        chain.readInto(bytes);
        return storage.write(at, bytes);
      });
      return await finishWrite(disk, cache);
    case P.VIRTIO_BLK_T_FLUSH:
      cache.onFlush();
      await disk.flusher.flush();
      return P.VIRTIO_BLK_S_OK;
    case P.VIRTIO_BLK_T_GET_ID:
      chain.write(disk.serial.subarray(0, chain.writable - 1));
      return P.VIRTIO_BLK_S_OK;
    case P.VIRTIO_BLK_T_DISCARD: {
      if (!disk.canDiscard && !disk.readOnly) return P.VIRTIO_BLK_S_UNSUPP;
      const ranges = readRanges(chain, disk, MAX_DISCARD_RANGES, MAX_DISCARD_BYTES);
      if (ranges.some(({ flags }) => flags !== 0)) return P.VIRTIO_BLK_S_UNSUPP;
      for (const { position, length } of ranges) if (length > 0) await storage.discard!(position, length);
      return await finishWrite(disk, cache);
    }
    case P.VIRTIO_BLK_T_WRITE_ZEROES: {
      const [{ position, length, flags }] = readRanges(chain, disk, 1, MAX_ZEROES_BYTES);
      if (flags & ~P.VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP) return P.VIRTIO_BLK_S_UNSUPP;
      if (!storage.writeZeroes) await forEachChunk(position, length, frees, (at, zeros) => storage.write(at, zeros));
      else if (length > 0) await storage.writeZeroes(position, length, flags !== 0 && disk.canDiscard);
      return await finishWrite(disk, cache);
    }
    default:
      return P.VIRTIO_BLK_S_UNSUPP;
  }
}

export async function finishWrite(disk: Disk, cache: WriteCache): Promise<number> {
  if (cache.writeThrough) await disk.flusher.flush();
  return P.VIRTIO_BLK_S_OK;
}

/** All are checked before any is carried out. */
function readRanges(
  chain: Chain,
  disk: Disk,
  maxCount: number,
  maxBytes: number,
): { position: number; length: number; flags: number }[] {
  const count = chain.readable / P.VirtioBlkDiscardWriteZeroes.size;
  if (!Number.isInteger(count) || count < 1 || count > maxCount) {
    throw new GuestError(`${chain.readable} bytes are not a list of 1 to ${maxCount} ranges`);
  }
  return Array.from({ length: count }, () => {
    const { sector, num_sectors, flags } = chain.readStruct(P.VirtioBlkDiscardWriteZeroes);
    const [position, length] = [Number(sector) * P.SECTOR, num_sectors * P.SECTOR];
    if (length > maxBytes) throw new GuestError(`a range of ${length} bytes is over the limit of ${maxBytes}`);
    disk.checkAccess(position, length, true);
    return { position, length, flags };
  });
}

/** What a command is called in a report of its failure. */
export function describe({ type, position, length }: Command): string {
  if (type === P.VIRTIO_BLK_T_IN) return `A read of ${length} bytes at byte ${position}`;
  if (type === P.VIRTIO_BLK_T_OUT) return `A write of ${length} bytes at byte ${position}`;
  if (type === P.VIRTIO_BLK_T_FLUSH) return "A flush";
  if (type === P.VIRTIO_BLK_T_DISCARD) return "A discard";
  return type === P.VIRTIO_BLK_T_WRITE_ZEROES ? "A write of zeroes" : "A request";
}
