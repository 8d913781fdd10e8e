/**
 * QEMU's way of locking an image. Each user takes a shared lock on one byte for each permission that it uses, and on
 * another for each that it denies to others. Then it checks that nobody else has locked the opposite bytes.
 */
import { isLockedByOthers, lockByte, unlockByte } from "../../ffi/kernel/disk.ts";
import type { Fd } from "../../mod.ts";

const [USED_BASE, DENIED_BASE] = [100, 200];
const [CONSISTENT_READ, WRITE, RESIZE] = [0, 1, 3];
const DENIED = [WRITE, RESIZE];

function bytesFor(readOnly: boolean, usedBase: number, deniedBase: number): number[] {
  const used = readOnly ? [CONSISTENT_READ] : [CONSISTENT_READ, WRITE];
  return [...used.map((bit) => usedBase + bit), ...DENIED.map((bit) => deniedBase + bit)];
}

/** Returns `false`, with nothing locked, if another user's claims conflict with ours. */
export function tryLockImage(fd: Fd, readOnly: boolean): boolean {
  const locked = bytesFor(readOnly, USED_BASE, DENIED_BASE).every((byte) => lockByte(fd, byte))
    && !bytesFor(readOnly, DENIED_BASE, USED_BASE).some((byte) => isLockedByOthers(fd, byte));
  if (!locked) unlockImage(fd);
  return locked;
}

export function unlockImage(fd: Fd): void {
  for (const byte of bytesFor(false, USED_BASE, DENIED_BASE)) unlockByte(fd, byte);
}
