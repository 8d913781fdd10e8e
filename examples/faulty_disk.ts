// A RAM disk that misbehaves on purpose, to test how a guest's file system copes.
// Run it with: deno run --allow-ffi faulty_disk.ts SOCKET --delay 20 --bad-sector 2048 --fail-flush 3
import { runBackend } from "../cli/frame/mod.ts";
import { RamDisk, serveBlock } from "../devices/block/mod.ts";

const SECTOR = 512;

export class FaultyDisk extends RamDisk {
  /** Each read and write takes up to this long, so they also end out of order. */
  delayMs = 0;
  /** These sectors can be neither read nor written. */
  badSectors = new Set<number>();
  /** This many flushes succeed. */
  flushesLeft = Infinity;

  override async read(position: number, into: Uint8Array): Promise<void> {
    await this.#access(position, into.length);
    super.read(position, into);
  }

  override async write(position: number, data: Uint8Array): Promise<void> {
    await this.#access(position, data.length);
    super.write(position, data);
  }

  override flush(): void {
    if (this.flushesLeft-- <= 0) throw new Error("the cache has lost its data");
  }

  async #access(position: number, length: number): Promise<void> {
    if (this.delayMs > 0) await new Promise((resolve) => setTimeout(resolve, Math.random() * this.delayMs));
    for (const sector of this.badSectors) {
      if (sector * SECTOR >= position && sector * SECTOR < position + length) {
        throw new Error(`sector ${sector} is bad`);
      }
    }
  }
}

if (import.meta.main) {
  await runBackend({
    name: "faulty_disk.ts",
    flags: {
      "mib": { value: "N", range: [1, 65536], default: 64, help: "The disk's size in MiB" },
      "delay": { value: "MS", range: [0, 10_000], default: 0, help: "The longest that a read or a write takes" },
      "bad-sector": { value: "N", repeatable: true, help: "A sector of 512 bytes that gives I/O errors" },
      "fail-flush": { value: "N", help: "Fail every flush after the first N" },
    },
    positionals: ["socket-path"],
    qemuDevice: (chardev) => `-device vhost-user-blk-pci,chardev=${chardev}`,
    start(flags, backend) {
      const storage = new FaultyDisk(flags.mib * 2 ** 20);
      storage.delayMs = flags.delay;
      storage.badSectors = new Set(flags["bad-sector"]);
      storage.flushesLeft = flags["fail-flush"] ?? Infinity;
      backend.serve((options) => serveBlock({ ...options, storage }));
    },
  });
}
