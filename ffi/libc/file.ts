/** Files through libc, so that a back end needs no permission but `--allow-ffi`. */
import { check, checkReady, Errno, SystemError } from "./errno.ts";
import { F_GETFD, Fd, O_CLOEXEC } from "./fd.ts";
import { addressOf, cString, errno, libc } from "./libc.ts";

export const O_RDONLY = 0;
export const O_WRONLY = 1;
export const O_RDWR = 2;
export const O_CREAT = 0o100;
const O_EXCL = 0o200;
export const O_NOCTTY = 0o400;
export const O_TRUNC = 0o1000;

const LOCK_EX_NB = 2 | 4;
const AT_FDCWD = -100;
const AT_SYMLINK_NOFOLLOW = 0x100;
const AT_EMPTY_PATH = 0x1000;
const STATX_BASIC_STATS = 0x7ff;
/** The size of `struct statx`, and the offsets of its fields. */
const STATX_SIZE = 256;
const STX_BLKSIZE = 4;
const STX_MODE = 28;
const STX_INO = 32;
const STX_SIZE = 40;
/** `stx_dev_major` and `stx_dev_minor`, read as one number. */
const STX_DEV = 136;
/** By the file type in the top four bits of `stx_mode`. */
const KINDS: Record<number, FileStatus["kind"]> = { 0o01: "pipe", 0o10: "file", 0o14: "socket" };

export interface FileStatus {
  kind: "file" | "pipe" | "socket" | "other";
  size: number;
  /** On hugetlbfs, the size of a page. */
  blockSize: number;
  /** The device and the inode, as in `2049:131`. It is equal for two names or descriptors of one file. */
  identity: string;
}

export function open(path: string, flags: number, mode = 0): Fd {
  return new Fd(check(libc().open(cString(path), flags | O_CLOEXEC, mode), `open ${path}`));
}

/** Reads to the end of a file, which must come within `limit` bytes. `name` is for messages. */
export function readAll(fd: Fd, name: string, limit: number): Uint8Array {
  const bytes = new Uint8Array(limit + 1);
  for (let length = 0; length <= limit;) {
    const rest = bytes.subarray(length);
    const count = checkReady(libc().read(fd.raw, rest, rest.length), `read ${name}`);
    if (count === 0) return bytes.subarray(0, length);
    length += count ?? 0;
  }
  throw new RangeError(`Cannot read ${name}: it has more than ${limit} bytes`);
}

/** Replaces the contents of a file with a few bytes. */
export function rewrite(fd: Fd, name: string, bytes: Uint8Array): void {
  check(libc().ftruncate(fd.raw, 0n), `write ${name}`);
  const vector = BigUint64Array.of(addressOf(bytes), BigInt(bytes.length));
  if (check(libc().pwritev(fd.raw, vector, 1, 0n), `write ${name}`) < bytes.length) {
    throw new SystemError(`write ${name}`, Errno.ENOSPC);
  }
}

/** Writes a whole file under another name and then renames it, so that `path` never holds a part of it. */
export function replaceFile(path: string, bytes: Uint8Array): void {
  const [fd, temporary] = createTemporaryFile(path);
  using _ = fd;
  try {
    for (let rest = bytes; rest.length > 0;) {
      rest = rest.subarray(checkReady(libc().write(fd.raw, rest, rest.length), `write ${path}`));
    }
    check(libc().rename(cString(temporary), cString(path)), `write ${path}`);
  } catch (error) {
    libc().unlink(cString(temporary));
    throw error;
  }
}

/** Throws if {@link replaceFile} could not create its file, or if `path` is something other than a regular file. */
export function checkReplaceable(path: string): void {
  if ((statPath(path)?.kind ?? "file") !== "file") throw new TypeError(`Cannot write ${path}: it is not a plain file`);
  const [fd, temporary] = createTemporaryFile(path);
  fd.close();
  unlink(temporary);
}

/** Creates a file in the same folder as `path`, because rename() cannot cross file systems. */
function createTemporaryFile(path: string): [fd: Fd, path: string] {
  const temporary = `${path.slice(0, path.lastIndexOf("/") + 1)}.${crypto.randomUUID()}`;
  const raw = libc().open(cString(temporary), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0o666);
  return [new Fd(check(raw, `write ${path}`)), temporary];
}

/** Takes an exclusive lock that lasts as long as `fd`. Returns `false` if another process has it. */
export function tryLock(fd: Fd): boolean {
  return checkReady(libc().flock(fd.raw, LOCK_EX_NB), "lock a file") !== undefined;
}

export function statFd(fd: number): FileStatus {
  const statx = new DataView(new ArrayBuffer(STATX_SIZE));
  check(libc().statx(fd, cString(""), AT_EMPTY_PATH, STATX_BASIC_STATS, statx), `use fd ${fd}`);
  return decodeStatx(statx);
}

/** The {@link FileStatus.identity} of what `fd` is open on, or `undefined` if it is not open. */
export function identityOf(fd: number): string | undefined {
  return libc().fcntl(fd, F_GETFD, 0) < 0 ? undefined : statFd(fd).identity;
}

/** Does not follow a symbolic link. Returns `undefined` if there is no such file. */
export function statPath(path: string): FileStatus | undefined {
  const statx = new DataView(new ArrayBuffer(STATX_SIZE));
  if (libc().statx(AT_FDCWD, cString(path), AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS, statx) === 0) {
    return decodeStatx(statx);
  }
  const code = errno();
  if (code === Errno.ENOENT) return undefined;
  throw new SystemError(`inspect ${path}`, code);
}

/** `struct statx`, unlike `struct stat`, has one layout on every architecture. */
function decodeStatx(statx: DataView): FileStatus {
  return {
    kind: KINDS[statx.getUint16(STX_MODE, true) >> 12] ?? "other",
    size: Number(statx.getBigUint64(STX_SIZE, true)),
    blockSize: statx.getUint32(STX_BLKSIZE, true),
    identity: `${statx.getBigUint64(STX_DEV, true)}:${statx.getBigUint64(STX_INO, true)}`,
  };
}

export function unlink(path: string): void {
  check(libc().unlink(cString(path)), `remove ${path}`);
}

/** Owns a file that this process just created, and removes it unless another file has taken its name since. */
export class OwnedPath implements Disposable {
  readonly #path: string;
  #identity: string | undefined;

  constructor(path: string) {
    this.#path = path;
    this.#identity = statPath(path)?.identity;
  }

  [Symbol.dispose](): void {
    try {
      if (this.#identity !== undefined && statPath(this.#path)?.identity === this.#identity) unlink(this.#path);
    } catch {
      // The folder is no longer accessible. A file that is left behind is replaced at the next start.
    }
    this.#identity = undefined;
  }
}
