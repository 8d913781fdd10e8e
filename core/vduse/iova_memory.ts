import { GuestError, hex, inContext } from "../errors.ts";
import { VHOST_ACCESS_WO, type Window } from "../memory/address_space.ts";
import { GuestMemory } from "../memory/guest_memory.ts";
import { ADDRESS_LIMIT, Region } from "../memory/region.ts";
import type { KernelDevice } from "./kernel_device.ts";

/**
 * The driver's memory, by I/O virtual address. The kernel adds ranges without a word, so each is mapped when an address
 * in it is first used. That takes no wait, so a queue never notices.
 */
export class IovaMemory extends GuestMemory {
  readonly #rangeAt: KernelDevice["rangeAt"];
  /** What the driver allows in each region. VDUSE has the same values for this as vhost. */
  readonly #access = new WeakMap<Region, number>();

  constructor(rangeAt: KernelDevice["rangeAt"]) {
    super();
    this.#rangeAt = rangeAt;
  }

  override find(iova: number, access = 0): Window | undefined {
    try {
      return this.resolve(iova, access);
    } catch {
      return undefined;
    }
  }

  override resolve(iova: number, access = 0): Window {
    const window = super.find(iova) ?? this.#map(iova);
    const denied = access & ~this.#access.get(window.region)!;
    if (denied === 0) return window;
    const action = denied & VHOST_ACCESS_WO ? "writing" : "reading";
    throw new GuestError(`the driver does not allow ${action} at ${hex(iova)}`);
  }

  #map(iova: number): Window {
    const range = iova < ADDRESS_LIMIT ? this.#rangeAt(iova) : undefined;
    if (!range) throw new GuestError(`the driver has mapped nothing at ${hex(iova)}`);
    using file = range.file;
    // The kernel changes its table before it says so. Until then another thread may be using an outdated region, so the
    // new one must not displace it.
    let [start, end] = [Number(range.start), Math.min(Number(range.last) + 1, ADDRESS_LIMIT - 1)];
    for (const { guestAddress, size } of this.regions) {
      if (guestAddress > iova) end = Math.min(end, guestAddress);
      else start = Math.max(start, guestAddress + size);
    }
    const [guestAddress, size] = [BigInt(start), BigInt(end - start)];
    const offset = range.offset + guestAddress - range.start;
    using stack = new DisposableStack();
    try {
      const region = stack.use(new Region({ guestAddress, userAddress: guestAddress, size, offset }, file.raw));
      this.add([region]);
      this.#access.set(region, range.perm);
    } catch (cause) {
      throw inContext(`the driver's memory at ${hex(iova)} cannot be used`, cause);
    }
    stack.move();
    return super.resolve(iova);
  }

  /** Unmaps every region that has an address from `start` to `last`. The queues must be locked. */
  invalidate(start: bigint, last: bigint): void {
    this.replace(this.regions.filter(({ guestAddress, size }) => guestAddress > last || guestAddress + size <= start));
  }
}
