/** The rings in memory: virtio 1.4, 2.7 Split Virtqueues and 2.8 Packed Virtqueues. Device and driver share this. */

import { le16, le32, le64, struct } from "../struct.ts";

const VirtqDesc = struct({ addr: le64, len: le32, flags: le16, next: le16 });
const PvirtqDesc = struct({ addr: le64, len: le32, id: le16, flags: le16 });
/** The start of both `virtq_avail` and `virtq_used`. The entries follow, and with EVENT_IDX one more 16-bit word. */
const VirtqHeader = struct({ flags: le16, idx: le16 });
const VirtqUsedElem = struct({ id: le32, len: le32 });
const PvirtqEventSuppress = struct({ desc: le16, flags: le16 });

export const DESCRIPTOR_SIZE = VirtqDesc.size;
export const USED_ELEMENT_SIZE = VirtqUsedElem.size;
/** Offsets in a descriptor, in bytes. The address is at 0 in both layouts. */
export const { len: DESCRIPTOR_LENGTH, flags: SPLIT_FLAGS, next: SPLIT_NEXT } = VirtqDesc.offsets;
export const { id: PACKED_ID, flags: PACKED_FLAGS } = PvirtqDesc.offsets;

export const VIRTQ_DESC_F_NEXT = 1;
export const VIRTQ_DESC_F_WRITE = 2;
export const VIRTQ_DESC_F_INDIRECT = 4;
/** The flags that say what kind of descriptor one is. */
export const KIND_FLAGS = VIRTQ_DESC_F_NEXT | VIRTQ_DESC_F_WRITE | VIRTQ_DESC_F_INDIRECT;
export const VIRTQ_DESC_F_AVAIL = 1 << 7;
export const VIRTQ_DESC_F_USED = 1 << 15;

/** Indices of the 16-bit words in a split ring's available and used parts. */
export const RING_FLAGS = VirtqHeader.offsets.flags >> 1;
export const RING_INDEX = VirtqHeader.offsets.idx >> 1;
export const RING_ENTRIES = VirtqHeader.size >> 1;
export const VIRTQ_AVAIL_F_NO_INTERRUPT = 1;
export const VIRTQ_USED_F_NO_NOTIFY = 1;

/** Indices of the 16-bit words in a packed ring's event suppression parts. */
export const EVENT_POSITION = PvirtqEventSuppress.offsets.desc >> 1;
export const EVENT_FLAGS = PvirtqEventSuppress.offsets.flags >> 1;
export const RING_EVENT_FLAGS_ENABLE = 0;
export const RING_EVENT_FLAGS_DISABLE = 1;
export const RING_EVENT_FLAGS_DESC = 2;

export const MAX_RING_SIZE = 32768;

/** One value for each of a ring's three parts. The driver writes `driver`, and the device writes `device`. */
export interface RingParts<T> {
  readonly descriptors: T;
  readonly driver: T;
  readonly device: T;
}

/** The two parts of a split ring end in `used_event` and `avail_event` only with EVENT_IDX. */
export function partSizes(size: number, packed: boolean, eventIdx = true): RingParts<number> {
  const descriptors = size * DESCRIPTOR_SIZE;
  if (packed) return { descriptors, driver: PvirtqEventSuppress.size, device: PvirtqEventSuppress.size };
  const fixed = VirtqHeader.size + (eventIdx ? le16.size : 0);
  return { descriptors, driver: fixed + le16.size * size, device: fixed + USED_ELEMENT_SIZE * size };
}

/** Why a ring cannot have this size, if it cannot. */
export function sizeFault(size: number, packed: boolean, limit: number): string | undefined {
  if (!Number.isInteger(size) || size < 1 || size > limit) return `its size ${size} is not from 1 to ${limit}`;
  if (!packed && size & (size - 1)) return `its size ${size} is not a power of two`;
}

/** Whether an index that moved by `moved` to reach `now` has passed `event`. All of them count modulo `period`. */
export function passed(event: number, now: number, moved: number, period: number): boolean {
  return (now - event - 1 + 2 * period) % period < moved;
}

/** A position in a packed ring is its index, with the wrap counter in this bit. */
export const WRAP = 0x8000;
export const INDEX_MASK = 0x7fff;

/** Moves a packed position on by `slots`, which is at most `size`. The size need not be a power of two. */
export function advance(position: number, slots: number, size: number): number {
  const index = (position & INDEX_MASK) + slots;
  return index < size ? index | (position & WRAP) : (index - size) | (~position & WRAP);
}

/** The opposite of {@link advance}. */
export function retreat(position: number, slots: number, size: number): number {
  return advance(position ^ WRAP, size - slots, size);
}

/** A packed position as one number, which counts from 0 through both values of the wrap counter to twice the size. */
export function linear(position: number, size: number): number {
  return (position & INDEX_MASK) + (position & WRAP ? 0 : size);
}

/** The two flags that say whether a packed descriptor is the driver's or the device's. */
export const OWNERSHIP_FLAGS = VIRTQ_DESC_F_AVAIL | VIRTQ_DESC_F_USED;

/** The ownership flags of a packed descriptor that is available at `position`. */
export function availableFlags(position: number): number {
  return position & WRAP ? VIRTQ_DESC_F_AVAIL : VIRTQ_DESC_F_USED;
}

/** The ownership flags of a packed descriptor that is used at `position`. */
export function usedFlags(position: number): number {
  return position & WRAP ? OWNERSHIP_FLAGS : 0;
}

/** The index of a packed descriptor's flags among the ring's 16-bit words. */
export function flagsWord(position: number): number {
  return ((position & INDEX_MASK) * DESCRIPTOR_SIZE + PACKED_FLAGS) >> 1;
}

/** Whether a packed ring's other side wants a notification, now that this side has moved by `moved` to `position`. */
export function packedNeedsNotification(events: Uint16Array, position: number, moved: number, size: number): boolean {
  const flags = Atomics.load(events, EVENT_FLAGS) & 3;
  if (flags !== RING_EVENT_FLAGS_DESC) return flags !== RING_EVENT_FLAGS_DISABLE;
  const event = linear(Atomics.load(events, EVENT_POSITION), size) % (2 * size);
  return passed(event, linear(position, size), moved, 2 * size);
}
