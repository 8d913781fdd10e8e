/** Regions that are a Xen domain's frames or grants, instead of a part of a file. */
import { checkGrantPageSize, mapForeign, mapGrants, XEN_PAGE_SIZE } from "../../ffi/kernel/xen.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { statFd } from "../../ffi/libc/file.ts";
import { hex, ProtocolError } from "../errors.ts";
import type { RegionDescription } from "../protocol/payloads.ts";
import { type XenMapping, xenMappingOf } from "../protocol/xen.ts";
import { Region, toRange } from "./region.ts";

/** The largest foreign region. Mapping it takes a list of its frames, with 12 bytes for each. */
const MAX_XEN_REGION_BYTES = 256 * 2 ** 30;
/** The largest region of grants that is mapped as a whole. By default, gntdev maps no more at once. */
const MAX_GRANT_REGION_BYTES = 256 * 2 ** 20;
/** A grant reference has 32 bits. */
const GRANT_ADDRESS_LIMIT = 2 ** 32 * XEN_PAGE_SIZE;

/** Makes the kind of region that `description` asks for. `fd` stays the caller's. */
export function openRegion(description: RegionDescription, fd: number): Region | OnDemandRegion {
  const xen = xenMappingOf(description);
  if (!xen) {
    // mmap() accepts privcmd as if it were a file, and touching that mapping would raise SIGBUS.
    if (description.xenFlags === 0 && statFd(fd).kind !== "file") {
      throw new ProtocolError("a region has no Xen flags, but its fd is not a file");
    }
    return new Region(description, fd);
  }
  const [address, size] = toRange(description.guestAddress, description.size, "guest address");
  toRange(description.userAddress, description.size, "user address");
  if (size === 0) throw new ProtocolError("a Xen region is empty");
  if (description.offset !== 0n) throw new ProtocolError(`a Xen region has the file offset ${hex(description.offset)}`);
  if (xen.kind === "foreign") {
    if (size > MAX_XEN_REGION_BYTES) throw tooLarge(xen, `${MAX_XEN_REGION_BYTES / 2 ** 30} GiB`);
    // The list of a large region takes seconds to make, so first find out whether the fd and the domain reach its end.
    mapForeign(fd, xen.domid, address + size - 1, 1)[Symbol.dispose]();
    return new Region(description, mapForeign(fd, xen.domid, address, size), xen);
  }
  checkGrantPageSize();
  if (address + size > GRANT_ADDRESS_LIMIT) throw new ProtocolError("a region reaches past the last grant reference");
  if (xen.kind === "grant-on-demand") return new OnDemandRegion(description, fd, xen);
  if (size > MAX_GRANT_REGION_BYTES) throw tooLarge(xen, `${MAX_GRANT_REGION_BYTES / 2 ** 20} MiB`);
  return new Region(description, mapGrants(fd, xen.domid, address, size, true), xen);
}

function tooLarge({ kind }: XenMapping, limit: string): ProtocolError {
  return new ProtocolError(`a ${kind} region of over ${limit} cannot be mapped in advance`);
}

/** A range of grant references, of which the guest has granted only those that its rings and requests use. */
export class OnDemandRegion implements Disposable {
  readonly guestAddress: number;
  readonly userAddress: number;
  readonly size: number;
  readonly offset = 0;
  /** The front end's gntdev. */
  readonly file: Fd;
  readonly xen: XenMapping;

  constructor({ guestAddress, userAddress, size }: RegionDescription, fd: number, xen: XenMapping) {
    this.guestAddress = Number(guestAddress);
    this.userAddress = Number(userAddress);
    this.size = Number(size);
    this.file = Fd.duplicate(fd);
    this.xen = xen;
  }

  /** Maps a part as a region of its own, which the caller owns. Writing to one that is not `writable` would crash. */
  map(offset: number, size: number, writable: boolean): Region {
    const address = this.guestAddress + offset;
    const place = { guestAddress: BigInt(address), userAddress: BigInt(this.userAddress + offset) };
    const mapping = mapGrants(this.file.raw, this.xen.domid, address, size, writable);
    return new Region({ ...place, size: BigInt(size), offset: 0n }, mapping, this.xen);
  }

  [Symbol.dispose](): void {
    this.file.close();
  }
}
