/** What both sides check before a device's file is mapped into a guest. A fault is the reason why it cannot be. */
import { statFd } from "../ffi/libc/file.ts";
import { libc } from "../ffi/libc/libc.ts";
import type { HostNotifier } from "./device/device.ts";
import type { SharedMapping, SharedRange } from "./protocol/shared_regions.ts";

export function isWholePages(bytes: number): boolean {
  return Number.isSafeInteger(bytes) && bytes >= 0 && bytes % pageSize() === 0;
}

/** @param sizes The size of each region, by ID. */
export function rangeFault(sizes: readonly number[], { region, offset, size }: SharedRange): string | undefined {
  if (!sizes[region]) return `there is no region ${region}`;
  if (size === 0 || !isWholePages(offset) || !isWholePages(size)) return notWholePages();
  if (offset + size > sizes[region]) return `region ${region} has only ${sizes[region]} bytes`;
}

export function mappingFault(sizes: readonly number[], mapping: SharedMapping): string | undefined {
  return rangeFault(sizes, mapping) ?? fileFault(mapping.fd, mapping.fdOffset ?? 0, mapping.size);
}

export function notifierFault({ fd, offset, size }: HostNotifier): string | undefined {
  if (size !== pageSize() || !isWholePages(offset)) return `the range is not one page of ${pageSize()} bytes`;
  return fileFault(fd, offset, size);
}

/** A guest that touched a page past the end of the file would kill its monitor with SIGBUS. */
function fileFault(fd: number, offset: number, size: number): string | undefined {
  if (!isWholePages(offset)) return notWholePages();
  const file = statFd(fd);
  // The last page has to begin inside the file. The rest of it reads as zeros.
  if (file.kind === "file" && offset + size - pageSize() >= file.size) return `the file has only ${file.size} bytes`;
}

function notWholePages(): string {
  return `the range is not one or more whole pages of ${pageSize()} bytes`;
}

function pageSize(): number {
  return libc().getpagesize();
}
