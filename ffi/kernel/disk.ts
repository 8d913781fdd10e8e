/** What a disk's image needs of the kernel beside reads and writes: its shape, its locks, and a device's discard. */
import { check, Errno, SystemError } from "../libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_NOCTTY, O_RDONLY, O_RDWR, open } from "../libc/file.ts";
import { addressOf, cString, errno, libc, openLibrary } from "../libc/libc.ts";

export const O_DIRECT = Deno.build.arch === "x86_64" ? 0o40000 : 0o200000;
export const FALLOC_FL_KEEP_SIZE = 0x01;
export const FALLOC_FL_PUNCH_HOLE = 0x02;
export const FALLOC_FL_ZERO_RANGE = 0x10;

const BLKROGET = 0x125e;
const BLKSSZGET = 0x1268;
const BLKDISCARD = 0x1277;
const BLKIOMIN = 0x1278;
const BLKIOOPT = 0x1279;
const BLKALIGNOFF = 0x127a;
const BLKPBSZGET = 0x127b;
const [F_OFD_GETLK, F_OFD_SETLK] = [36, 37];
const [F_RDLCK, F_WRLCK, F_UNLCK] = [0, 1, 2];
const SEEK_END = 2;
const POSIX_FADV_DONTNEED = 4;
const AT_EMPTY_PATH = 0x1000;
const STATX_TYPE_AND_DIOALIGN = 0x2001;
/** The size of `struct statx`, and the offsets of its fields. */
const STATX_SIZE = 256;
const [STX_BLKSIZE, STX_MODE, STX_DIO_OFFSET_ALIGN] = [4, 28, 156];
const [S_IFMT, S_IFBLK, S_IFREG] = [0o170000, 0o060000, 0o100000];
/** No device or file system asks more of the memory for O_DIRECT. */
const MEMORY_ALIGNMENT = 4096;

const SYMBOLS = {
  fcntl: { parameters: ["i32", /* command */ "i32", /* flock */ "buffer"], result: "i32" },
  lseek: { parameters: ["i32", /* offset */ "i64", /* whence */ "i32"], result: "i64", nonblocking: true },
  ioctl: { parameters: ["i32", /* request */ "u32", "buffer"], result: "i32", nonblocking: true },
  posix_fadvise: { parameters: ["i32", "i64", "i64", /* advice */ "i32"], result: "i32", nonblocking: true },
} as const satisfies Deno.ForeignLibraryInterface;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;
const calls = () => symbols ??= openLibrary("libc.so.6", "the package libc6", SYMBOLS);

/** All sizes are in bytes. */
export interface DiskShape {
  readonly isDevice: boolean;
  /** A block device that the kernel lets nobody write. It can be opened for writing all the same. */
  readonly writeProtected: boolean;
  readonly canDiscard: boolean;
  /** What positions and lengths must be multiples of with O_DIRECT. */
  readonly directAlignment: number;
  readonly logicalBlockSize: number;
  readonly physicalBlockSize: number;
  readonly alignmentOffset: number;
  readonly minIoSize: number;
  readonly optimalIoSize: number;
}

export function openDisk(path: string, readOnly: boolean, direct: boolean): Fd {
  using stack = new DisposableStack();
  // Without O_NONBLOCK, a FIFO that is named by mistake would wait for its other end.
  const fd = stack.use(open(path, (readOnly ? O_RDONLY : O_RDWR) | (direct ? O_DIRECT : 0) | O_NONBLOCK | O_NOCTTY));
  fd.setNonblocking(false);
  stack.move();
  return fd;
}

