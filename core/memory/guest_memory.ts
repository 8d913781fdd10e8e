import { GuestError, hex, ProtocolError } from "../errors.ts";
import type { RegionDescription } from "../protocol/payloads.ts";
import { type AddressSpace, type Unmapped, VHOST_ACCESS_RW, type Window, WindowMap } from "./address_space.ts";
import { GrantUsage } from "./lease.ts";
import { Region } from "./region.ts";
import { OnDemandRegion } from "./xen_region.ts";

export type AnyRegion = Region | OnDemandRegion;

/** QEMU refuses a restarted back end that has fewer slots than before, so this may never shrink. */
export const MAX_REGIONS = 509;
/** Keeps one front end from using up the address space of the process. */
const MAX_MEMORY_BYTES = 2 ** 43;

/** Throws if one connection may not have all of `regions` mapped. */
export function checkMemoryLimits(regions: readonly { size: number }[]): void {
  if (regions.length > MAX_REGIONS) throw new ProtocolError(`there would be over ${MAX_REGIONS} memory regions`);
  if (regions.reduce((sum, { size }) => sum + size, 0) > MAX_MEMORY_BYTES) {
    throw new ProtocolError(`there would be over ${MAX_MEMORY_BYTES / 2 ** 40} TiB of memory`);
  }
}

/** The regions of one guest. As an address space it translates guest-physical addresses. */
export class GuestMemory implements AddressSpace, Disposable {
  /** Whether XEN_MMAP is in force, so that addresses may be grant references. A ring looks at this when it starts. */
  xen = false;
  readonly grantUsage = new GrantUsage();
  #all: readonly AnyRegion[] = [];
  #regions: readonly Region[] = [];
  #onDemand: readonly OnDemandRegion[] = [];
  readonly #windows = new WindowMap();

  /**
   * Translates the front end's user addresses. Regions may overlap in this space, because a guest can see the same RAM
   * at two addresses.
   */
  readonly userSpace: AddressSpace = {
    find: (address) => this.findUser(address),
    resolve: (address) => {
      const window = this.findUser(address);
      if (!window) throw new GuestError(`the front end's address ${hex(address)} is not in shared memory`);
      return window;
    },
    findUnmapped: (address) => this.#findUnmapped("userAddress", address),
  };

  /** The regions that are mapped. */
  get regions(): readonly Region[] {
    return this.#regions;
  }

  /** Those, and the ones that are mapped only on demand. */
  get allRegions(): readonly AnyRegion[] {
    return this.#all;
  }

  findUnmapped(guestAddress: number): Unmapped | undefined {
    return this.#findUnmapped("guestAddress", guestAddress);
  }

  #findUnmapped(start: "guestAddress" | "userAddress", address: number): Unmapped | undefined {
    const region = this.#onDemand.find((region) => address >= region[start] && address < region[start] + region.size);
    return region && { region, offset: address - region[start] };
  }

  find(guestAddress: number): Window | undefined {
    return this.#windows.find(guestAddress);
  }

  /** The window for a user address. If several regions contain it, this picks the one that ends last. */
  findUser(userAddress: number): Window | undefined {
    let best: Window | undefined;
    for (const region of this.#regions) {
      const end = region.userAddress + region.size;
      if (userAddress >= region.userAddress && end > (best?.end ?? userAddress)) {
        best = windowOn(region, region.userAddress);
      }
    }
    return best;
  }

  resolve(guestAddress: number): Window {
    const window = this.#windows.find(guestAddress);
    if (window === undefined) throw new GuestError(`address ${hex(guestAddress)} is not in shared memory`);
    return window;
  }

  /** Takes over `regions` and unmaps all others. If it throws, the caller still owns `regions`. */
  replace(regions: readonly AnyRegion[]): void {
    checkMemoryLimits(regions);
    const sorted = regions.toSorted((a, b) => a.guestAddress - b.guestAddress);
    sorted.forEach((region, i) => {
      if (i > 0 && sorted[i - 1].guestAddress + sorted[i - 1].size > region.guestAddress) {
        throw new ProtocolError(`two memory regions overlap at guest address ${hex(region.guestAddress)}`);
      }
    });
    for (const region of new Set(this.#all).difference(new Set(sorted))) region[Symbol.dispose]();
    this.#all = sorted;
    this.#regions = sorted.filter((region) => region instanceof Region);
    this.#onDemand = sorted.filter((region) => region instanceof OnDemandRegion);
    this.#windows.clear();
    for (const region of this.#regions) this.#windows.insert(windowOn(region, region.guestAddress));
  }

  /** Takes over `regions` and unmaps the old ones that they overlap. If it throws, the caller still owns `regions`. */
  add(regions: readonly AnyRegion[]): void {
    const isUntouched = (old: AnyRegion) =>
      regions.every(({ guestAddress, size }) =>
        old.guestAddress >= guestAddress + size || guestAddress >= old.guestAddress + old.size
      );
    this.replace([...this.#all.filter(isUntouched), ...regions]);
  }

  /** The region that a message describes. As the specification says, the file offset is not compared. */
  matching({ guestAddress, userAddress, size }: RegionDescription): AnyRegion | undefined {
    return this.#all.find((region) =>
      BigInt(region.guestAddress) === guestAddress && BigInt(region.userAddress) === userAddress
      && BigInt(region.size) === size
    );
  }

  remove(description: RegionDescription): void {
    const removed = this.matching(description);
    if (!removed) {
      const { size, guestAddress } = description;
      throw new ProtocolError(`no region of size ${hex(size)} is at guest address ${hex(guestAddress)}`);
    }
    this.replace(this.#all.filter((region) => region !== removed));
  }

  [Symbol.dispose](): void {
    this.replace([]);
  }
}

function windowOn(region: Region, start: number): Window {
  return { start, end: start + region.size, region, delta: 0 - start, access: VHOST_ACCESS_RW };
}
