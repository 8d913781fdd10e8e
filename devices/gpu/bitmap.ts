import { locate } from "../../ffi/libc/move.ts";
import type { Rect, Size } from "./rect.ts";

export const BYTES_PER_PIXEL = 4;
const CACHE_LINE = 64;

const swapRedAndBlue = (pixel: number) => pixel & 0xff00ff00 | pixel >>> 16 & 0xff | (pixel & 0xff) << 16;
const reverse = (pixel: number) => pixel >>> 24 | pixel >>> 8 & 0xff00 | (pixel & 0xff00) << 8 | pixel << 24;

type RowConverter = (words: Int32Array, start: number, end: number) => void;

// Each has its own loop, so that V8 inlines the arithmetic.
const fromRgba: RowConverter = (words, start, end) => {
  for (let i = start; i < end; i++) words[i] = swapRedAndBlue(words[i]);
};
const fromArgb: RowConverter = (words, start, end) => {
  for (let i = start; i < end; i++) words[i] = reverse(words[i]);
};
const fromAbgr: RowConverter = (words, start, end) => {
  for (let i = start; i < end; i++) words[i] = words[i] >>> 8 | words[i] << 24;
};

/**
 * By `enum virtio_gpu_formats`, whose names give the order in memory. X is treated as A, because Linux makes its cursors
 * as B8G8R8X8 and puts their alpha there.
 */
const CONVERTERS = new Map<number, RowConverter | undefined>([
  [/* B8G8R8A8 */ 1, undefined],
  [/* B8G8R8X8 */ 2, undefined],
  [/* A8R8G8B8 */ 3, fromArgb],
  [/* X8R8G8B8 */ 4, fromArgb],
  [/* R8G8B8A8 */ 67, fromRgba],
  [/* X8B8G8R8 */ 68, fromAbgr],
  [/* A8B8G8R8 */ 121, fromAbgr],
  [/* R8G8B8X8 */ 134, fromRgba],
]);

export function isPlainFormat(format: number): boolean {
  return CONVERTERS.has(format);
}

/**
 * Pixels as a display takes them: blue, green, red and alpha, with no gap between rows. Its maker holds it, and it is
 * freed when the last holder lets go: V8 would leave dead pictures lying until they reach a tenth of the guest's memory.
 */
export class Bitmap implements Size {
  readonly width: number;
  readonly height: number;
  readonly stride: number;
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly #words: Int32Array;
  #holders = 1;

  constructor({ width, height }: Size) {
    this.width = width;
    this.height = height;
    this.stride = width * BYTES_PER_PIXEL;
    const room = new Uint8Array(this.stride * height + CACHE_LINE);
    // Copies between the guest's pages, these pixels and a socket are faster if all three are aligned alike.
    const start = -locate(room) & CACHE_LINE - 1;
    this.bytes = room.subarray(start, start + this.stride * height);
    this.#words = new Int32Array(room.buffer, start, width * height);
  }

  hold(): this {
    this.#holders++;
    return this;
  }

  release(): void {
    if (--this.#holders === 0) this.bytes.buffer.transfer(0);
  }

  offsetOf(x: number, y: number): number {
    return y * this.stride + x * BYTES_PER_PIXEL;
  }

  /** Puts in order a rectangle that has just been filled in the guest's `format`. */
  convert({ x, y, width, height }: Rect, format: number): void {
    const convertRow = CONVERTERS.get(format);
    if (convertRow === undefined) return;
    for (let row = y; row < y + height; row++) {
      convertRow(this.#words, row * this.width + x, row * this.width + x + width);
    }
  }

  /** A copy as opaque red, green, blue and alpha. */
  toRgba({ x, y, width, height }: Rect): Uint8ClampedArray<ArrayBuffer> {
    const target = new Int32Array(width * height);
    for (let row = 0, to = 0; row < height; row++) {
      const start = (y + row) * this.width + x;
      for (let from = start; from < start + width; from++) {
        target[to++] = swapRedAndBlue(this.#words[from]) | 0xff000000;
      }
    }
    return new Uint8ClampedArray(target.buffer);
  }
}
