/** The guest's side of Xen memory, through gntalloc and Xen's own libraries, with none of the product's Xen code. */
import assert from "node:assert/strict";
import { open } from "../../../ffi/libc/file.ts";
import { bufferAt, libc } from "../../../ffi/libc/libc.ts";

export const PAGE = 4096;
const O_RDWR = 2;
const IOCTL_GNTALLOC_ALLOC_GREF = 0x184705;
const IOCTL_GNTALLOC_DEALLOC_GREF = 0x104706;

export const openXen = (name: string) => open(`/dev/xen/${name}`, O_RDWR);

/** Pages that dom0 grants to itself. */
export class Grants {
  readonly domid = 0;
  readonly address: number;
  readonly bytes: Uint8Array;
  readonly #file = openXen("gntalloc");
  readonly #start: bigint;
  readonly #index: bigint;

  constructor(count: number, writable = true) {
    // struct ioctl_gntalloc_alloc_gref: domid and flags, count, a 64-bit index, and the references.
    const request = new Uint32Array(6 + count);
    request.set([writable ? 1 << 16 : 0, count]);
    assert.equal(libc().ioctl(this.#file.raw, IOCTL_GNTALLOC_ALLOC_GREF, request), 0);
    assert.ok(request.subarray(4, 4 + count).every((ref, i) => ref === request[4] + i), "consecutive references");
    this.address = request[4] * PAGE;
    this.#index = BigInt(request[2]);
    this.#start = libc().mmap(0n, BigInt(count * PAGE), 3, 1, this.#file.raw, this.#index);
    assert.notEqual(this.#start, -1n);
    this.bytes = new Uint8Array(bufferAt(this.#start, count * PAGE));
  }

  /**
   * Tries to revoke a grant of one page, and says whether Xen allowed it. Linux hands out the reference that was freed
   * last, and does not free one that is still mapped.
   */
  revoke(): boolean {
    libc().munmap(this.#start, BigInt(PAGE));
    assert.equal(libc().ioctl(this.#file.raw, IOCTL_GNTALLOC_DEALLOC_GREF, BigUint64Array.of(this.#index, 1n)), 0);
    this.#file.close();
    return new Grants(1).address === this.address;
  }
}

/** A paused HVM domain that has nothing but `count` frames at `address`. */
export function createDomain(address: number, count: number): { domid: number; address: number; bytes: Uint8Array } {
  const xc = Deno.dlopen("libxenctrl.so.4.17", {
    xc_interface_open: { parameters: ["pointer", "pointer", "u32"], result: "pointer" },
    xc_domain_create: { parameters: ["pointer", "buffer", "buffer"], result: "i32" },
    xc_domain_setmaxmem: { parameters: ["pointer", "u32", "u64"], result: "i32" },
    xc_set_paging_mempool_size: { parameters: ["pointer", "u32", "u64"], result: "i32" },
    xc_domain_populate_physmap_exact: { parameters: ["pointer", "u32", "u64", "u32", "u32", "buffer"], result: "i32" },
  }).symbols;
  const foreign = Deno.dlopen("libxenforeignmemory.so.1", {
    xenforeignmemory_open: { parameters: ["pointer", "u32"], result: "pointer" },
    xenforeignmemory_map: { parameters: ["pointer", "u32", "i32", "u64", "buffer", "pointer"], result: "usize" },
  }).symbols;
  const handle = xc.xc_interface_open(null, null, 0);
  // struct xen_domctl_createdomain from `flags` on: HVM and HAP, no IOMMU, one CPU, its event channels, grant frames
  // and maptrack frames, version 1 of grants, no trace, pool 0, and an emulated local APIC.
  const config = new Uint32Array(16);
  config.set([3, 0, 1, 1023, 4, 4, 1, 0, 0, 1], 5);
  const id = new Uint32Array(1);
  assert.equal(xc.xc_domain_create(handle, id, config), 0);
  const [domid] = id;
  const frames = () => BigUint64Array.from({ length: count }, (_, i) => BigInt(address / PAGE + i));
  assert.equal(xc.xc_domain_setmaxmem(handle, domid, 65536n), 0);
  assert.equal(xc.xc_set_paging_mempool_size(handle, domid, 4n << 20n), 0);
  assert.equal(xc.xc_domain_populate_physmap_exact(handle, domid, BigInt(count), 0, 0, frames()), 0);
  const memory = foreign.xenforeignmemory_open(null, 0);
  const start = foreign.xenforeignmemory_map(memory, domid, 3, BigInt(count), frames(), null);
  assert.ok(start);
  return { domid, address, bytes: new Uint8Array(bufferAt(start, count * PAGE)) };
}
