/** Writes the "newc" archives of Linux's Documentation/driver-api/early-userspace/buffer-format.rst. */
import { Buffer } from "node:buffer";
import { dirname } from "node:path";

const DIRECTORY_MODE = 0o040755;
const FILE_MODE = 0o100755;

/** Archives `files`, which are keyed by absolute path, as executables, with the folders that they need. */
export function cpioArchive(files: ReadonlyMap<string, Uint8Array>): Uint8Array {
  const parts: Uint8Array[] = [];
  const folders = new Set(["/"]);
  const addFolder = (path: string) => {
    if (folders.has(path)) return;
    addFolder(dirname(path));
    folders.add(path);
    parts.push(...entry(path.slice(1), DIRECTORY_MODE));
  };
  for (const [path, data] of files) {
    addFolder(dirname(path));
    parts.push(...entry(path.slice(1), FILE_MODE, data));
  }
  return Buffer.concat([...parts, ...entry("TRAILER!!!", 0)]);
}

function entry(name: string, mode: number, data: Uint8Array = new Uint8Array()): Uint8Array[] {
  // Inode, mode, uid, gid, links, mtime, size, four device numbers, size of the name, checksum.
  const fields = [0, mode, 0, 0, 1, 0, data.length, 0, 0, 0, 0, Buffer.byteLength(name) + 1, 0];
  const header = Buffer.from(`070701${fields.map((field) => field.toString(16).padStart(8, "0")).join("")}${name}\0`);
  return [header, padding(header), data, padding(data)];
}

function padding({ length }: Uint8Array): Uint8Array {
  return new Uint8Array(-length & 3);
}
