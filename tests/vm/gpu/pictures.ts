/** Pictures as QEMU and netpbm give them. */
import { Buffer } from "node:buffer";
import { execute, type Guest, stableProgram, TempDir, until } from "../harness/mod.ts";

export interface Rgb {
  width: number;
  height: number;
  data: Uint8Array;
}

function parsePpm(bytes: Uint8Array): Rgb {
  const [header, width, height] = /^P6\s(\d+) (\d+)\s255\s/.exec(
    Buffer.from(bytes.subarray(0, 32)).toString("latin1"),
  )!;
  return { width: Number(width), height: Number(height), data: bytes.subarray(header.length) };
}

/** What QEMU shows on one output of the device `id`. */
export async function screendump(guest: Guest, id: string, head = 0): Promise<Rgb> {
  using dir = new TempDir();
  await guest.qmp("screendump", { filename: dir.file("ppm"), device: id, head });
  return parsePpm(await Deno.readFile(dir.file("ppm")));
}

/** Has libpng read a file. */
export async function readPng(path: string): Promise<Rgb> {
  using dir = new TempDir();
  const pngtopam = await stableProgram("pngtopam", "netpbm");
  await execute(["sh", "-c", `"$@" >${dir.file("ppm")}`, "sh", ...pngtopam, path]);
  return parsePpm(await Deno.readFile(dir.file("ppm")));
}

/** From pixels of four bytes, in which red, green and blue are at `order`. */
export function toRgb(width: number, height: number, pixels: ArrayLike<number>, order: number[]): Rgb {
  const data = new Uint8Array(3 * width * height);
  for (let i = 0; i < data.length; i++) data[i] = pixels[4 * Math.floor(i / 3) + order[i % 3]];
  return { width, height, data };
}

/** How two pictures differ, or "" if they do not. */
export function difference(actual: Rgb, expected: Rgb): string {
  const size = ({ width, height }: Rgb) => `${width}x${height}`;
  if (size(actual) !== size(expected)) return `it is ${size(actual)} instead of ${size(expected)}`;
  if (Buffer.compare(actual.data, expected.data) === 0) return "";
  const pixel = Math.floor(expected.data.findIndex((value, i) => value !== actual.data[i]) / 3);
  return `it differs first at ${pixel % actual.width},${Math.floor(pixel / actual.width)}`;
}

/** The guest flushes its frame buffer in its own time. */
export async function untilEqual(actual: () => Promise<Rgb>, expected: () => Promise<Rgb> | Rgb): Promise<void> {
  let fault = "";
  await until("the picture", async () => !(fault = difference(await actual(), await expected()))).catch((error) => {
    throw new Error(`${error.message}: ${fault}`);
  });
}

export function colourCount({ data }: Rgb): number {
  const colours = new Set<number>();
  for (let i = 0; i < data.length; i += 3) colours.add(data[i] << 16 | data[i + 1] << 8 | data[i + 2]);
  return colours.size;
}
