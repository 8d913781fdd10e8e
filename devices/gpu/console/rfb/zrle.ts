/** RFC 6143, 7.7.6 ZRLE: the tiles, before they are compressed. Each is written in the shortest of five forms. */
import type { Bitmap } from "../../bitmap.ts";
import type { Rect } from "../../rect.ts";
import type { PixelWriter } from "./pixel_format.ts";
import { TILE } from "./tiles.ts";

/** A tile's first byte is the size of its palette, plus this if it has runs. */
const RUN_LENGTH_ENCODED = 128;
const MAX_PALETTE = 127;
const MAX_PACKED_PALETTE = 16;
/** In a run's palette index, this says that a length follows. */
const LONGER_THAN_ONE = 128;
const RGB = 0xffffff;

// One tile is worked on at a time, from start to end, so all connections share these.
const runColors = new Int32Array(TILE * TILE);
const runEnds = new Uint16Array(TILE * TILE);
const runIndices = new Uint8Array(TILE * TILE);
const palette = new Int32Array(MAX_PALETTE);
/** A hash table with open addressing. A slot holds a palette index plus one, or 0 if it is free. */
const slots = new Uint8Array(256);

/** Writes a tile at `at`, and returns where it ends. */
export function writeTile(out: DataView, at: number, pixels: PixelWriter, bitmap: Bitmap, tile: Rect): number {
  const { width, height } = tile;
  const runs = findRuns(bitmap, tile);
  const colors = findPalette(runs);
  const indexBits = colors <= 2 ? 1 : colors <= 4 ? 2 : 4;
  // The sizes count one byte for each run's length, which is near enough.
  const rawSize = width * height * pixels.size;
  const plainRunsSize = runs * (pixels.size + 1);
  const indexedRunsSize = colors > MAX_PALETTE ? Infinity : colors * pixels.size + Math.min(2 * runs, width * height);
  const packedSize = colors > MAX_PACKED_PALETTE ? Infinity : colors * pixels.size + width * height * indexBits / 8;
  const shortest = Math.min(rawSize, plainRunsSize, indexedRunsSize, packedSize);

  const isPacked = colors === 1 || shortest === packedSize;
  const paletteSize = isPacked || shortest === indexedRunsSize ? colors : 0;
  const hasRuns = !isPacked && (paletteSize > 0 || shortest === plainRunsSize);
  out.setUint8(at++, paletteSize + (hasRuns ? RUN_LENGTH_ENCODED : 0));
  for (let i = 0; i < paletteSize; i++) at = pixels.write(out, at, palette[i]);
  if (colors === 1) return at;
  if (isPacked) return writePacked(out, at, tile, indexBits);
  return hasRuns
    ? writeRuns(out, at, runs, paletteSize > 0 ? undefined : pixels)
    : pixels.writeRect(out, at, bitmap, tile);
}

/** Fills `runColors` and `runEnds`, and returns how many runs there are. A run may go on in the next row. */
function findRuns({ words, width: stride }: Bitmap, { x, y, width, height }: Rect): number {
  let run = 0;
  let color = runColors[0] = words[y * stride + x] & RGB;
  for (let row = 0; row < height; row++) {
    const start = (y + row) * stride + x;
    for (let column = 0; column < width; column++) {
      const pixel = words[start + column] & RGB;
      if (pixel === color) continue;
      runEnds[run++] = row * width + column;
      runColors[run] = color = pixel;
    }
  }
  runEnds[run] = width * height;
  return run + 1;
}

/** Fills `palette` and `runIndices`, and returns the count of colours. It stops at one more than a palette holds. */
function findPalette(runs: number): number {
  let colors = 0;
  slots.fill(0);
  for (let run = 0; run < runs; run++) {
    const color = runColors[run];
    let slot = Math.imul(color, 0x9e3779b1) >>> 24;
    while (slots[slot] !== 0 && palette[slots[slot] - 1] !== color) slot = slot + 1 & 0xff;
    if (slots[slot] === 0) {
      if (colors === MAX_PALETTE) return colors + 1;
      palette[colors] = color;
      slots[slot] = ++colors;
    }
    runIndices[run] = slots[slot] - 1;
  }
  return colors;
}

/** Writes each pixel's palette index. The leftmost is in the top bits of a byte, and each row starts a new byte. */
function writePacked(out: DataView, at: number, { width, height }: Rect, indexBits: number): number {
  for (let pixel = 0, run = 0; pixel < width * height;) {
    for (const rowEnd = pixel + width; pixel < rowEnd;) {
      let byte = 0;
      for (let shift = 8 - indexBits; shift >= 0 && pixel < rowEnd; shift -= indexBits) {
        byte |= runIndices[run] << shift;
        run += +(++pixel === runEnds[run]);
      }
      out.setUint8(at++, byte);
    }
  }
  return at;
}

/** Writes each run's colour with `pixels`, or else its palette index, and then its length. */
function writeRuns(out: DataView, at: number, runs: number, pixels: PixelWriter | undefined): number {
  for (let run = 0, start = 0; run < runs; start = runEnds[run++]) {
    let rest = runEnds[run] - start - 1;
    if (pixels) at = pixels.write(out, at, runColors[run]);
    else out.setUint8(at++, runIndices[run] | (rest > 0 ? LONGER_THAN_ONE : 0));
    if (!pixels && rest === 0) continue;
    // A length is one more than the sum of its bytes, of which all but the last are 255.
    for (; rest >= 255; rest -= 255) out.setUint8(at++, 255);
    out.setUint8(at++, rest);
  }
  return at;
}
