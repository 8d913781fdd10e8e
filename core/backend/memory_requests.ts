import { Fd } from "../../ffi/libc/fd.ts";
import type { Incoming } from "../channel.ts";
import type { Lifecycle } from "../device/lifecycle.ts";
import { ProtocolError } from "../errors.ts";
import { type AnyRegion, checkMemoryLimits, MAX_REGIONS } from "../memory/guest_memory.ts";
import { Iotlb } from "../memory/iotlb.ts";
import { mapShared, Region } from "../memory/region.ts";
import { openRegion } from "../memory/xen_region.ts";
import {
  type IotlbMessage,
  PLAIN_REGIONS,
  type RegionDescription,
  VHOST_IOTLB_INVALIDATE,
  VHOST_IOTLB_UPDATE,
  XEN_REGIONS,
} from "../protocol/payloads.ts";
import { XEN_GRANT_ADDRESS_BIT } from "../protocol/xen.ts";
import { type Handlers, optionalFd, Refusal, Reply } from "./handlers.ts";
import { Postcopy } from "./postcopy.ts";

/** The dirty log for 2^48 bytes of guest addresses. No more of a larger one is mapped. */
const MAX_LOG_BYTES = 2n ** 33n;

/** The requests by which a front end shares memory: regions, IOMMU translations, the dirty log and postcopy. */
export class MemoryRequests implements Disposable {
  readonly iotlb: Iotlb;
  readonly #lifecycle: Lifecycle;
  readonly #offersIommu: boolean;
  readonly #postcopy = new Postcopy();
  /** QEMU 7.2 adds and removes each region once for every pair of a NIC's queues. */
  #repeatsRegions = false;

  constructor(lifecycle: Lifecycle, offersIommu: boolean) {
    this.iotlb = new Iotlb(lifecycle.memory);
    this.#lifecycle = lifecycle;
    this.#offersIommu = offersIommu;
  }

