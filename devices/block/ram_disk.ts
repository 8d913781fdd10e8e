import { checkRange, checkType } from "../../mod.ts";
import { SECTOR } from "./protocol.ts";
import type { BlockStorage } from "./storage.ts";

/**
 * A disk in this process's memory. To inject faults, extend it and override a method.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { RamDisk } from "@vhostkit/vhostkit/block";
 *
 * const disk = new RamDisk(2 ** 20);
 * disk.write(512, new Uint8Array(512).fill(7));
 * assert.deepEqual(disk.bytes.subarray(511, 513), Uint8Array.of(0, 7));
 * ```
 */
export class RamDisk implements BlockStorage {
  /** The contents, which a script may read and change. To grow the disk, replace them with a longer array. */
  bytes: Uint8Array;

  /** Takes a size in bytes for a disk of zeros, or the contents, which are not copied. Either is in whole sectors of 512. */
  constructor(sizeOrContents: number | Uint8Array) {
    this.bytes = sizeOrContents instanceof Uint8Array
      ? sizeOrContents
      : new Uint8Array(checkRange("a RAM disk of size", sizeOrContents, 0, Number.MAX_SAFE_INTEGER));
    checkType("create a RAM disk", "size", this.size, this.size % SECTOR === 0, `a multiple of ${SECTOR}`);
  }

  /** The length of `bytes`. */
  get size(): number {
    return this.bytes.length;
  }

  /** As {@link BlockStorage.read}. */
  read(position: number, into: Uint8Array): void | Promise<void> {
    into.set(this.bytes.subarray(position, position + into.length));
  }

  /** As {@link BlockStorage.write}. */
  write(position: number, data: Uint8Array): void | Promise<void> {
    this.bytes.set(data, position);
  }

  /** Does nothing. */
  flush(): void | Promise<void> {}

  /** Fills the range with zeros. */
  discard(position: number, length: number): void | Promise<void> {
    this.bytes.fill(0, position, position + length);
  }
}
