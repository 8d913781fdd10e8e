import type { VhostVdpa } from "../../../ffi/kernel/vdpa.ts";
import { statFd } from "../../../ffi/libc/file.ts";
import { hex, ProtocolError } from "../../errors.ts";
import { type MemoryRegion, SharedMemory } from "../../frontend/shared_memory.ts";
import { GuestMemory } from "../../memory/guest_memory.ts";
import { Region } from "../../memory/region.ts";

/**
 * All that a vDPA device can reach: the guest's memory at its guest-physical addresses, and the relay's rings in a gap
 * between those. Mapping pins every page and is slow, so a region stays mapped for as long as the guest has it.
 */
export class DeviceMemory {
  readonly guest = new GuestMemory();
  readonly #vdpa: VhostVdpa;
  /** The guest's regions, by their file and their place in it and in the guest. */
  #regions = new Map<string, Region>();
  #shadow: SharedMemory | undefined;
  readonly #mapped = new Set<Region | SharedMemory>();

  constructor(vdpa: VhostVdpa) {
    this.#vdpa = vdpa;
  }

  /** Makes `wanted` the guest's memory. The device loses what is gone at once, and gains the rest at {@link map}. */
  setGuest(wanted: readonly MemoryRegion[]): void {
    using added = new DisposableStack();
    const regions = new Map(wanted.map((region) => {
      const key = [statFd(region.fd).identity, region.offset, region.size, region.guestAddress].join();
      return [key, this.#regions.get(key) ?? added.use(this.#open(region))];
    }));
    for (const [key, region] of this.#regions) if (!regions.has(key)) this.#unmap(region);
    this.guest.replace([...regions.values()]);
    this.#regions = regions;
    added.move();
  }

  #open({ fd, offset, size, guestAddress }: MemoryRegion): Region {
    const { pageSize, addresses, path } = this.#vdpa;
    const what = `the ${hex(size)} bytes of memory at ${hex(guestAddress)}`;
    // The kernel would round such a region up, and so let the device reach bytes that are not the guest's.
    if ([offset, size, guestAddress].some((value) => value % pageSize !== 0)) {
      throw new ProtocolError(`${what} are not whole pages of ${pageSize} bytes`);
    }
    if (guestAddress < addresses.start || guestAddress + size > addresses.end) {
      throw new ProtocolError(`${what} are outside the addresses that ${path} can use`);
    }
    const address = BigInt(guestAddress);
    return new Region({ guestAddress: address, userAddress: address, size: BigInt(size), offset: BigInt(offset) }, fd);
  }

  /** Zeroed memory for the relay's rings, until {@link dropShadow}. Its `guestAddress` is where the device sees it. */
  createShadow(length: number): SharedMemory {
    const { pageSize, addresses, path } = this.#vdpa;
    const roundUp = (value: number) => Math.ceil(value / pageSize) * pageSize;
    const size = roundUp(length);
    // Some devices take a ring at address 0 for one that is not set up.
    let start = roundUp(Math.max(addresses.start, 1));
    for (const region of this.guest.regions) {
      if (start + size <= region.guestAddress) break;
      start = Math.max(start, region.guestAddress + region.size);
    }
    if (start + size > addresses.end) {
      throw new RangeError(`the guest's memory leaves ${path} no addresses for a relay`);
    }
    return this.#shadow = new SharedMemory(size, start);
  }

  dropShadow(): void {
    if (!this.#shadow) return;
    this.#unmap(this.#shadow);
    this.#shadow[Symbol.dispose]();
    this.#shadow = undefined;
  }

  /** Maps whatever the device does not have yet. */
  map(): void {
    const parts = [...this.guest.regions, this.#shadow].filter((part) => part !== undefined);
    const missing = parts.filter((part) => !this.#mapped.has(part));
    if (missing.length === 0) return;
    // A device may begin with access to everything, and would keep it if it failed to take the table. An empty one ends that.
    if (this.#mapped.size === 0) this.#vdpa.batch(() => {});
    this.#vdpa.batch(() => {
      for (const part of missing) {
        this.#vdpa.map(part.guestAddress, part.size, part instanceof Region ? part.mapping.address : part.userAddress);
        this.#mapped.add(part);
      }
    });
  }

  unmapAll(): void {
    for (const part of this.#mapped) this.#unmap(part);
  }

  #unmap(part: Region | SharedMemory): void {
    if (this.#mapped.has(part)) this.#vdpa.unmap(part.guestAddress, part.size);
    this.#mapped.delete(part);
  }
}