/** Returns `undefined` for anything but a plain file or a block device. */
export function shapeOf({ raw }: Fd): DiskShape | undefined {
  const statx = new DataView(new ArrayBuffer(STATX_SIZE));
  check(libc().statx(raw, cString(""), AT_EMPTY_PATH, STATX_TYPE_AND_DIOALIGN, statx), "inspect the image");
  const type = statx.getUint16(STX_MODE, true) & S_IFMT;
  if (type === S_IFREG) {
    // A file system's own figure can be megabytes, and a guest's tools take more than a page badly.
    const block = Math.min(4096, statx.getUint32(STX_BLKSIZE, true));
    return {
      ...{ isDevice: false, writeProtected: false, canDiscard: true },
      directAlignment: statx.getUint32(STX_DIO_OFFSET_ALIGN, true) || 512,
      ...{ logicalBlockSize: 512, physicalBlockSize: block, alignmentOffset: 0, minIoSize: block, optimalIoSize: 0 },
    };
  }
  if (type !== S_IFBLK) return undefined;
  const ask = (request: number) => {
    const value = new Int32Array(1);
    check(libc().ioctl(raw, request, value), "inspect the block device");
    return Math.max(0, value[0]);
  };
  // Every kernel refuses a range that is not whole sectors, but first says if the device cannot discard at all. An empty
  // range would not do: Linux 6.1 then drops the device's whole cache, with the writes that are still in it.
  const canDiscard = libc().ioctl(raw, BLKDISCARD, BigUint64Array.of(1n, 1n)) < 0 && errno() === Errno.EINVAL;
  return {
    ...{ isDevice: true, writeProtected: ask(BLKROGET) !== 0, canDiscard, directAlignment: ask(BLKSSZGET) },
    ...{ logicalBlockSize: ask(BLKSSZGET), physicalBlockSize: ask(BLKPBSZGET), alignmentOffset: ask(BLKALIGNOFF) },
    ...{ minIoSize: ask(BLKIOMIN), optimalIoSize: ask(BLKIOOPT) },
  };
}

/** This and the next two run on another thread, whose `errno` is lost. So each failure is reported as EIO. */
export async function sizeOf(fd: Fd): Promise<number> {
  const size = await calls().lseek(fd.raw, 0n, SEEK_END);
  if (size < 0n) throw new SystemError("find the image's size", Errno.EIO);
  return Number(size);
}

export async function discardOnDevice(fd: Fd, position: number, length: number): Promise<void> {
  const range = new BigUint64Array(new ArrayBuffer(16));
  range.set([BigInt(position), BigInt(length)]);
  if (await calls().ioctl(fd.raw, BLKDISCARD, range) < 0) throw new SystemError("discard", Errno.EIO);
}

/** Has this host forget the pages that it has cached. */
export async function dropCache(fd: Fd): Promise<void> {
  if (await calls().posix_fadvise(fd.raw, 0n, 0n, POSIX_FADV_DONTNEED) !== 0) {
    throw new SystemError("drop the image's cache", Errno.EIO);
  }
}

/** Runs a command on a `struct flock` for one byte. Returns the type that it has afterwards, or `undefined` if it is refused. */
function lockCommand(fd: Fd, command: number, type: number, byte: number): number | undefined {
  const flock = BigInt64Array.of(BigInt(type), BigInt(byte), 1n, 0n);
  const result = calls().fcntl(fd.raw, command, flock);
  if (result < 0 && (errno() === Errno.EAGAIN || errno() === Errno.EACCES)) return undefined;
  check(result, "lock the image");
  return Number(flock[0] & 0xffffn);
}

/** Takes a shared lock that belongs to the open file. Returns `false` if somebody has an exclusive one. */
export function lockByte(fd: Fd, byte: number): boolean {
  return lockCommand(fd, F_OFD_SETLK, F_RDLCK, byte) !== undefined;
}

export function unlockByte(fd: Fd, byte: number): void {
  lockCommand(fd, F_OFD_SETLK, F_UNLCK, byte);
}

export function isLockedByOthers(fd: Fd, byte: number): boolean {
  return lockCommand(fd, F_OFD_GETLK, F_WRLCK, byte) !== F_UNLCK;
}

/** Zeros at an address that suits O_DIRECT. */
export function alignedBytes(length: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length + MEMORY_ALIGNMENT);
  const start = Number(-addressOf(bytes) & BigInt(MEMORY_ALIGNMENT - 1));
  return bytes.subarray(start, start + length);
}
