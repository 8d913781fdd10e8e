/**
 * What the split and packed inflight records share (vhost-user, "Inflight I/O tracking").
 *
 * A record outlives this process, which can be killed between any two instructions. So every field that recovery trusts
 * is written whole and in order, by `Atomics`.
 */
import { GuestError } from "../errors.ts";
import { bytes, le16, le32, le64, struct, u8 } from "../struct.ts";

export const INFLIGHT_VERSION = 1;
const RECORD_ALIGNMENT = 64;

const HEADER = { features: le64, version: le16, desc_num: le16 };
export const QueueRegionSplit = struct({ ...HEADER, last_batch_head: le16, used_idx: le16 });
export const DescStateSplit = struct({ inflight: u8, padding: bytes(5), next: le16, counter: le64 });
export const QueueRegionPacked = struct({
  ...HEADER,
  ...{ free_head: le16, old_free_head: le16, used_idx: le16, old_used_idx: le16 },
  ...{ used_wrap_counter: u8, old_used_wrap_counter: u8, padding: bytes(10) },
});
export const DescStatePacked = struct({
  ...{ inflight: u8, padding: u8, next: le16, last: le16, num: le16, counter: le64 },
  ...{ id: le16, flags: le16, len: le32, addr: le64 },
});

/** Indices of 16-bit words in a record's header. */
const VERSION = QueueRegionSplit.offsets.version >> 1;
const DESC_NUM = QueueRegionSplit.offsets.desc_num >> 1;
/** The index of the counter among an entry's 64-bit words. `inflight` is its first byte. Both layouts agree on these. */
const COUNTER = DescStateSplit.offsets.counter >> 3;

/** The header is as large as an entry. */
export function entrySize(packed: boolean): number {
  return packed ? DescStatePacked.size : DescStateSplit.size;
}

/** How many bytes of the inflight region each queue takes. */
export function recordSize(queueSize: number, packed: boolean): number {
  return Math.ceil((queueSize + 1) * entrySize(packed) / RECORD_ALIGNMENT) * RECORD_ALIGNMENT;
}

/** Marks a record as never used. */
export function discardRecord(record: Uint8Array): void {
  record.fill(0, 2 * VERSION, 2 * VERSION + 2);
}

export abstract class InflightRecord {
  protected readonly bytes: Uint8Array;
  protected readonly words: Uint16Array;
  protected readonly quads: BigUint64Array;
  protected readonly size: number;
  readonly #entrySize: number;
  #counter = 0n;

  constructor(record: Uint8Array, size: number, packed: boolean) {
    if (record.length < recordSize(size, packed)) throw new GuestError("its inflight record is too small for it");
    this.bytes = record;
    this.words = new Uint16Array(record.buffer, record.byteOffset, record.length / 2);
    this.quads = new BigUint64Array(record.buffer, record.byteOffset, record.length / 8);
    this.size = size;
    this.#entrySize = entrySize(packed);
  }

  /** Marks the record as never used. */
  discard(): void {
    Atomics.store(this.words, VERSION, 0);
  }

  /** Returns whether an earlier run left a record. If not, it starts a new one, whose own fields `initialize` sets. */
  protected open(initialize: () => void): boolean {
    const version = Atomics.load(this.words, VERSION);
    if (version > INFLIGHT_VERSION) {
      throw new GuestError(`its inflight record has version ${version}, and only ${INFLIGHT_VERSION} is known`);
    }
    // Other back ends write the largest size that the ring may have. A smaller size means that the record is another ring's.
    if (version === INFLIGHT_VERSION && this.words[DESC_NUM] >= this.size) return true;
    this.discard();
    this.bytes.fill(0);
    this.words[DESC_NUM] = this.size;
    initialize();
    Atomics.store(this.words, VERSION, INFLIGHT_VERSION);
    return false;
  }

  /** Where an entry starts, in bytes. */
  protected offsetOf(entry: number): number {
    return (entry + 1) * this.#entrySize;
  }

  protected markInFlight(entry: number): void {
    this.quads[this.offsetOf(entry) / 8 + COUNTER] = this.#counter++;
    Atomics.store(this.bytes, this.offsetOf(entry), 1);
  }

  protected clearInFlight(entry: number): void {
    Atomics.store(this.bytes, this.offsetOf(entry), 0);
  }

  /** The entries in flight, the oldest first. The counter carries on after the newest. */
  protected entriesInFlight(): number[] {
    const found = [];
    for (let entry = 0; entry < this.size; entry++) {
      const at = this.offsetOf(entry);
      if (this.bytes[at]) found.push({ entry, counter: this.quads[at / 8 + COUNTER] });
    }
    found.sort((a, b) => Number(a.counter - b.counter));
    this.#counter = (found.at(-1)?.counter ?? 0n) + 1n;
    return found.map(({ entry }) => entry);
  }
}
