/** Sockets as an ordinary host program uses them. */
import type { Fd } from "../../ffi/libc/fd.ts";
import { libc } from "../../ffi/libc/libc.ts";

const F_SETFL = 4;

export function blocking(fd: Fd): Fd {
  libc().fcntl(fd.raw, F_SETFL, 0);
  return fd;
}

export function readSome(fd: Fd, into: Uint8Array): number {
  const count = fd.read(into) ?? 0;
  if (count === 0) throw new Error("The connection ended early");
  return count;
}

export function readFully(fd: Fd, into: Uint8Array): void {
  for (let at = 0; at < into.length;) at += readSome(fd, into.subarray(at));
}

export function writeFully(fd: Fd, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length;) at += fd.write(bytes.subarray(at)) ?? 0;
}
