/** Maps the memory of another Xen domain, through Linux's privcmd and gntdev drivers. */
import { check, SystemError } from "../libc/errno.ts";
import { statPath } from "../libc/file.ts";
import { addressOf, libc } from "../libc/libc.ts";
import { Mapping } from "../libc/mapping.ts";

/** The size of a frame and of a grant, whatever the size of the host's pages. */
export const XEN_PAGE_SIZE = 4096;

const IOCTL_PRIVCMD_MMAPBATCH_V2 = 0x205004;
const IOCTL_GNTDEV_MAP_GRANT_REF = 0x184700;
const IOCTL_GNTDEV_UNMAP_GRANT_REF = 0x104701;

/** Throws unless a front end on this host could send us an fd of either driver. We never open them ourselves. */
export function checkXenHost(): void {
  const paths = ["privcmd", "gntdev"].flatMap((name) => [`/dev/xen/${name}`, `/sys/class/misc/xen!${name}`]);
  if (paths.some((path) => statPath(path))) return;
  const remedy = statPath("/sys/hypervisor/properties/capabilities")
    ? "Load their drivers with `modprobe -a xen-privcmd xen-gntdev`"
    : "This host does not run on Xen";
  throw new Deno.errors.NotSupported(
    `Cannot map Xen's memory: there is neither /dev/xen/privcmd nor /dev/xen/gntdev. ${remedy}`,
  );
}

/** How many of Xen's pages a range touches. */
export function xenPageCount(address: number, size: number): number {
  return Math.ceil((address % XEN_PAGE_SIZE + size) / XEN_PAGE_SIZE);
}

/** Maps `size` bytes at a guest-physical address of a domain. Throws unless every page of them is there. */
export function mapForeign(privcmd: number, domid: number, address: number, size: number): Mapping {
  const [first, count] = [Math.floor(address / XEN_PAGE_SIZE), xenPageCount(address, size)];
  using stack = new DisposableStack();
  const mapping = stack.use(new Mapping(privcmd, address % XEN_PAGE_SIZE, size, { pageSize: XEN_PAGE_SIZE }));
  const frames = new BigUint64Array(count);
  for (let i = 0; i < count; i++) frames[i] = BigInt(first + i);
  const errors = new Int32Array(count);
  const pointers = [frames, errors].map(({ buffer }) => addressOf(new Uint8Array(buffer)));
  // struct privcmd_mmapbatch_v2: num and dom, addr, arr, err.
  const request = BigUint64Array.of(BigInt(count) | BigInt(domid) << 32n, mapping.pages.start, ...pointers);
  const action = `map the frames of domain ${domid} through privcmd`;
  check(libc().ioctl(privcmd, IOCTL_PRIVCMD_MMAPBATCH_V2, request), action);
  // The call succeeds even if some frames fail, and touching one of those would raise SIGBUS.
  const failed = errors.findIndex((error) => error !== 0);
  if (failed >= 0) {
    throw new SystemError(`map frame 0x${frames[failed].toString(16)} of domain ${domid}`, -errors[failed]);
  }
  stack.move();
  return mapping;
}

/**
 * Maps `size` bytes that a domain has granted to this one. Their first reference is `address / XEN_PAGE_SIZE`, and the
 * others follow it. Throws unless every page is granted, and for writing if `writable` is set.
 */
export function mapGrants(gntdev: number, domid: number, address: number, size: number, writable: boolean): Mapping {
  const [first, count] = [Math.floor(address / XEN_PAGE_SIZE), xenPageCount(address, size)];
  const references = count === 1 ? `grant ${first}` : `grants ${first} to ${first + count - 1}`;
  const action = `map ${references} of domain ${domid} for ${writable ? "writing" : "reading"}`;
  // struct ioctl_gntdev_map_grant_ref: count, pad, a 64-bit index, and then a domid and a ref for each page.
  const request = new Uint32Array(4 + 2 * count);
  request[0] = count;
  for (let i = 0; i < count; i++) request.set([domid, first + i], 4 + 2 * i);
  check(libc().ioctl(gntdev, IOCTL_GNTDEV_MAP_GRANT_REF, request), `${action} through gntdev`);
  const index = request[2] + request[3] * 2 ** 32;
  try {
    // mmap() asks Xen for all the pages, and fails if one of them is refused.
    return new Mapping(gntdev, index + address % XEN_PAGE_SIZE, size, { pageSize: XEN_PAGE_SIZE, writable });
  } catch (error) {
    throw error instanceof SystemError ? new SystemError(action, error.errno) : error;
  } finally {
    // The mapping keeps the grants until munmap(). The index belongs to the open file, which the front end shares, so
    // one that was still there when this process died could keep them for good.
    // struct ioctl_gntdev_unmap_grant_ref: index, count and pad.
    libc().ioctl(gntdev, IOCTL_GNTDEV_UNMAP_GRANT_REF, BigUint64Array.of(BigInt(index), BigInt(count)));
  }
}

/** gntdev puts one grant in each of the host's pages, so with larger pages a buffer would have holes. */
export function checkGrantPageSize(): void {
  const size = libc().getpagesize();
  if (size === XEN_PAGE_SIZE) return;
  throw new Deno.errors.NotSupported(
    `Cannot map grants: gntdev needs pages of 4 KiB, and this host's have ${size} bytes`,
  );
}
