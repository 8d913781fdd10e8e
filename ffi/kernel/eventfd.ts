import { check } from "../libc/errno.ts";
import { Fd, O_CLOEXEC, O_NONBLOCK } from "../libc/fd.ts";
import { libc } from "../libc/libc.ts";

const ONE = new BigUint64Array(new ArrayBuffer(8)).fill(1n);
const scratch = new Uint8Array(4096);

/** A non-blocking eventfd. */
export function eventfd(): Fd {
  return new Fd(check(libc().eventfd(0, O_NONBLOCK | O_CLOEXEC), "create an eventfd"));
}

/**
 * Wakes the reader of an eventfd or pipe. Errors are ignored: a full pipe is readable already, and a closed one has no
 * reader.
 */
export function signal(fd: number): void {
  libc().write(fd, ONE, 8);
}

/** Reads the pending signals from an eventfd or pipe, and returns whether there were any. */
export function drain(fd: number): boolean {
  return libc().read(fd, scratch, scratch.length) > 0;
}
