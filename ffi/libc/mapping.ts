import { check, SystemError } from "./errno.ts";
import { Fd } from "./fd.ts";
import { statFd } from "./file.ts";
import { bufferAt, cString, errno, libc } from "./libc.ts";

const PROT_READ = 1;
const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_NORESERVE = 0x4000;
const MADV_DONTDUMP = 16;
const MFD_CLOEXEC = 1;
/** A multiple of every base page size on x86-64 and arm64. */
const LARGEST_BASE_PAGE = 0x10000;

/** An anonymous file of zeros that can be shared with another process. */
export function memfd(name: string, size: number): Fd {
  using stack = new DisposableStack();
  const fd = stack.use(new Fd(check(libc().memfd_create(cString(name), MFD_CLOEXEC), "create shared memory")));
  resizeFile(fd, size);
  stack.move();
  return fd;
}

/** Sets the size of a file that is used as shared memory. */
export function resizeFile(fd: Fd, size: number): void {
  check(libc().ftruncate(fd.raw, BigInt(size)), `create ${size} bytes of shared memory`);
}

export interface MappingOptions {
  /** The unit to which the range is rounded out, for a device that allows no more than that. */
  readonly pageSize?: number;
  /** Without this, a write to the buffer ends the process. @default true */
  readonly writable?: boolean;
}

/** The one owner of a shared mapping of part of a file. */
export class Mapping implements Disposable {
  /** Exactly the bytes asked for. It is detached on unmapping, so that a stale view cannot crash the process. */
  readonly buffer: ArrayBuffer;
  /** Where `buffer` starts in this process. */
  readonly address: number;
  /** The size of `buffer`, which is 0 once it is unmapped. */
  size: number;
  /** The whole pages around `buffer`. */
  readonly pages: { readonly start: bigint; readonly length: bigint };
  /** One reference for the owner, and one for each pin. The pages are unmapped when it reaches 0. */
  #refCount = 1;

  /** The mapping does not need `fd` to stay open. */
  constructor(fd: number, offset: number, size: number, { pageSize, writable = true }: MappingOptions = {}) {
    const action = `map ${size} bytes at offset ${offset}`;
    if (!(size > 0 && offset >= 0 && Number.isSafeInteger(offset + size))) {
      throw new RangeError(`Cannot ${action}: the range is empty or too large`);
    }
    const file = statFd(fd);
    // Touching a page past the end of a file raises SIGBUS. A device, such as DAX, reports no size.
    if (file.kind === "file" && offset + size > file.size) {
      throw new RangeError(`Cannot ${action}: the file has only ${file.size} bytes`);
    }
    const hasHugePages = file.blockSize % LARGEST_BASE_PAGE === 0 && file.blockSize > 0;
    const page = pageSize ?? (hasHugePages ? file.blockSize : LARGEST_BASE_PAGE);
    const offsetInPage = offset % page;
    const length = BigInt(Math.ceil((offsetInPage + size) / page) * page);
    const start = libc().mmap(
      0n,
      length,
      writable ? PROT_READ_WRITE : PROT_READ,
      MAP_SHARED | MAP_NORESERVE,
      fd,
      BigInt(offset - offsetInPage),
    );
    if (start === -1n) throw new SystemError(action, errno());
    // Keep guest memory out of core dumps. The mapping is still usable if this call fails.
    libc().madvise(start, length, MADV_DONTDUMP);
    this.pages = { start, length };
    this.address = Number(start) + offsetInPage;
    this.size = size;
    this.buffer = bufferAt(BigInt(this.address), size);
  }

  [Symbol.dispose](): void {
    if (this.buffer.detached) return;
    this.size = 0;
    this.buffer.transfer(0);
    this.unpin();
  }

  /** Keeps `address` valid until {@link unpin}, even after disposal. Use it when native code has the address. */
  pin(): void {
    if (this.size === 0) throw new Deno.errors.BadResource("Cannot pin memory: it is no longer mapped");
    this.#refCount++;
  }

  unpin(): void {
    if (--this.#refCount === 0) libc().munmap(this.pages.start, this.pages.length);
  }
}
