import { IoVector } from "../../ffi/libc/io_vector.ts";
import { addressOf } from "../../ffi/libc/libc.ts";
import { checkPart } from "../memory/copy.ts";
import type { Chain } from "./chain.ts";

/** What every {@link Chain} can do beside its public methods, so that a system call can use its memory. */
export interface GatherChain extends Chain {
  /** Adds the next `length` bytes at one of the cursors to `vector`, as far as they fit. Moves no cursor. */
  gather(vector: Pick<IoVector, "push" | "overflowed">, writing: boolean, length: number): void;
  /** Moves a cursor over gathered bytes that a system call has used. */
  advance(writing: boolean, length: number): void;
}

/** The most that one call moves through a copy, for chains in more pieces than the kernel takes. */
const MAX_BOUNCE_BYTES = 16 * 2 ** 20;

const vector = new IoVector();
/** One serves all batches, since each is done with it when its call returns. */
let bounceBuffer: Uint8Array | undefined;

/**
 * Parts of many chains that are read or written as one run of bytes, so that a burst needs one system call.
 *
 * Each method moves the cursors of the chains over the bytes that it used, and the next one carries on from there. A
 * batch is meant to be cleared and used again, and then allocates nothing.
 */
export class ChainBatch {
  readonly #chains: GatherChain[] = [];
  readonly #lengths: number[] = [];
  #first = 0;
  #count = 0;
  #length = 0;

  /** How many bytes are left. */
  get length(): number {
    return this.#length;
  }

  /** Appends the next `length` bytes of a chain that is not in the batch yet. */
  add(chain: Chain, length: number): void {
    this.#chains[this.#count] = chain as GatherChain;
    this.#lengths[this.#count++] = length;
    this.#length += length;
  }

  /** Forgets all chains. */
  clear(): void {
    this.#first = this.#count = this.#length = 0;
  }

  /** As {@link Chain.sendTo}. */
  sendTo(fd: number, position?: number): number | undefined {
    const bounce = this.#gather(false);
    if (bounce) this.#peek(bounce);
    return this.#advance(false, vector.writeTo(fd, position));
  }

  /** As {@link Chain.receiveFrom}. */
  receiveFrom(fd: number, position?: number): number | undefined {
    const bounce = this.#gather(true);
    const count = vector.readFrom(fd, position);
    return bounce && count ? this.write(bounce.subarray(0, count)) : this.#advance(true, count);
  }

  /** Reads from the chains until they or `target` end, and returns the count of bytes. */
  readInto(target: Uint8Array): number {
    return this.#copy(false, target);
  }

  /** Writes to the chains until they or `source` end, and returns the count of bytes. */
  write(source: Uint8Array): number {
    return this.#copy(true, source);
  }

  /** Reads from these chains and writes to those of `target` until either ends, and returns the count of bytes. */
  copyTo(target: ChainBatch): number {
    const count = Math.min(this.#length, target.#length);
    for (let left = count; left > 0;) {
      const span = Math.min(this.#lengths[this.#first], target.#lengths[target.#first]);
      this.#chains[this.#first].copyTo(target.#chains[target.#first], span);
      this.#use(span);
      target.#use(span);
      left -= span;
    }
    return count;
  }

  /**
   * Points the vector at the chains. If they are in too many pieces, it points at a bounce buffer, which is returned.
   * Making two system calls instead would cut a datagram in two.
   */
  #gather(writing: boolean): Uint8Array | undefined {
    vector.clear();
    for (let i = this.#first; i < this.#count; i++) this.#chains[i].gather(vector, writing, this.#lengths[i]);
    if (!vector.overflowed) return undefined;
    const bounce = (bounceBuffer ??= new Uint8Array(MAX_BOUNCE_BYTES)).subarray(0, this.#length);
    vector.clear();
    vector.push(Number(addressOf(bounce)), bounce.length);
    return bounce;
  }

  #peek(target: Uint8Array): void {
    for (let i = this.#first, at = 0; at < target.length; i++) {
      const span = Math.min(this.#lengths[i], target.length - at);
      this.#chains[i].readInto(target, at, at += span);
      this.#chains[i].readOffset -= span;
    }
  }

  #advance(writing: boolean, count: number | undefined): number | undefined {
    for (let left = count ?? 0; left > 0;) {
      const span = Math.min(left, this.#lengths[this.#first]);
      this.#chains[this.#first].advance(writing, span);
      this.#use(span);
      left -= span;
    }
    return count;
  }

  #copy(writing: boolean, bytes: Uint8Array): number {
    checkPart(bytes, 0, 0);
    const count = Math.min(bytes.byteLength, this.#length);
    for (let at = 0; at < count;) {
      const span = Math.min(count - at, this.#lengths[this.#first]);
      if (writing) this.#chains[this.#first].write(bytes, at, at + span);
      else this.#chains[this.#first].readInto(bytes, at, at + span);
      this.#use(span);
      at += span;
    }
    return count;
  }

  #use(span: number): void {
    this.#length -= span;
    if ((this.#lengths[this.#first] -= span) === 0) this.#first++;
  }
}
