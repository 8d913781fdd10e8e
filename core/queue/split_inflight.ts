import type { Element } from "./element.ts";
import { DescStateSplit, InflightRecord, QueueRegionSplit } from "./inflight_record.ts";

/** Indices of 16-bit words in the header. */
const LAST_BATCH_HEAD = QueueRegionSplit.offsets.last_batch_head >> 1;
const USED_IDX = QueueRegionSplit.offsets.used_idx >> 1;
/** The index of a 16-bit word in an entry. */
const NEXT = DescStateSplit.offsets.next >> 1;

/** `QueueRegionSplit`: one entry for each descriptor, of which the heads of chains are used. */
export class SplitInflight extends InflightRecord {
  constructor(record: Uint8Array, size: number) {
    super(record, size, false);
  }

  /** Returns the unfinished heads, the oldest first, or `undefined` if the record is new. */
  recover(usedIndex: number): number[] | undefined {
    if (!this.open(() => this.words[USED_IDX] = usedIndex)) return undefined;
    // The last batch may have reached the driver while the record still lists it.
    let left = Math.min((usedIndex - this.words[USED_IDX]) & 0xffff, this.size);
    for (let head = this.words[LAST_BATCH_HEAD]; left-- > 0 && head < this.size; head = this.words[this.#next(head)]) {
      this.clearInFlight(head);
    }
    Atomics.store(this.words, USED_IDX, usedIndex);
    return this.entriesInFlight();
  }

  taken(head: number): void {
    this.markInFlight(head);
  }

  putBack(head: number): void {
    this.clearInFlight(head);
  }

  /** Before the used index moves. */
  publishing(elements: readonly Element[], count: number): void {
    for (let i = 0; i < count; i++) {
      this.words[this.#next(elements[i].id)] = this.words[LAST_BATCH_HEAD];
      this.words[LAST_BATCH_HEAD] = elements[i].id;
    }
  }

  /** After the used index has moved. */
  published(elements: readonly Element[], count: number, usedIndex: number): void {
    for (let i = 0; i < count; i++) this.clearInFlight(elements[i].id);
    Atomics.store(this.words, USED_IDX, usedIndex);
  }

  #next(head: number): number {
    return this.offsetOf(head) / 2 + NEXT;
  }
}
