import type { Fd } from "../../ffi/libc/fd.ts";
import { Mapping, memfd } from "../../ffi/libc/mapping.ts";
import type { XenMapping } from "../protocol/xen.ts";

/** A piece of guest memory, as the front end describes it to a back end. */
export interface MemoryRegion {
  /** Where the guest sees it. */
  readonly guestAddress: number;
  /** Where the front end has it mapped. */
  readonly userAddress: number;
  /** Its size in bytes. */
  readonly size: number;
  /** The file behind it. It stays the caller's. */
  readonly fd: number;
  /** Where it starts in that file. */
  readonly offset: number;
  /**
   * Present if it is a Xen domain's memory, which takes the protocol feature XEN_MMAP. `offset` is then 0. Give the
   * address of a grant without the bit 63 that Linux sets.
   */
  readonly xen?: XenMapping;
}

/** Zeroed memory that can be shared with a back end, as guest RAM or as a dirty log. */
export class SharedMemory implements MemoryRegion, Disposable {
  /** Where the guest sees it. */
  readonly guestAddress: number;
  /** Where it is in this process. */
  readonly userAddress: number;
  /** Its size in bytes. Only pages that are touched cost anything. */
  readonly size: number;
  /** Always 0. */
  readonly offset: number = 0;
  /** Its contents. Once it is disposed of, this and every view of it are empty. */
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly #file: Fd;
  readonly #mapping: Mapping;

  /** Creates `size` bytes for the guest to see at `guestAddress`. */
  constructor(size: number, guestAddress = 0) {
    using stack = new DisposableStack();
    this.#file = stack.use(memfd("vhostkit-memory", size));
    this.#mapping = new Mapping(this.#file.raw, 0, size);
    stack.move();
    this.guestAddress = guestAddress;
    this.userAddress = this.#mapping.address;
    this.size = size;
    this.bytes = new Uint8Array(this.#mapping.buffer);
  }

  /** The file behind it. */
  get fd(): number {
    return this.#file.raw;
  }

  /** Unmaps it here. A back end keeps its own mapping. */
  [Symbol.dispose](): void {
    this.#mapping[Symbol.dispose]();
    this.#file.close();
  }
}
