import { errno, strerror } from "./libc.ts";

/** Error numbers by name. They are the same on x86-64 and arm64. */
export const Errno = {
  EPERM: 1,
  ENOENT: 2,
  EINTR: 4,
  EIO: 5,
  ENXIO: 6,
  EBADF: 9,
  EAGAIN: 11,
  ENOMEM: 12,
  EACCES: 13,
  EFAULT: 14,
  EBUSY: 16,
  EEXIST: 17,
  ENODEV: 19,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  ENFILE: 23,
  EMFILE: 24,
  EFBIG: 27,
  ENOSPC: 28,
  ESPIPE: 29,
  EROFS: 30,
  EPIPE: 32,
  ENOSYS: 38,
  ENOTSOCK: 88,
  EMSGSIZE: 90,
  EPROTOTYPE: 91,
  EPROTONOSUPPORT: 93,
  ESOCKTNOSUPPORT: 94,
  EOPNOTSUPP: 95,
  EAFNOSUPPORT: 97,
  EADDRINUSE: 98,
  EADDRNOTAVAIL: 99,
  ENETDOWN: 100,
  ECONNABORTED: 103,
  ECONNRESET: 104,
  ENOBUFS: 105,
  ENOTCONN: 107,
  ETIMEDOUT: 110,
  ECONNREFUSED: 111,
  EINPROGRESS: 115,
} as const;

/** A system call failed. */
export class SystemError extends Error {
  /** Always `"SystemError"`. */
  override readonly name: string = "SystemError";
  /** The error number. */
  readonly errno: number;
  /** The error's name, such as `"ENOENT"`, or `"E"` and its number for a rare one. */
  readonly code: string;

  /** `action` completes the sentence "Cannot …". */
  constructor(action: string, errno: number) {
    super(`Cannot ${action}: ${strerror(errno)}`);
    this.errno = errno;
    this.code = Object.entries(Errno).find(([, value]) => value === errno)?.[0] ?? `E${errno}`;
  }

  /** Whether `error` is a failed system call with one of these codes, as in `SystemError.is(error, "EPIPE")`. */
  static is(error: unknown, ...codes: `E${string}`[]): error is SystemError {
    return error instanceof SystemError && (codes as string[]).includes(error.code);
  }
}

/** Returns the result of a libc call, or throws a {@link SystemError} if the result is negative. */
export function check(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, errno());
  return result;
}

/** Like {@link check}, for a non-blocking fd. Returns `undefined` if the call would block or was interrupted. */
export function checkReady(result: number, action: string): number | undefined {
  if (result >= 0) return result;
  const code = errno();
  if (code === Errno.EAGAIN || code === Errno.EINTR) return undefined;
  throw new SystemError(action, code);
}
