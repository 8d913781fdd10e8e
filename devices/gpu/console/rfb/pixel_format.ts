/** Turns the screen's pixels into those that a client has asked for. */
import { ProtocolError } from "../../../../mod.ts";
import { type Bitmap, BYTES_PER_PIXEL } from "../../bitmap.ts";
import type { Rect } from "../../rect.ts";
import * as P from "./protocol.ts";

/** The screen's own format, which a client gets unless it asks for another. */
export const NATIVE_FORMAT: P.PixelFormat = {
  ...{ bits_per_pixel: 32, depth: 24, big_endian_flag: 0, true_color_flag: 1 },
  ...{ red_max: 255, green_max: 255, blue_max: 255, red_shift: 16, green_shift: 8, blue_shift: 0 },
};

/** A client with a colour map is given a fixed one, whose index holds 3 bits of red, 3 of green and 2 of blue. */
const COLOR_MAP_LAYOUT = { red_max: 7, green_max: 7, blue_max: 3, red_shift: 0, green_shift: 3, blue_shift: 6 };
const COLORS = 256;
const CHANNELS = ["red", "green", "blue"] as const;

export function checkFormat(format: P.PixelFormat): void {
  const bits = format.bits_per_pixel;
  if (bits !== 8 && bits !== 16 && bits !== 32) throw new ProtocolError(`a pixel cannot have ${bits} bits`);
  for (const channel of format.true_color_flag ? CHANNELS : []) {
    if (format[`${channel}_max`] * 2 ** format[`${channel}_shift`] >= 2 ** bits) {
      throw new ProtocolError(`the ${channel} of its pixel format does not fit in ${bits} bits`);
    }
  }
}

/** The message that gives a client the colour map. */
export function colorMap(): Uint8Array {
  const colors = Array.from({ length: COLORS }, (_, index) => {
    const [red, green, blue] = CHANNELS.map((channel) => {
      const max = COLOR_MAP_LAYOUT[`${channel}_max`];
      return Math.round((index >> COLOR_MAP_LAYOUT[`${channel}_shift`] & max) * 0xffff / max);
    });
    return P.Color.encode({ red, green, blue });
  });
  return P.concat(
    P.SetColorMapEntries.encode({ message_type: P.SET_COLOR_MAP_ENTRIES, number_of_colors: COLORS }),
    ...colors,
  );
}

export class PixelWriter {
  /** The bytes of one pixel on the wire. */
  readonly size: number;
  /** The screen's bytes can be sent as they are. */
  readonly #isNative: boolean;
  /** What each value of red, then of green and of blue, adds to a pixel. The low byte is the first on the wire. */
  readonly #table = new Int32Array(3 * 256);

  /** With `compact`, a pixel of four bytes loses one that it does not use, as ZRLE's CPIXEL does. */
  constructor(format: P.PixelFormat, compact = false) {
    const layout = format.true_color_flag ? format : COLOR_MAP_LAYOUT;
    const size = format.bits_per_pixel / 8;
    const wire = new DataView(new ArrayBuffer(4));
    CHANNELS.forEach((channel, c) => {
      for (let level = 0; level < 256; level++) {
        const value = Math.round(level * layout[`${channel}_max`] / 255) << layout[`${channel}_shift`];
        wire.setInt32(0, value << 32 - format.bits_per_pixel);
        this.#table[256 * c + level] = format.big_endian_flag ? wire.getInt32(0, true) : value;
      }
    });
    const used = this.#table.reduce((bits, value) => bits | value);
    const [usesFirst, usesLast] = [(used & 0xff) !== 0, used >>> 24 !== 0];
    const shrinks = compact && size === 4 && format.true_color_flag && format.depth <= 24 && !(usesFirst && usesLast);
    if (shrinks && usesLast) this.#table.forEach((value, i) => this.#table[i] = value >>> 8);
    this.size = shrinks ? 3 : size;
    this.#isNative = this.size === 4 && this.#table.every((value, i) => value === (i & 0xff) << 16 - 8 * (i >> 8));
  }

  /** Writes one of the screen's pixels, and returns where it ends. Four bytes must fit at `at`, whatever its size. */
  write(out: DataView, at: number, pixel: number): number {
    const table = this.#table;
    out.setInt32(at, table[pixel >> 16 & 0xff] | table[256 + (pixel >> 8 & 0xff)] | table[512 + (pixel & 0xff)], true);
    return at + this.size;
  }

  /** Writes a rectangle's pixels, row by row, and returns where they end. */
  writeRect(out: DataView, at: number, bitmap: Bitmap, { x, y, width, height }: Rect): number {
    const [{ words }, bytes] = [bitmap, new Uint8Array(out.buffer, out.byteOffset)];
    for (let row = y; row < y + height; row++) {
      if (this.#isNative) {
        bytes.set(bitmap.bytes.subarray(bitmap.offsetOf(x, row), bitmap.offsetOf(x + width, row)), at);
        at += width * BYTES_PER_PIXEL;
      } else {
        for (let i = row * bitmap.width + x, end = i + width; i < end; i++) at = this.write(out, at, words[i]);
      }
    }
    return at;
  }
}
