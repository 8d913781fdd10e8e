import { GuestError } from "../errors.ts";
import type { Element } from "./element.ts";
import { DescStatePacked, InflightRecord, QueueRegionPacked } from "./inflight_record.ts";
import { DESCRIPTOR_SIZE, INDEX_MASK, WRAP } from "./layout.ts";

/** Indices of 16-bit words in the header. */
const FREE_HEAD = QueueRegionPacked.offsets.free_head >> 1;
const OLD_FREE_HEAD = QueueRegionPacked.offsets.old_free_head >> 1;
/** The index of the header's 64-bit word that holds used_idx, old_used_idx and their two wrap counters. */
const POSITIONS = QueueRegionPacked.offsets.used_idx >> 3;

/** Indices of 16-bit words in an entry. */
const wordOf = (field: keyof typeof DescStatePacked.offsets) => DescStatePacked.offsets[field] >> 1;
const [NEXT, LAST, NUM, ADDR, LEN] = (["next", "last", "num", "addr", "len"] as const).map(wordOf);
/** For each word of a ring's descriptor, the word of an entry that keeps it. */
const DESCRIPTOR_WORDS = [ADDR, ADDR + 1, ADDR + 2, ADDR + 3, LEN, LEN + 1, wordOf("id"), wordOf("flags")];

export interface PackedRecovery {
  /** The first entry of each unfinished chain, the oldest first. */
  unfinished: number[];
  /** How many slots of the ring those chains took up. */
  slots: number;
  nextUsed: number;
}

/**
 * `QueueRegionPacked`: copies of the descriptors in flight, in entries drawn from a free list. The "old" fields are the
 * committed state; the others run ahead of them while one change is under way.
 */
export class PackedInflight extends InflightRecord {
  #nextUsed = 0;
  #committedUsed = 0;

  constructor(record: Uint8Array, size: number) {
    super(record, size, true);
  }

  /** Returns `undefined` if the record is new. `wasPublished` says whether the driver got the slot at a position. */
  recover(nextUsed: number, wasPublished: (position: number) => boolean): PackedRecovery | undefined {
    const existed = this.open(() => {
      for (let entry = 0; entry < this.size; entry++) this.#set(entry, NEXT, entry + 1);
      this.#storePositions(nextUsed, nextUsed);
    });
    if (!existed) return undefined;

    const stored = Atomics.load(this.quads, POSITIONS);
    const [ahead, committed] = [0n, 1n].map((which) => {
      const index = Number(stored >> 16n * which & 0xffffn);
      if (index >= this.size) throw damaged();
      return index | (stored >> 32n + 8n * which & 1n ? WRAP : 0);
    });
    if (ahead !== committed && wasPublished(committed)) {
      this.#commit(ahead);
    } else {
      Atomics.store(this.words, FREE_HEAD, this.words[OLD_FREE_HEAD]);
      this.#commit(committed);
    }
    for (let entry = this.words[FREE_HEAD], left = this.size; entry < this.size && left > 0; left--) {
      this.clearInFlight(entry);
      entry = this.#get(entry, NEXT);
    }
    const unfinished = this.entriesInFlight();
    const slots = unfinished.reduce((sum, entry) => sum + this.#get(entry, NUM), 0);
    if (slots > this.size) throw damaged();
    return { unfinished, slots, nextUsed: this.#nextUsed };
  }

  /** The descriptors of an unfinished chain, laid out as in a ring. */
  descriptorsOf(entry: number): DataView {
    const copy = new Uint16Array(Math.min(this.#get(entry, NUM), this.size) * DESCRIPTOR_WORDS.length);
    for (let at = 0; at < copy.length; entry = this.#get(entry, NEXT)) {
      if (entry >= this.size) throw damaged();
      for (const word of DESCRIPTOR_WORDS) copy[at++] = this.#get(entry, word);
    }
    return new DataView(copy.buffer);
  }

  /** Copies the descriptors of `element`, which start at `index` of `ring`. */
  taken(element: Element, ring: DataView, index: number): void {
    const head = this.words[FREE_HEAD];
    let last = head;
    let free = head;
    for (let slot = 0; slot < element.slots; slot++) {
      if (free >= this.size) throw new GuestError(`over ${this.size} descriptors are in flight`);
      const at = (index + slot) % this.size * DESCRIPTOR_SIZE;
      for (let i = 0; i < DESCRIPTOR_WORDS.length; i++) {
        this.#set(free, DESCRIPTOR_WORDS[i], ring.getUint16(at + 2 * i, true));
      }
      last = free;
      free = this.#get(free, NEXT);
    }
    this.#set(head, NUM, element.slots);
    this.#set(head, LAST, last);
    this.markInFlight(element.inflightEntry = head);
    Atomics.store(this.words, FREE_HEAD, free);
    Atomics.store(this.words, OLD_FREE_HEAD, free);
  }

  putBack(element: Element): void {
    this.#free(element.inflightEntry);
    Atomics.store(this.words, OLD_FREE_HEAD, element.inflightEntry);
    this.clearInFlight(element.inflightEntry);
  }

  /** Before the element's flags are written. */
  publishing(element: Element, nextUsed: number): void {
    this.#free(element.inflightEntry);
    this.#storePositions(nextUsed, this.#committedUsed);
  }

  /** After the element's flags are written. */
  published(element: Element): void {
    this.clearInFlight(element.inflightEntry);
    this.#commit(this.#nextUsed);
  }

  #free(head: number): void {
    this.#set(this.#get(head, LAST), NEXT, this.words[FREE_HEAD]);
    Atomics.store(this.words, FREE_HEAD, head);
  }

  #commit(nextUsed: number): void {
    Atomics.store(this.words, OLD_FREE_HEAD, this.words[FREE_HEAD]);
    this.#storePositions(nextUsed, nextUsed);
  }

  /** This is one store, so that a crash cannot leave an index with the wrong wrap counter. */
  #storePositions(ahead: number, committed: number): void {
    this.#nextUsed = ahead;
    this.#committedUsed = committed;
    const wraps = (ahead & WRAP ? 1 : 0) + (committed & WRAP ? 0x100 : 0);
    const value = (ahead & INDEX_MASK) + (committed & INDEX_MASK) * 2 ** 16 + wraps * 2 ** 32;
    Atomics.store(this.quads, POSITIONS, BigInt(value));
  }

  #get(entry: number, word: number): number {
    return this.words[this.offsetOf(entry) / 2 + word];
  }

  #set(entry: number, word: number, value: number): void {
    this.words[this.offsetOf(entry) / 2 + word] = value;
  }
}

function damaged(): GuestError {
  return new GuestError("its inflight record is damaged");
}
