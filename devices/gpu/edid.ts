/** A monitor's description, as the base block of VESA E-EDID 1.4. */
import type { Size } from "./rect.ts";

/** A detailed timing has 12 bits for each. */
export const MAX_MODE_SIZE = 4095;
const REFRESH_HZ = 60;
/** In units of 10 kHz. Decoders take less than 10 MHz for garbage. */
const [MIN_CLOCK, MAX_CLOCK] = [1000, 0xffff];
/** Reduced blanking, since no beam has to travel. */
const HORIZONTAL = { front: 48, sync: 32, blank: 160 };
const VERTICAL = { front: 3, sync: 6, blank: 45 };
const MM_PER_PIXEL = 25.4 / 96;

/** Red, green, blue and white of sRGB, each as x and y. */
const CHROMATICITY = [0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329].map((value) => Math.round(value * 1024));

/** Further modes at 60 Hz, as a width and the code of a ratio: 16:10, 4:3, 5:4 or 16:9. */
const STANDARD_MODES = [[1280, 3], [1280, 0], [1280, 2], [1440, 0], [1600, 1], [1680, 0], [1920, 3], [1920, 0]];

/** A monitor that prefers `size`. */
export function makeEdid(size: Size, serial: number): Uint8Array {
  const [width, height] = [size.width, size.height].map((pixels) => Math.min(pixels, MAX_MODE_SIZE));
  const [widthMm, heightMm] = [width, height].map((pixels) => Math.max(10, Math.round(pixels * MM_PER_PIXEL)));
  const lowBits = (values: number[]) => values.reduce((byte, value) => byte << 2 | value & 3, 0);
  const maker = [..."VHK"].reduce((code, letter) => code << 5 | letter.charCodeAt(0) & 31, 0);
  const block = Uint8Array.of(
    ...[0, 255, 255, 255, 255, 255, 255, 0],
    ...[maker >> 8, maker, /* product */ 1, 0, /* serial */ serial + 1, 0, 0, 0, /* week, year from 1990 */ 0, 30],
    ...[/* version */ 1, 4, /* digital, 8 bits a colour, DisplayPort */ 0xa5],
    ...[Math.round(widthMm / 10), Math.round(heightMm / 10), /* gamma 2.2 */ 120],
    /* sRGB, and the first timing is the native one */ 0x06,
    ...[lowBits(CHROMATICITY.slice(0, 4)), lowBits(CHROMATICITY.slice(4)), ...CHROMATICITY.map((value) => value >> 2)],
    ...[/* 640x480 and 800x600 */ 0x21, /* 1024x768 */ 0x08, 0],
    ...STANDARD_MODES.flatMap(([pixels, ratio]) => [pixels / 8 - 31, ratio << 6]),
    ...detailedTiming(width, height, widthMm, heightMm),
    ...descriptor(0xfc, [...new TextEncoder().encode("vhostkit\n".padEnd(13))]),
    ...descriptor(/* unused */ 0x10),
    ...descriptor(/* unused */ 0x10),
    ...[/* extensions */ 0, /* checksum */ 0],
  );
  block[127] = -block.reduce((sum, byte) => sum + byte, 0);
  return block;
}

function detailedTiming(width: number, height: number, widthMm: number, heightMm: number): number[] {
  const wanted = Math.round((width + HORIZONTAL.blank) * (height + VERTICAL.blank) * REFRESH_HZ / 10_000);
  const clock = Math.min(Math.max(wanted, MIN_CLOCK), MAX_CLOCK);
  const pair = (a: number, b: number) => [a, b, (a >> 8) << 4 | b >> 8];
  return [
    ...[clock, clock >> 8, ...pair(width, HORIZONTAL.blank), ...pair(height, VERTICAL.blank)],
    ...[HORIZONTAL.front, HORIZONTAL.sync, VERTICAL.front << 4 | VERTICAL.sync, 0, ...pair(widthMm, heightMm)],
    ...[/* borders */ 0, 0, /* separate syncs, the horizontal one positive */ 0x1a],
  ];
}

function descriptor(tag: number, data: number[] = new Array(13).fill(0)): number[] {
  return [0, 0, 0, tag, 0, ...data];
}
