import { hex, ProtocolError } from "../errors.ts";
import { Mutex } from "../mutex.ts";
import * as P from "../protocol/payloads.ts";
import { REQUESTS } from "../protocol/requests.ts";
import { XEN_GRANT_ADDRESS_BIT, xenFields } from "../protocol/xen.ts";
import type { Requester } from "../requester.ts";
import type { MemoryRegion } from "./shared_memory.ts";

/** SET_MEM_TABLE has room for this many regions. */
const MAX_TABLE_REGIONS = 8;

/** A copy of a region's fields, because the caller may close or change the original afterwards. */
interface Snapshot extends MemoryRegion {
  readonly original: MemoryRegion;
}

/** The regions that a front end has shared with its back end. */
export class MemoryTable {
  /** How many memory slots the back end has. Without any, each change sends the whole table. */
  slots: number | undefined;
  /** Whether XEN_MMAP was negotiated, which makes the description of every region longer. */
  xen = false;
  /** Set during postcopy, when the back end answers each region with its own address for it. */
  onMapped: ((region: MemoryRegion, backendAddress: number) => void) | undefined;
  /** With GPA_ADDRESSES, guest addresses stand in for the front end's own. */
  hidesUserAddresses = false;
  readonly #requester: Requester;
  #regions: readonly Snapshot[] = [];
  readonly #changes = new Mutex();

  constructor(requester: Requester) {
    this.#requester = requester;
  }

  set(regions: readonly MemoryRegion[]): Promise<void> {
    const wanted = regions.map(snapshot).map((region) =>
      this.hidesUserAddresses ? { ...region, userAddress: region.guestAddress } : region
    );
    return this.#changes.run(() => this.#change(wanted));
  }

  async #change(regions: readonly Snapshot[]): Promise<void> {
    const limit = this.slots ?? MAX_TABLE_REGIONS;
    if (regions.length > limit) {
      throw new RangeError(`Cannot share ${regions.length} regions: the back end's limit is ${limit}`);
    }
    if (!this.xen && regions.some(({ xen }) => xen)) {
      throw new ProtocolError("Cannot share a Xen region: XEN_MMAP was not negotiated");
    }
    const describe = this.xen ? describeForXen : describePlain;
    if (this.slots === undefined) {
      await this.#send(REQUESTS.SET_MEM_TABLE.code, P.memoryTable.encode(regions.map(describe)), regions);
      this.#regions = regions;
      return;
    }
    for (const region of without(this.#regions, regions)) {
      await this.#requester.call(REQUESTS.REM_MEM_REG, describe(region));
      this.#regions = without(this.#regions, [region]);
    }
    for (const region of without(regions, this.#regions)) {
      await this.#send(REQUESTS.ADD_MEM_REG.code, P.singleRegion.encode(describe(region)), [region]);
      this.#regions = [...this.#regions, region];
    }
  }

  #send(request: number, payload: Uint8Array, regions: readonly Snapshot[]): Promise<void> {
    const fds = regions.map(({ fd }) => fd);
    const { onMapped } = this;
    if (!onMapped) return this.#requester.send(request, payload, fds);
    return this.#requester.askAndConfirm(request, payload, fds, (reply) => {
      const mapped = request === REQUESTS.ADD_MEM_REG.code
        ? [P.singleRegion.decode(reply)]
        : P.memoryTable.decode(reply);
      if (mapped.length !== regions.length) throw new ProtocolError("the back end mapped other regions");
      regions.forEach((region, i) => onMapped(region.original, Number(mapped[i].userAddress)));
      return P.u64.encode(0n);
    });
  }

  /** Translates a guest-physical address to a user address. Throws unless all `length` bytes are in one region. */
  userAddress(address: number, length = 1): number {
    const region = this.#regions.find(({ guestAddress, size }) =>
      address >= guestAddress && address + length <= guestAddress + size
    );
    if (!region) throw new RangeError(`Cannot use guest address ${hex(address)}: it is not in shared memory`);
    return address - region.guestAddress + region.userAddress;
  }
}

function describePlain({ guestAddress, size, userAddress, offset }: MemoryRegion): P.RegionDescription {
  return {
    guestAddress: BigInt(guestAddress),
    size: BigInt(size),
    userAddress: BigInt(userAddress),
    offset: BigInt(offset),
  };
}

/** A back end finds a buffer by comparing addresses, so a grant region's address has bit 63, as Linux's buffers do. */
function describeForXen(region: MemoryRegion): P.RegionDescription {
  const plain = describePlain(region);
  const bit = region.xen && region.xen.kind !== "foreign" ? XEN_GRANT_ADDRESS_BIT : 0n;
  return { ...plain, guestAddress: plain.guestAddress | bit, ...xenFields(region.xen) };
}

function snapshot(original: MemoryRegion): Snapshot {
  const { guestAddress, userAddress, size, fd, offset, xen } = original;
  return { guestAddress, userAddress, size, fd, offset, xen: xen && { ...xen }, original };
}

function without(regions: readonly Snapshot[], others: readonly Snapshot[]): Snapshot[] {
  const keyOf = ({ guestAddress, userAddress, size, fd, offset, xen }: MemoryRegion) =>
    [guestAddress, userAddress, size, fd, offset, xen?.kind, xen?.domid].join();
  const keys = new Set(others.map(keyOf));
  return regions.filter((region) => !keys.has(keyOf(region)));
}
