import { be32, struct, u8 } from "../../mod.ts";
import type { Size } from "./rect.ts";

const SIGNATURE = Uint8Array.of(0x89, 0x50, 0x4e, 0x47, 0x0d, 0x0a, 0x1a, 0x0a);
const COLOUR_TYPE_RGB = 2;
/** This filter stores each byte's difference from the one above it, so a desktop or a console compresses well. */
const FILTER_UP = 2;

const Ihdr = struct({
  width: be32,
  height: be32,
  bit_depth: u8,
  colour_type: u8,
  compression_method: u8,
  filter_method: u8,
  interlace_method: u8,
});

/** Encodes opaque RGBA pixels as a PNG file. It has read `rgba` by the time that it returns its promise. */
export async function encodePng({ width, height }: Size, rgba: Uint8ClampedArray): Promise<Uint8Array<ArrayBuffer>> {
  const rows = new Uint8Array(height * (1 + 3 * width));
  for (let y = 0, from = 0, to = 0; y < height; y++) {
    rows[to++] = FILTER_UP;
    for (let x = 0; x < width; x++, from += 4) {
      for (let i = from; i < from + 3; i++) rows[to++] = rgba[i] - (y === 0 ? 0 : rgba[i - 4 * width]);
    }
  }
  // These are loaded on first use, because they would add a fifth to the start-up.
  const [{ crc32, deflate }, { promisify }] = await Promise.all([import("node:zlib"), import("node:util")]);
  const chunk = (type: string, data: Uint8Array<ArrayBuffer>) => {
    const name = new TextEncoder().encode(type);
    return [bigEndian(data.length), name, data, bigEndian(data.length > 0 ? crc32(data, crc32(name)) : crc32(name))];
  };
  const header = Ihdr.encode({ width, height, bit_depth: 8, colour_type: COLOUR_TYPE_RGB });
  const data = new Uint8Array(await promisify(deflate)(rows, { level: 3 }));
  rows.buffer.transfer(0);
  const parts = [SIGNATURE, ...chunk("IHDR", header), ...chunk("IDAT", data), ...chunk("IEND", new Uint8Array())];
  return await new Blob(parts).bytes();
}

function bigEndian(value: number): Uint8Array<ArrayBuffer> {
  return Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
}
