import type { Span } from "../memory/address_space.ts";
import type { SharedMemory } from "./shared_memory.ts";

/** A piece of guest memory. */
export interface GuestBuffer extends Span {
  /** Its contents. */
  readonly bytes: Uint8Array<ArrayBuffer>;
}

const SMALLEST_BLOCK = 64;
const PAGE = 4096;

/** Hands out guest memory in blocks whose sizes are powers of two. */
export class Allocator {
  readonly #memory: SharedMemory;
  /** The offsets of freed blocks, by block size. */
  readonly #freeBlocks = new Map<number, number[]>();
  /** Memory from this offset on has never been allocated. */
  #top = 0;

  constructor(memory: SharedMemory) {
    this.#memory = memory;
  }

  /** The buffer is not zeroed. Throws if the guest's memory is used up. */
  allocate(length: number): GuestBuffer {
    const size = blockSize(length);
    let offset = this.#freeBlocks.get(size)?.pop();
    if (offset === undefined) {
      const alignment = Math.min(size, PAGE);
      offset = Math.ceil(this.#top / alignment) * alignment;
      if (offset + size > this.#memory.size) {
        throw new RangeError(`Cannot allocate ${length} bytes: the guest's ${this.#memory.size} bytes are used up`);
      }
      this.#top = offset + size;
    }
    const bytes = this.#memory.bytes.subarray(offset, offset + length);
    return { address: this.#memory.guestAddress + offset, length, bytes };
  }

  free({ address, length }: Span): void {
    this.#freeBlocks.getOrInsertComputed(blockSize(length), () => []).push(address - this.#memory.guestAddress);
  }
}

function blockSize(length: number): number {
  return 2 ** Math.ceil(Math.log2(Math.max(length, SMALLEST_BLOCK)));
}
