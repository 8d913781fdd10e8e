/** Reads and writes on another thread, for a file that Deno or Node has opened. */
import { Errno, SystemError } from "./errno.ts";
import { Fd } from "./fd.ts";
import { identityOf } from "./file.ts";
import type { IoVector } from "./io_vector.ts";
import { addressOf, libc, openLibrary } from "./libc.ts";

/** A file from `Deno.open`, a `FileHandle` from `node:fs/promises`, or an fd. */
export type OpenFile = Deno.FsFile | { readonly fd: number } | number;

const SEEK_CUR = 1;
/** The kernel's default limit on the number of an fd. */
const MAX_FD = 2 ** 20;

/**
 * Holds a duplicate of the file's fd. If the caller closes the file during a transfer, and its number is reused, the
 * transfer still goes to the right file.
 */
export class ThreadedFile implements Disposable {
  readonly #fd: Fd;

  static accepts(file: OpenFile): boolean {
    return file instanceof Deno.FsFile || typeof (typeof file === "object" ? file?.fd : file) === "number";
  }

  constructor(file: OpenFile) {
    this.#fd = Fd.duplicate(file instanceof Deno.FsFile ? fdOf(file) : typeof file === "number" ? file : file.fd);
  }

  /** One preadv() or pwritev(). Returns the count of bytes, which is 0 at the end of the file. */
  async transfer(vector: IoVector, reading: boolean, position: number): Promise<number> {
    const count = await vector.transferOffThread(this.#fd.raw, reading, position);
    return count >= 0 ? count : await retryForError(this.#fd.raw, vector.first, reading, position);
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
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
  lio_listio: {
    parameters: [/* mode */ "i32", "buffer", /* count */ "i32", "pointer"],
    result: "i32",
    nonblocking: true,
  },
  aio_error: { parameters: ["buffer"], result: "i32" },
  aio_return: { parameters: ["buffer"], result: "i32" },
} as const satisfies Deno.ForeignLibraryInterface;
const [LIO_READ, LIO_WRITE, LIO_WAIT, SIGEV_NONE] = [0, 1, 0, 1];
/** The size of `struct aiocb`, and the offsets of its fields. */
const AIOCB_SIZE = 168;
const AIO_FILDES = 0;
const AIO_LIO_OPCODE = 4;
const AIO_BUF = 16;
const AIO_NBYTES = 24;
const SIGEV_NOTIFY = 44;
const AIO_OFFSET = 128;

let aio: Deno.DynamicLibrary<typeof AIO>["symbols"] | undefined;

/**
 * Finds out why a transfer failed. `errno` is per thread, so that of a call on another thread is lost. POSIX AIO does
 * report errors, so this repeats the first piece of the transfer through AIO.
 */
async function retryForError(
  fd: number,
  piece: { address: bigint; length: number },
  reading: boolean,
  position: number,
): Promise<number> {
  aio ??= openLibrary("librt.so.1", "the package libc6", AIO);
  // lio_listio() takes a list of pointers. Our list of one follows the structure in the same buffer.
  const aiocb = new Uint8Array(new ArrayBuffer(AIOCB_SIZE + 8));
  const view = new DataView(aiocb.buffer);
  view.setInt32(AIO_FILDES, fd, true);
  view.setInt32(AIO_LIO_OPCODE, reading ? LIO_READ : LIO_WRITE, true);
  view.setBigUint64(AIO_BUF, piece.address, true);
  view.setUint32(AIO_NBYTES, piece.length, true);
  view.setInt32(SIGEV_NOTIFY, SIGEV_NONE, true);
  view.setBigInt64(AIO_OFFSET, BigInt(position), true);
  view.setBigUint64(AIOCB_SIZE, addressOf(aiocb), true);
  await aio.lio_listio(LIO_WAIT, aiocb.subarray(AIOCB_SIZE), 1, null);
  // A signal can interrupt lio_listio(), and the memory must stay valid until the kernel has finished with it.
  while (aio.aio_error(aiocb) === Errno.EINPROGRESS) await new Promise((resolve) => setTimeout(resolve, 1));
  const errno = aio.aio_error(aiocb);
  if (errno !== 0) throw new SystemError(reading ? "read" : "write", errno);
  return aio.aio_return(aiocb);
}
