/** Maps the grants of an {@link OnDemandRegion} for as long as one request, ring or copy needs them. */
import { xenPageCount } from "../../ffi/kernel/xen.ts";
import { GuestError, toError } from "../errors.ts";
import {
  type AddressSpace,
  type Area,
  resolveArea,
  type Unmapped,
  VHOST_ACCESS_RO,
  type Window,
} from "./address_space.ts";
import type { Region } from "./region.ts";

/** The most mappings that one guest's leases have. Linux allows a process 65,530 by default, and V8 needs some. */
export const MAX_GRANT_MAPPINGS = 8192;
/** The most pages in those mappings. Each takes an entry of a table that Xen shares among all users of this domain. */
export const MAX_GRANT_PAGES = 65536;
/** From this part of either limit on, queues hold requests back. The rest is room for those that they do take. */
const BUSY_SHARE = 1 / 4;

/** What all the leases of one guest have mapped. */
export class GrantUsage {
  mappings = 0;
  pages = 0;

  get busy(): boolean {
    return this.mappings >= BUSY_SHARE * MAX_GRANT_MAPPINGS || this.pages >= BUSY_SHARE * MAX_GRANT_PAGES;
  }
}

/** The owner of some mapped grants. Disposal unmaps them, so that the guest can revoke them, and leaves it empty. */
export class Lease implements Disposable {
  /** How many pages it has mapped. */
  pages = 0;
  readonly #usage: GrantUsage;
  readonly #regions = new Set<Region>();

  constructor(usage: GrantUsage) {
    this.#usage = usage;
  }

  /** `space`, except that `resolve` maps what is not mapped, from the address that it is given up to `end`. */
  over(space: AddressSpace, end: number): AddressSpace {
    return {
      find: (address, access) => space.find(address, access),
      resolve: (address, access) => {
        const unmapped = !space.find(address, access) && space.findUnmapped?.(address);
        return unmapped ? this.#map(unmapped, address, end, access) : space.resolve(address, access);
      },
    };
  }

  /** As the function of this name, for a range that may not be mapped yet. */
  resolveArea(space: AddressSpace, address: number, length: number, access: number): Area {
    return resolveArea(this.over(space, address + length), address, length, access);
  }

  #map({ region, offset }: Unmapped, start: number, end: number, access: number): Window {
    const size = Math.min(end - start, region.size - offset);
    const pages = xenPageCount(region.guestAddress + offset, size);
    const usage = this.#usage;
    if (usage.mappings >= MAX_GRANT_MAPPINGS || usage.pages + pages > MAX_GRANT_PAGES) {
      const limit = usage.mappings >= MAX_GRANT_MAPPINGS ? `${MAX_GRANT_MAPPINGS} pieces` : `${MAX_GRANT_PAGES} pages`;
      throw new GuestError(`Cannot map grants: over ${limit} would be mapped at once`);
    }
    let part;
    try {
      // Linux grants a buffer that the device only reads as read-only, and Xen refuses to map that for writing.
      part = region.map(offset, size, access !== VHOST_ACCESS_RO);
    } catch (cause) {
      throw new GuestError(toError(cause).message, { cause });
    }
    this.#regions.add(part);
    this.#count(part, 1);
    return { start, end: start + size, region: part, delta: 0 - start, access };
  }

  #count({ guestAddress, size }: Region, sign: 1 | -1): void {
    const pages = sign * xenPageCount(guestAddress, size);
    this.pages += pages;
    this.#usage.pages += pages;
    this.#usage.mappings += sign;
  }

  /** Unmaps the grants that `memory` no longer has, after the front end has changed its regions. */
  dropRemoved(memory: AddressSpace): void {
    for (const part of this.#regions) {
      if (!covers(memory, part)) this.#unmap(part);
    }
  }

  #unmap(part: Region): void {
    this.#regions.delete(part);
    this.#count(part, -1);
    part[Symbol.dispose]();
  }

  [Symbol.dispose](): void {
    for (const part of this.#regions) this.#unmap(part);
  }
}

function covers(memory: AddressSpace, { guestAddress, size, xen }: Region): boolean {
  for (let at = guestAddress; at < guestAddress + size;) {
    const region = memory.findUnmapped?.(at)?.region;
    if (!region || region.xen.domid !== xen?.domid) return false;
    at = region.guestAddress + region.size;
  }
  return true;
}
