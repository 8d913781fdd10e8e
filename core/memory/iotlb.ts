import { GuestError, hex, ProtocolError } from "../errors.ts";
import type { IotlbMessage } from "../protocol/payloads.ts";
import { type AddressSpace, IotlbMiss, VHOST_ACCESS_RW, type Window, WindowMap } from "./address_space.ts";
import type { GuestMemory } from "./guest_memory.ts";
import { ADDRESS_LIMIT, toRange } from "./region.ts";

/** A full cache is cleared. The limit is several times the number of pieces in the longest chain. */
export const MAX_IOTLB_ENTRIES = 16384;

/** The translations that the front end has supplied for a guest's IOMMU. */
export class Iotlb implements AddressSpace {
  readonly #memory: GuestMemory;
  readonly #windows = new WindowMap();
  /**
   * Goes up whenever translations are dropped. If a miss is still unresolved after the front end's answer, this shows
   * whether the translation came and was dropped again, or never came.
   */
  generation = 0;

  constructor(memory: GuestMemory) {
    this.#memory = memory;
  }

  find(iova: number, access: number): Window | undefined {
    const window = this.#windows.find(iova);
    return window !== undefined && (window.access & access) === access ? window : undefined;
  }

  resolve(iova: number, access: number): Window {
    const window = this.find(iova, access);
    if (window !== undefined) return window;
    if (iova >= ADDRESS_LIMIT) throw new GuestError(`I/O virtual address ${hex(iova)} is past 2^53`);
    throw new IotlbMiss(iova, access);
  }

  update(message: IotlbMessage): void {
    const [iova, size] = toRange(message.iova, message.size, "I/O virtual address");
    const [userAddress] = toRange(message.userAddress, message.size, "user address");
    const { access } = message;
    if (access > VHOST_ACCESS_RW) throw new ProtocolError(`${access} is not a set of permissions`);
    if (this.#windows.size >= MAX_IOTLB_ENTRIES) this.clear();
    // A large page may cover several regions, and the holes between them.
    for (const region of this.#memory.regions) {
      const start = Math.max(userAddress, region.userAddress) - userAddress + iova;
      const end = Math.min(userAddress + size, region.userAddress + region.size) - userAddress + iova;
      const delta = userAddress - region.userAddress - iova;
      if (start < end) this.#windows.insert({ start, end, region, delta, access });
    }
  }

  /** The range may be as large as 2^64. Rounding matters only past 2^53, where there are no entries. */
  invalidate({ iova, size }: IotlbMessage): void {
    this.#windows.remove(Number(iova), Number(iova + size));
    this.generation++;
  }

  clear(): void {
    this.#windows.clear();
    this.generation++;
  }
}
