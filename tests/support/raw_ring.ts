/** A driver's ring, written from the virtio specification with none of the product's code. It checks nothing. */
import { type QueueSetup, SharedMemory } from "../../mod.ts";
import { cat, u16, u32, u64 } from "./bytes.ts";
import { until } from "./wait.ts";

export const NEXT = 1;
export const WRITE = 2;
export const INDIRECT = 4;
export const LAYOUTS = ["split", "packed"] as const;
export type Layout = typeof LAYOUTS[number];

/** Rings lie below this guest address, and the first region of RAM ends at `RAM_END`. */
export const DATA = 0x100000;
export const RAM_END = 0x400000;

export interface Descriptor {
  address: number | bigint;
  length: number;
  flags: number;
}

export const readable = (address: number | bigint, length: number) => ({ address, length, flags: 0 });
export const writable = (address: number | bigint, length: number) => ({ address, length, flags: WRITE });

/** Guest memory by guest address. No region is mapped at its guest address, so a mix-up of the two shows. */
export class Ram implements Disposable {
  readonly regions = [new SharedMemory(RAM_END)];

  add(guestAddress: number, size: number): SharedMemory {
    this.regions.push(new SharedMemory(size, guestAddress));
    return this.regions.at(-1)!;
  }

  /** From `address` up to the end of its region at most. */
  #slice(address: number, length: number): Uint8Array {
    const region = this.regions.find(({ guestAddress: start, size }) => address >= start && address < start + size)!;
    return region.bytes.subarray(address - region.guestAddress, address - region.guestAddress + length);
  }

  read(address: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    for (let at = 0, slice; at < length; at += slice.length) {
      bytes.set(slice = this.#slice(address + at, length - at), at);
    }
    return bytes;
  }

  write(address: number, bytes: Uint8Array): void {
    for (let at = 0, slice; at < bytes.length; at += slice.length) {
      (slice = this.#slice(address + at, bytes.length - at)).set(bytes.subarray(at, at + slice.length));
    }
  }

  word(address: number): number {
    return new Uint16Array(this.read(address, 2).buffer)[0];
  }

  [Symbol.dispose](): void {
    for (const region of this.regions) region[Symbol.dispose]();
  }
}

/** Descriptors are used in turn, and in both layouts a chain's id is the index of its first one. */
export class RawRing {
  readonly packed: boolean;
  readonly setup: QueueSetup;
  readonly #ram: Ram;
  readonly #used: { id: number; length: number }[] = [];
  readonly #chainLengths: number[] = [];
  #descriptorsAdded = 0;
  #descriptorsUsed = 0;
  #chainsAdded = 0;

  constructor(ram: Ram, layout: Layout, size = 8, index = 0) {
    const descriptors = 0x10000 * (index + 1);
    this.#ram = ram;
    this.packed = layout === "packed";
    this.setup = { size, descriptors, driver: descriptors + 0x8000, device: descriptors + 0xa000 };
    ram.write(descriptors, new Uint8Array(0x10000));
  }

  /** `link` is a split descriptor's next one, or a packed descriptor's id. */
  encode({ address, length, flags }: Descriptor, link = 0): Uint8Array {
    return cat(u64(address), u32(length), this.packed ? u16(link, flags) : u16(flags, link));
  }

  /** Writes an indirect table, and returns the descriptor that points to it. */
  table(address: number, chain: Descriptor[]): Descriptor {
    chain.forEach((descriptor, i) => {
      const flags = descriptor.flags | (!this.packed && i + 1 < chain.length ? NEXT : 0);
      this.#ram.write(address + 16 * i, this.encode({ ...descriptor, flags }, i + 1));
    });
    return { address, length: 16 * chain.length, flags: INDIRECT };
  }

  /** Makes a chain available, and returns its id. */
  add(...chain: Descriptor[]): number {
    const { size, descriptors } = this.setup;
    const id = this.#descriptorsAdded % size;
    for (let i = chain.length - 1; i >= 0; i--) {
      const count = this.#descriptorsAdded + i;
      const last = i === chain.length - 1;
      let flags = chain[i].flags | (last ? 0 : NEXT);
      if (this.packed) flags |= this.#wrapCounter(count) ? 0x0080 : 0x8000;
      // Only the last descriptor of a packed chain has to hold the id.
      const link = this.packed ? (last ? id : 0xbad) : (count + 1) % size;
      this.#ram.write(descriptors + 16 * (count % size), this.encode({ ...chain[i], flags }, link));
    }
    this.#descriptorsAdded += this.#chainLengths[id] = chain.length;
    if (!this.packed) this.offer(id);
    return id;
  }

  /** Puts a head on a split ring. */
  offer(head: number): void {
    const { size, driver } = this.setup;
    this.#ram.write(driver + 4 + 2 * (this.#chainsAdded++ % size), u16(head));
    this.#ram.write(driver + 2, u16(this.#chainsAdded));
  }

  /** Makes a split ring look as if `count` chains had come and gone. */
  skipTo(count: number): void {
    this.#chainsAdded = this.#used.length = count;
    for (const part of [this.setup.driver, this.setup.device]) this.#ram.write(part + 2, u16(count));
  }

  #wrapCounter(count: number): boolean {
    return Math.floor(count / this.setup.size) % 2 === 0;
  }

  /** All that has come back so far. */
  get used(): { id: number; length: number }[] {
    const { size, descriptors, device } = this.setup;
    const ram = this.#ram;
    const long = (address: number) => ram.word(address) + ram.word(address + 2) * 0x10000;
    while (!this.packed && ram.word(device + 2) !== (this.#used.length & 0xffff)) {
      const at = device + 4 + 8 * (this.#used.length % size);
      this.#used.push({ id: long(at), length: long(at + 4) });
    }
    while (this.packed) {
      const at = descriptors + 16 * (this.#descriptorsUsed % size);
      if ((ram.word(at + 14) & 0x8080) !== (this.#wrapCounter(this.#descriptorsUsed) ? 0x8080 : 0)) break;
      this.#used.push({ id: ram.word(at + 12), length: ram.word(at + 14) & WRITE ? long(at + 8) : 0 });
      this.#descriptorsUsed += this.#chainLengths[ram.word(at + 12)];
    }
    return this.#used;
  }

  get usedIds(): number[] {
    return this.used.map(({ id }) => id);
  }

  /** Waits until `count` chains have come back in all. */
  async untilUsed(count: number): Promise<{ id: number; length: number }[]> {
    await until(() => this.used.length >= count);
    return this.used;
  }
}
