import type { Fd } from "../../ffi/libc/fd.ts";
import type { Mapping } from "../../ffi/libc/mapping.ts";

const VHOST_LOG_PAGE = 0x1000;

/** The bitmap that tells a migrating front end which pages of guest memory the back end has written. */
export class DirtyLog implements Disposable {
  /** Whether VHOST_F_LOG_ALL is set. A front end may set it before it has sent a bitmap. */
  active = false;
  #mapping: Mapping | undefined;
  #file: Fd | undefined;
  #offset = 0;
  #bits: Uint8Array = new Uint8Array();

  /** The bitmap's file, for a ring engine to map. It is kept only if the device has an engine. */
  get shared(): { fd: number; offset: number; size: number } | undefined {
    return this.#file && { fd: this.#file.raw, offset: this.#offset, size: this.#bits.length };
  }

  /** Takes over `mapping` and, if given, the `file` in which the bitmap starts at `offset`. */
  replace(mapping: Mapping | undefined, file?: Fd, offset = 0): void {
    this.#file?.close();
    this.#file = file;
    this.#offset = offset;
    this.#mapping?.[Symbol.dispose]();
    this.#mapping = mapping;
    this.#bits = mapping ? new Uint8Array(mapping.buffer) : new Uint8Array();
  }

  /** Call this after the write: the front end clears a bit before it copies the page. */
  mark(guestAddress: number, length: number): void {
    if (length === 0) return;
    const end = Math.min(Math.ceil((guestAddress + length) / VHOST_LOG_PAGE), this.#bits.length * 8);
    for (let page = Math.floor(guestAddress / VHOST_LOG_PAGE); page < end; page++) {
      Atomics.or(this.#bits, Math.floor(page / 8), 1 << (page % 8));
    }
  }

  [Symbol.dispose](): void {
    this.replace(undefined);
  }
}
