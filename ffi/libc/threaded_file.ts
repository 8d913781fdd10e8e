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

/** Has its own copy of the fd, so that closing the file meanwhile cannot make a transfer reach another file. */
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

/** Deno does not tell a file's fd. It is the one that is open on the same inode and moves when the file seeks. */
function fdOf(file: Deno.FsFile): number {
  // This throws if the file has been closed.
  const position = file.seekSync(0, Deno.SeekMode.Current);
  const known = knownFds.get(file);
  if (known && identityOf(known.fd) === known.identity) return known.fd;
  const { ino } = file.statSync();
  const follows = (fd: number) =>
    [position === 0 ? 1 : 0, position].map((at) => BigInt(file.seekSync(at, Deno.SeekMode.Start)) === tell(fd)).every(
      Boolean,
    );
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
/** Offsets in `struct aiocb`, and its size. */
const [AIO_FILDES, AIO_LIO_OPCODE, AIO_BUF, AIO_NBYTES, SIGEV_NOTIFY, AIO_OFFSET, AIOCB_SIZE] = [
  0,
  4,
  16,
  24,
  44,
  128,
  168,
];

let aio: Deno.DynamicLibrary<typeof AIO>["symbols"] | undefined;

/** A call on another thread leaves its `errno` there. POSIX AIO reports it, so the first piece is tried again that way. */
async function retryForError(
  fd: number,
  piece: { address: bigint; length: number },
  reading: boolean,
  position: number,
): Promise<number> {
  aio ??= openLibrary("librt.so.1", "the package libc6", AIO);
  // The list of one pointer follows the structure in the same buffer, and so lives as long.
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
  // A signal can end that wait early, and the memory must not be let go of while the kernel has it.
  while (aio.aio_error(aiocb) === Errno.EINPROGRESS) await new Promise((resolve) => setTimeout(resolve, 1));
  const errno = aio.aio_error(aiocb);
  if (errno !== 0) throw new SystemError(reading ? "read" : "write", errno);
  return aio.aio_return(aiocb);
}
