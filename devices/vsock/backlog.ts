import type { ChainBatch } from "../../mod.ts";
import { acquireBuffer, EMPTY, releaseBuffer } from "./buffers.ts";
import type { Account } from "./limits.ts";

/** The memory that is charged for each boundary, so that many tiny messages cannot use more than the quota says. */
const BOUNDARY_COST = 16;

/** A boundary is stored as one number: the position of a message's end, and below it the message's two flags. */
const pack = (position: number, flags: number) => position * 4 + flags;
const positionOf = (boundary: number) => Math.floor(boundary / 4);
const flagsOf = (boundary: number) => boundary % 4;

/** Data that its receiver could not take yet, with its message boundaries. It holds no memory while it is empty. */
export class Backlog {
  #account: Account;
  #bytes = EMPTY;
  #start = 0;
  #end = 0;
  /** How many bytes have been consumed since the backlog was last empty. Positions count from that moment too. */
  #consumed = 0;
  /** Those before `#firstBoundary` have been consumed. */
  #boundaries: number[] = [];
  #firstBoundary = 0;

  constructor(account: Account) {
    this.#account = account;
  }

  get length(): number {
    return this.#end - this.#start;
  }

  /** Charges the backlog's memory to another account from now on. */
  chargeTo(account: Account): void {
    if (account === this.#account) return;
    const cost = this.#bytes.length + (this.#boundaries.length - this.#firstBoundary) * BOUNDARY_COST;
    this.#account.charge(-cost);
    (this.#account = account).charge(cost);
  }

  /** The flags at the end of {@link front}, or 0 if no message ends there. */
  get frontBoundary(): number {
    return this.#firstBoundary < this.#boundaries.length ? flagsOf(this.#boundaries[this.#firstBoundary]) : 0;
  }

  /** The bytes up to the first boundary, or all of them. The view is valid only until the backlog changes. */
  front(): Uint8Array {
    return this.#bytes.subarray(this.#start, this.#start + this.#frontLength());
  }

  #frontLength(): number {
    return this.frontBoundary ? positionOf(this.#boundaries[this.#firstBoundary]) - this.#consumed : this.length;
  }

  /** Copies what is left of `data`. An empty message is dropped, since a reader could not tell it from the end. */
  append(data: ChainBatch, boundary: number): void {
    if (data.length > 0) {
      this.#makeRoom(data.length);
      this.#end += data.readInto(this.#bytes.subarray(this.#end));
    }
    const position = this.#consumed + this.length;
    if (!boundary || this.length === 0 || positionOf(this.#boundaries.at(-1)!) === position) return;
    this.#boundaries.push(pack(position, boundary));
    this.#account.charge(BOUNDARY_COST);
  }

  #makeRoom(count: number): void {
    if (this.#end + count <= this.#bytes.length) return;
    const { length } = this;
    // Moving the bytes down pays only if it frees a good part of the buffer.
    if (length + count <= this.#bytes.length * 3 / 4) {
      this.#bytes.copyWithin(0, this.#start, this.#end);
    } else {
      const bytes = acquireBuffer(Math.ceil((length + count) * 1.5));
      bytes.set(this.#bytes.subarray(this.#start, this.#end));
      this.#replace(bytes);
    }
    this.#start = 0;
    this.#end = length;
  }

  #replace(bytes: Uint8Array<ArrayBuffer>): void {
    this.#account.charge(bytes.length - this.#bytes.length);
    releaseBuffer(this.#bytes);
    this.#bytes = bytes;
  }

  /** Drops bytes from the start of {@link front}. */
  consume(count: number): void {
    if (count === this.length) return this.clear();
    if (this.frontBoundary && count === this.#frontLength()) {
      this.#account.charge(-BOUNDARY_COST);
      if (2 * ++this.#firstBoundary >= this.#boundaries.length) {
        this.#boundaries = this.#boundaries.slice(this.#firstBoundary);
        this.#firstBoundary = 0;
      }
    }
    this.#start += count;
    this.#consumed += count;
  }

  clear(): void {
    if (this.#bytes === EMPTY) return;
    this.#account.charge((this.#firstBoundary - this.#boundaries.length) * BOUNDARY_COST);
    this.#boundaries = [];
    this.#firstBoundary = this.#consumed = 0;
    this.#start = this.#end = 0;
    this.#replace(EMPTY);
  }
}
