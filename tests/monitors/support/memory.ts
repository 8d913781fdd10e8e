import { SharedMemory } from "../../../mod.ts";

export const PAGE = 4096;
/** Enough for two boots of a NIC with 33 rings of 32,768 entries. Pages that are not touched cost nothing. */
const SIZE = 128 << 20;
/** Nothing is allocated below this address. User-mode Linux has its kernel there, and does not share it. */
export const RESERVED = 1 << 20;

/** A guest's RAM, from guest address 0. It notes the pages that the guest itself writes, as KVM does. */
export class Memory implements Disposable {
  readonly region = new SharedMemory(SIZE);
  readonly dirtyPages = new Set<number>();
  /** Where the next allocation goes. */
  top = RESERVED;

  /** Whole pages, so that a write of the guest's never hides one that the back end failed to log. */
  allocate(length: number): number {
    const address = this.top;
    this.top += Math.ceil(length / PAGE) * PAGE;
    return address;
  }

  /** The pages that have been allocated, and all below them. */
  get inUse(): Uint8Array {
    return this.region.bytes.subarray(0, this.top);
  }

  read(address: number, length: number): Uint8Array {
    return this.region.bytes.slice(address, address + length);
  }

  write(address: number, bytes: Uint8Array): void {
    this.region.bytes.set(bytes, address);
    const end = address + bytes.length;
    for (let page = Math.floor(address / PAGE); page * PAGE < end; page++) this.dirtyPages.add(page);
  }

  /** These two are fences as well, since a back end may run in another process. */
  load16(address: number): number {
    return Atomics.load(new Uint16Array(this.region.bytes.buffer, address, 1), 0);
  }

  store16(address: number, value: number): void {
    Atomics.store(new Uint16Array(this.region.bytes.buffer, address, 1), 0, value);
    this.dirtyPages.add(Math.floor(address / PAGE));
  }

  load32(address: number): number {
    return this.load16(address) + this.load16(address + 2) * 0x10000;
  }

  clone(): Memory {
    const copy = new Memory();
    copy.region.bytes.set(this.inUse);
    copy.top = this.top;
    return copy;
  }

  [Symbol.dispose](): void {
    this.region[Symbol.dispose]();
  }
}
