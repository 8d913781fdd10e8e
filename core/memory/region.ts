import type { Fd } from "../../ffi/libc/fd.ts";
import { Mapping } from "../../ffi/libc/mapping.ts";
import { hex, ProtocolError } from "../errors.ts";
import type { RegionDescription } from "../protocol/payloads.ts";
import type { XenMapping } from "../protocol/xen.ts";

/** The data path holds addresses in `number`s, which are exact below this. */
export const ADDRESS_LIMIT = 2 ** 53;

/** Converts a range from a control message to numbers. Throws if it reaches {@link ADDRESS_LIMIT}. */
export function toRange(start: bigint, size: bigint, what: string): [start: number, size: number] {
  if (start + size >= BigInt(ADDRESS_LIMIT)) {
    throw new ProtocolError(`${what} ${hex(start)} with size ${hex(size)} reaches past 2^53`);
  }
  return [Number(start), Number(size)];
}

/** Maps the part of a front end's file that a message describes. */
export function mapShared(fd: number, { offset, size }: { offset: bigint; size: bigint }): Mapping {
  return new Mapping(fd, ...toRange(offset, size, "file offset"));
}

/** A slice starts every 512 MiB and is 1 GiB long, so any buffer of up to 512 MiB fits in one slice. */
const SLICE_STEP = 2 ** 29;

/** A view of part of a region. Its offsets fit V8's small integers, which are much faster than larger numbers. */
export interface RegionSlice {
  readonly region: Region;
  /** Where it starts in the region. */
  readonly offset: number;
  readonly view: DataView;
}

/** One piece of guest memory, mapped into this process. */
export class Region implements Disposable {
  readonly guestAddress: number;
  /** Its address in the front end's process. */
  readonly userAddress: number;
  readonly size: number;
  /** Where it starts in its file. */
  readonly offset: number;
  /** The region's file, which the region owns. It is kept open only if a ring engine needs to map it. */
  file: Fd | undefined;
  /** Present if it is a Xen domain's memory. Its file is then one of Xen's drivers. */
  readonly xen: XenMapping | undefined;
  readonly mapping: Mapping;
  readonly bytes: Uint8Array;
  readonly view: DataView;
  /** Once this is false, `mapping.address` must not reach a system call. */
  mapped = true;
  readonly #slices = new Map<number, RegionSlice>();

  /** @param source The fd to map, which stays the caller's, or a mapping to take over. */
  constructor(description: RegionDescription, source: number | Mapping, xen?: XenMapping) {
    [this.guestAddress, this.size] = toRange(description.guestAddress, description.size, "guest address");
    [this.userAddress] = toRange(description.userAddress, description.size, "user address");
    this.mapping = typeof source === "number" ? mapShared(source, description) : source;
    this.xen = xen;
    this.offset = Number(description.offset);
    this.bytes = new Uint8Array(this.mapping.buffer);
    this.view = new DataView(this.mapping.buffer);
  }

  /** The slice whose first half holds `offset`. */
  sliceAt(offset: number): RegionSlice {
    const index = Math.floor(offset / SLICE_STEP) | 0;
    return this.#slices.get(index) ?? this.#addSlice(index);
  }

  #addSlice(index: number): RegionSlice {
    const offset = index * SLICE_STEP;
    const view = new DataView(this.mapping.buffer, offset, Math.min(2 * SLICE_STEP, this.size - offset));
    return this.#slices.getOrInsert(index, { region: this, offset, view });
  }

  [Symbol.dispose](): void {
    this.mapped = false;
    this.file?.close();
    this.mapping[Symbol.dispose]();
  }
}
