/** A device's shared memory regions (virtio 1.2, 2.10 Shared Memory Regions), as both sides describe them. */
import { ProtocolError } from "../errors.ts";
import { array, bytes, le32, le64, u8 } from "../struct.ts";
import { type Codec, convert, exactNumber, payload } from "./codec.ts";

/** A region's ID has 8 bits. */
export const MAX_SHARED_REGIONS = 256;
const MAP_READ_WRITE = 1n;

/** A part of one of a device's shared memory regions. Its offset and size are multiples of the host's page size. */
export interface SharedRange {
  /** The region's ID, which is its place in the device's `sharedRegions`. */
  readonly region: number;
  /** Where it starts in the region. */
  readonly offset: number;
  /** Its size in bytes. */
  readonly size: number;
}

/** A part of a file that the guest is to see in a shared memory region. */
export interface SharedMapping extends SharedRange {
  /** The file. It is not handed over: whoever wants to keep it must map or duplicate it. */
  readonly fd: number;
  /**
   * Where the part starts in that file.
   * @default 0
   */
  readonly fdOffset?: number;
  /**
   * Whether the guest may write to it.
   * @default false
   */
  readonly writable?: boolean;
}

/** The size of each region, by ID. The count on the wire is that of the regions whose size is not 0. */
export const regionSizes: Codec<readonly number[]> = convert(
  payload({ count: le32, padding: le32, sizes: array(le64, MAX_SHARED_REGIONS) }),
  ({ count, sizes }): readonly number[] => {
    const used = [...sizes.keys()].filter((id) => sizes[id] !== 0n).slice(0, count);
    if (used.length < count) throw new ProtocolError(`it counts ${count} regions and has ${used.length}`);
    return sizes.slice(0, (used.at(-1) ?? -1) + 1).map(exactNumber);
  },
  (sizes) => ({
    count: sizes.filter((size) => size > 0).length,
    padding: 0,
    sizes: Array.from({ length: MAX_SHARED_REGIONS }, (_, id) => BigInt(sizes[id] ?? 0)),
  }),
);

export const sharedMapping: Codec<Omit<SharedMapping, "fd">> = convert(
  payload({ shmid: u8, padding: bytes(7), fd_offset: le64, shm_offset: le64, len: le64, flags: le64 }),
  ({ shmid, fd_offset, shm_offset, len, flags }): Omit<SharedMapping, "fd"> => ({
    ...{ region: shmid, offset: exactNumber(shm_offset), size: exactNumber(len) },
    ...{ fdOffset: exactNumber(fd_offset), writable: (flags & MAP_READ_WRITE) !== 0n },
  }),
  ({ region, offset, size, fdOffset = 0, writable }) => ({
    ...{ shmid: region, padding: new Uint8Array(7), fd_offset: BigInt(fdOffset), shm_offset: BigInt(offset) },
    ...{ len: BigInt(size), flags: writable ? MAP_READ_WRITE : 0n },
  }),
);
