/** File I/O on other threads, and the fd of a file that Deno or Node has opened. */
import { Errno } from "./errno.ts";
import { Fd } from "./fd.ts";
import { identityOf } from "./file.ts";
import type { IoVector } from "./io_vector.ts";
import { addressOf, errno, libc, openLibrary } from "./libc.ts";

/** A file from `Deno.open`, a `FileHandle` from `node:fs/promises`, or an fd. */
export type OpenFile = Deno.FsFile | { readonly fd: number } | number;

const SEEK_CUR = 1;
/** The kernel's default limit on the number of an fd. */
const MAX_FD = 2 ** 20;

export function isOpenFile(file: OpenFile): boolean {
  return file instanceof Deno.FsFile || typeof (typeof file === "object" ? file?.fd : file) === "number";
}

/**
 * A duplicate of the file's fd. If the caller closes the file during a transfer, and its number is reused, the transfer
 * still goes to the right file.
 */
export function duplicateFile(file: OpenFile): Fd {
  return Fd.duplicate(file instanceof Deno.FsFile ? fdOf(file) : typeof file === "number" ? file : file.fd);
}

const knownFds = new WeakMap<Deno.FsFile, { fd: number; identity: string }>();

/** Deno does not expose a file's fd. This finds the fd that is open on the same inode and follows the file's seeks. */
function fdOf(file: Deno.FsFile): number {
  // This throws if the file has been closed.
  const position = file.seekSync(0, Deno.SeekMode.Current);
  const known = knownFds.get(file);
  if (known && identityOf(known.fd) === known.identity) return known.fd;
  const { ino } = file.statSync();
  const follows = (fd: number) =>
    [position === 0 ? 1 : 0, position].map((at) => {
      file.seekSync(at, Deno.SeekMode.Start);
      return tell(fd) === BigInt(at);
    }).every(Boolean);
  for (let fd = 0; fd < MAX_FD; fd++) {
    const identity = identityOf(fd);
    if (!identity || Number(identity.split(":")[1]) !== ino || !follows(fd)) continue;
    knownFds.set(file, { fd, identity });
    return fd;
  }
  throw new Deno.errors.NotSupported("Cannot use the file at a position: it does not seek");
}

function tell(fd: number): bigint {
  return libc().lseek(fd, 0n, SEEK_CUR);
}

const AIO = {
  aio_read: { parameters: ["buffer"], result: "i32" },
  aio_write: { parameters: ["buffer"], result: "i32" },
  aio_fsync: { parameters: [/* operation */ "i32", "buffer"], result: "i32" },
  aio_suspend: { parameters: ["buffer", /* count */ "i32", /* timeout */ "pointer"], result: "i32", nonblocking: true },
  aio_error: { parameters: ["buffer"], result: "i32" },
  aio_return: { parameters: ["buffer"], result: "i32" },
} as const satisfies Deno.ForeignLibraryInterface;
const SIGEV_NONE = 1;
const O_DSYNC = 0o10000;
/** The size of `struct aiocb`, and the offsets of its fields. */
const AIOCB_SIZE = 168;
const AIO_FILDES = 0;
const AIO_BUF = 16;
const AIO_NBYTES = 24;
const SIGEV_NOTIFY = 44;
const AIO_OFFSET = 128;

type Aio = Deno.DynamicLibrary<typeof AIO>["symbols"];
let aio: Aio | undefined;

/** One preadv() or pwritev() on another thread. Resolves with the count of bytes, or with `-errno`. */
export async function transferOffThread(
  fd: number,
  vector: IoVector,
  reading: boolean,
  position: number,
): Promise<number> {
  const count = await vector.transferOffThread(fd, reading, position);
  if (count >= 0) return count;
  // `errno` is per thread, so the cause is lost. POSIX AIO does report it, so the first piece is repeated that way.
  return await runAio(fd, (aio, aiocb) => {
    aiocb.setBigUint64(AIO_BUF, BigInt(vector.firstAddress), true);
    aiocb.setUint32(AIO_NBYTES, vector.firstLength, true);
    aiocb.setBigInt64(AIO_OFFSET, BigInt(position), true);
    return reading ? aio.aio_read(aiocb) : aio.aio_write(aiocb);
  });
}

/** fdatasync() on another thread. Resolves with 0 or `-errno`. */
export function syncOffThread(fd: number): Promise<number> {
  return runAio(fd, (aio, aiocb) => aio.aio_fsync(O_DSYNC, aiocb));
}

/** fallocate() on another thread. Resolves with 0, or with `-EOPNOTSUPP` for any failure, since its cause is lost. */
export async function allocateOffThread(fd: number, mode: number, position: number, length: number): Promise<number> {
  return await libc().fallocateOffThread(fd, mode, BigInt(position), BigInt(length)) < 0 ? -Errno.EOPNOTSUPP : 0;
}

async function runAio(fd: number, begin: (aio: Aio, aiocb: DataView<ArrayBuffer>) => number): Promise<number> {
  aio ??= openLibrary("librt.so.1", "the package libc6", AIO);
  // aio_suspend() takes a list of pointers. Our list of one follows the structure in the same buffer.
  const bytes = new Uint8Array(new ArrayBuffer(AIOCB_SIZE + 8));
  const aiocb = new DataView(bytes.buffer);
  aiocb.setInt32(AIO_FILDES, fd, true);
  aiocb.setInt32(SIGEV_NOTIFY, SIGEV_NONE, true);
  aiocb.setBigUint64(AIOCB_SIZE, addressOf(bytes), true);
  if (begin(aio, aiocb) < 0) return -errno();
  // A signal can interrupt the wait, and the memory must stay valid until the kernel has finished with it.
  while (aio.aio_error(aiocb) === Errno.EINPROGRESS) await aio.aio_suspend(bytes.subarray(AIOCB_SIZE), 1, null);
  return -aio.aio_error(aiocb) || aio.aio_return(aiocb);
}
