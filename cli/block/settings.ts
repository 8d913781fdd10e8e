/** vhost-user-blk's flags, which are those of QEMU's program of that name and a few more. */
import { BLOCK_SIZES, isSerial, MAX_QUEUES } from "../../devices/block/disk.ts";
import { type Flags, UsageError } from "../frame/mod.ts";

export const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
  "fd": { short: "f", value: "N", help: "An inherited vhost-user socket, connected or listening" },
  "print-capabilities": { short: "c", help: "Print the capabilities as JSON" },
  "blk-file": { short: "b", value: "FILE", required: true, help: "The raw image or the block device" },
  "read-only": { short: "r", help: "The guest cannot write" },
  "serial": { value: "TEXT", help: "The disk's serial number, up to 20 ASCII characters" },
  "block-size": {
    value: "SIZE",
    help: "The guest's logical block size, such as 4096 or 4K (default: 512, or the device's)",
  },
  "num-queues": {
    value: "N",
    range: [1, MAX_QUEUES],
    default: MAX_QUEUES,
    help: "The most queues that the guest may use",
  },
  "direct": { help: "Bypass the host's page cache, with O_DIRECT" },
  "aio": {
    value: "ENGINE",
    choices: ["io_uring", "threads"],
    help: "io_uring or threads (default: io_uring where it is allowed)",
  },
  "no-write-cache": { help: "Start with the write cache off, so that each write is flushed" },
  "no-discard": { help: "Do not let the guest free the image's space" },
  "format": { value: "FORMAT", choices: ["raw"], help: "raw: serve the image whatever its first sector looks like" },
  "no-lock": { help: "Do not lock the image" },
  "incoming": { help: "Await a migrating guest, and lock the image when it arrives" },
} as const satisfies Flags;

export function readSerial(serial: string | undefined): string | undefined {
  if (serial === undefined || isSerial(serial)) return serial;
  throw new UsageError(`--serial must be up to 20 printable ASCII characters, not ${JSON.stringify(serial)}`);
}

/** Takes bytes, or KiB as in `4K`, `4k` and `4KiB`. `4KB` could mean 4,000, and is refused. */
export function readBlockSize(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const [, digits, unit] = /^(0x[\da-f]+|\d+)(?:b|(k|kib))?$/i.exec(text) ?? [];
  const size = Number(digits) * (unit ? 1024 : 1);
  if (BLOCK_SIZES.includes(size)) return size;
  throw new UsageError(
    `--block-size must be a power of two from 512 to 64K, such as 4096 or 4K, not ${JSON.stringify(text)}`,
  );
}