  readonly handlers: Handlers = {
    GET_MAX_MEM_SLOTS: () => BigInt(MAX_REGIONS),
    SET_MEM_TABLE: async (_, message) => {
      const regions = this.#format.table.decode(message.payload).map(withoutGrantBit);
      const ours = await this.#lifecycle.whileLocked(() => this.#map(regions, message, true));
      return ours && new Reply(this.#format.table.encode(ours));
    },
    ADD_MEM_REG: async (_, message) => {
      const region = withoutGrantBit(this.#format.single.decode(message.payload));
      // Known addresses may come with other memory, so even a repeat is mapped.
      if (this.#lifecycle.memory.matching(region)) this.#repeatsRegions = true;
      const ours = await this.#lifecycle.whileLocked(() => this.#map([region], message, false));
      return ours && new Reply(this.#format.single.encode(ours[0]));
    },
    // Some front ends send an fd with this. It is closed with the message.
    REM_MEM_REG: async (_, message) => {
      const region = withoutGrantBit(this.#format.single.decode(message.payload));
      const { memory } = this.#lifecycle;
      if (this.#repeatsRegions && !memory.matching(region)) return;
      await this.#lifecycle.whileLocked(() => {
        memory.remove(region);
        this.#memoryChanged();
      });
    },
    IOTLB_MSG: (message) => this.#updateIotlb(message),

    SET_LOG_BASE: async (area, message) => {
      await this.#lifecycle.whileLocked(() => this.#setLog(area, message));
      // rust-vmm's front end needs all 16 bytes back, and QEMU takes any reply.
      return message.payload;
    },
    // Signalling the log is optional, and no front end waits for it.
    SET_LOG_FD() {},

    POSTCOPY_ADVISE: () => new Reply(new Uint8Array(), [this.#postcopy.advise()]),
    POSTCOPY_LISTEN: () => {
      if (this.#lifecycle.memory.allRegions.length > 0) throw new Refusal("memory is mapped already");
      this.#postcopy.listen();
    },
    POSTCOPY_END: () => this.#postcopy[Symbol.dispose](),
  };

  /** The table of requests can only guess the form of a region from a payload's length. What was negotiated decides. */
  get #format(): typeof PLAIN_REGIONS {
    return this.#lifecycle.memory.xen ? XEN_REGIONS : PLAIN_REGIONS;
  }

  /** If `message` confirms the regions of a postcopy migration, puts them into use. Otherwise returns `undefined`. */
  handlePostcopyAck(message: Incoming): Promise<void> | undefined {
    if (!this.#postcopy.isAck(message)) return undefined;
    const install = (regions: readonly Region[], replacesTable: boolean) => this.#install(regions, replacesTable);
    return this.#lifecycle.whileLocked(() => this.#postcopy.commit(install));
  }

  /** In postcopy, returns the regions with our own addresses, for the front end to confirm. */
  #map(
    wanted: readonly RegionDescription[],
    message: Incoming,
    replacesTable: boolean,
  ): RegionDescription[] | undefined {
    message.expectFds(wanted.length);
    checkMemoryLimits(wanted.map(({ size }) => ({ size: Number(size) })));
    using stack = new DisposableStack();
    const regions = wanted.map((description, i) => stack.use(openRegion(description, message.fds[i].raw)));
    for (const region of this.#lifecycle.hasEngines ? regions : []) {
      const file = message.fds.shift()!;
      if (region instanceof Region) region.file = file;
      else file.close();
    }
    if (!this.#postcopy.listening) {
      this.#install(regions, replacesTable);
      stack.move();
      return undefined;
    }
    // PAGEFAULT and XEN_MMAP are never offered together, so every region is mapped.
    const mapped = regions as Region[];
    this.#postcopy.stage(mapped, replacesTable);
    stack.move();
    return wanted.map((description, i) => ({ ...description, userAddress: BigInt(mapped[i].mapping.address) }));
  }

  /** Takes over `regions`, unless it throws. */
  #install(regions: readonly AnyRegion[], replacesTable: boolean): void {
    if (replacesTable) this.#lifecycle.memory.replace(regions);
    else this.#lifecycle.memory.add(regions);
    this.#memoryChanged();
  }

  #memoryChanged(): void {
    this.iotlb.clear();
    this.#lifecycle.memoryChanged();
  }

  #updateIotlb(message: IotlbMessage): void {
    if (!this.#offersIommu) throw new Refusal("ACCESS_PLATFORM is not on offer");
    const invalidates = message.type === VHOST_IOTLB_INVALIDATE;
    if (invalidates) this.iotlb.invalidate(message);
    else if (message.type === VHOST_IOTLB_UPDATE) this.iotlb.update(message);
    else throw new ProtocolError(`type ${message.type} is neither an update nor an invalidation`);
    for (const virtqueue of this.#lifecycle.virtqueues) virtqueue.translationsChanged(invalidates);
  }

  #setLog({ size, offset }: { size: bigint; offset: bigint }, message: Incoming): void {
    const { log, hasEngines } = this.#lifecycle;
    using fd = optionalFd(message, size > 0n || message.fds.length > 0);
    if (size === 0n) return log.replace(undefined);
    const mapping = mapShared(fd!.raw, { offset, size: size < MAX_LOG_BYTES ? size : MAX_LOG_BYTES });
    log.replace(mapping, hasEngines ? new Fd(fd!.release()) : undefined, Number(offset));
  }

  /** Lets go of all that the front end has shared. The queues must be stopped. */
  forget(): void {
    this.#postcopy[Symbol.dispose]();
    this.#repeatsRegions = false;
    this.#lifecycle.log.replace(undefined);
    if (this.#lifecycle.memory.allRegions.length > 0) this.#install([], true);
  }

  [Symbol.dispose](): void {
    this.#postcopy[Symbol.dispose]();
  }
}

/** With XEN_MMAP, a region is known by its address without bit 63, as are the buffers in it. */
function withoutGrantBit(region: RegionDescription): RegionDescription {
  if (region.xenFlags === undefined) return region;
  return { ...region, guestAddress: region.guestAddress & ~XEN_GRANT_ADDRESS_BIT };
}
