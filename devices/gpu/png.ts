import { promisify } from "node:util";
import { crc32, deflate } from "node:zlib";
import type { Size } from "./rect.ts";

const SIGNATURE = Uint8Array.of(0x89, 0x50, 0x4e, 0x47, 0x0d, 0x0a, 0x1a, 0x0a);
const COLOUR_TYPE_RGB = 2;
/** Each byte less the one above it, which leaves little of a desktop or a console. */
const FILTER_UP = 2;

/** Opaque RGBA pixels as a PNG file. */
export async function encodePng({ width, height }: Size, rgba: Uint8ClampedArray): Promise<Uint8Array<ArrayBuffer>> {
  const rows = new Uint8Array(height * (1 + 3 * width));
  for (let y = 0, from = 0, to = 0; y < height; y++) {
    rows[to++] = FILTER_UP;
    for (let x = 0; x < width; x++, from += 4) {
      for (let i = from; i < from + 3; i++) rows[to++] = rgba[i] - (y === 0 ? 0 : rgba[i - 4 * width]);
    }
  }
  const header = Uint8Array.of(...bigEndian(width), ...bigEndian(height), 8, COLOUR_TYPE_RGB, 0, 0, 0);
  const data = new Uint8Array(await promisify(deflate)(rows, { level: 3 }));
  const parts = [SIGNATURE, ...chunk("IHDR", header), ...chunk("IDAT", data), ...chunk("IEND", new Uint8Array())];
  return await new Blob(parts).bytes();
}

function chunk(type: string, data: Uint8Array<ArrayBuffer>): Uint8Array<ArrayBuffer>[] {
  const name = new TextEncoder().encode(type);
  return [bigEndian(data.length), name, data, bigEndian(data.length > 0 ? crc32(data, crc32(name)) : crc32(name))];
}

function bigEndian(value: number): Uint8Array<ArrayBuffer> {
  return Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
}
