/** Pixels in the display's format, and the conversion from the guest's formats. */
import { locate } from "../../ffi/libc/move.ts";
import * as P from "./protocol.ts";
import type { Rect, Size } from "./rect.ts";

export const BYTES_PER_PIXEL = 4;
const CACHE_LINE = 64;

/** The pixels of one scanout. They are borrowed from the device: copy what you need before the next `await`. */
export interface Frame extends Size {
  /** Row by row from the top left corner, each pixel as blue, green, red and a byte that means nothing. */
  readonly pixels: Uint8Array;
  /** The bytes from the start of one row to the start of the next. It is a multiple of 4. */
  readonly stride: number;
}

const swapRedAndBlue = (pixel: number) => pixel & 0xff00ff00 | pixel >>> 16 & 0xff | (pixel & 0xff) << 16;
const reverse = (pixel: number) => pixel >>> 24 | pixel >>> 8 & 0xff00 | (pixel & 0xff00) << 8 | pixel << 24;

type RowConverter = (words: Int32Array, start: number, end: number) => void;

// Each converter has its own loop, so that V8 inlines the arithmetic.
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
 * The converter for each 2D format, or none if it is the display's. X is treated as A, because Linux creates its cursors
 * as B8G8R8X8 and keeps their alpha in the X.
 */
const CONVERTERS = new Map<number, RowConverter | undefined>([
  [P.VIRTIO_GPU_FORMAT_B8G8R8A8_UNORM, undefined],
  [P.VIRTIO_GPU_FORMAT_B8G8R8X8_UNORM, undefined],
  [P.VIRTIO_GPU_FORMAT_A8R8G8B8_UNORM, fromArgb],
  [P.VIRTIO_GPU_FORMAT_X8R8G8B8_UNORM, fromArgb],
  [P.VIRTIO_GPU_FORMAT_R8G8B8A8_UNORM, fromRgba],
  [P.VIRTIO_GPU_FORMAT_X8B8G8R8_UNORM, fromAbgr],
  [P.VIRTIO_GPU_FORMAT_A8B8G8R8_UNORM, fromAbgr],
  [P.VIRTIO_GPU_FORMAT_R8G8B8X8_UNORM, fromRgba],
]);

export function is2dFormat(format: number): boolean {
  return CONVERTERS.has(format);
}

/**
 * Pixels as a display takes them: blue, green, red and alpha, with no gap between rows.
 *
 * A bitmap counts its references, starting with its creator's, and frees its memory when the last is released. V8 would
 * not collect unused bitmaps until they add up to a tenth of the guest's memory.
 */
export class Bitmap implements Size {
  readonly width: number;
  readonly height: number;
  readonly stride: number;
  readonly bytes: Uint8Array<ArrayBuffer>;
  /** The same memory, one pixel to a word. */
  readonly words: Int32Array;
  #references = 1;

  constructor({ width, height }: Size) {
    this.width = width;
    this.height = height;
    this.stride = width * BYTES_PER_PIXEL;
    const padded = new Uint8Array(this.stride * height + CACHE_LINE);
    // Copies between the guest's pages, these pixels and a socket are faster if all three have the same alignment.
    const start = -locate(padded) & CACHE_LINE - 1;
    this.bytes = padded.subarray(start, start + this.stride * height);
    this.words = new Int32Array(padded.buffer, start, width * height);
  }

  retain(): this {
    this.#references++;
    return this;
  }

  release(): void {
    if (--this.#references === 0) this.bytes.buffer.transfer(0);
  }

  offsetOf(x: number, y: number): number {
    return y * this.stride + x * BYTES_PER_PIXEL;
  }

  /** Converts a rectangle in place, after it has been filled with pixels in the guest's `format`. */
  convert({ x, y, width, height }: Rect, format: number): void {
    const convertRow = CONVERTERS.get(format);
    if (convertRow === undefined) return;
    for (let row = y; row < y + height; row++) {
      convertRow(this.words, row * this.width + x, row * this.width + x + width);
    }
  }
}

/** Copies a rectangle as red, green, blue and an alpha of 255. */
export function toRgba(frame: Frame, { x, y, width, height }: Rect): Uint8ClampedArray<ArrayBuffer> {
  const { pixels, stride } = frame;
  const words = new Int32Array(pixels.buffer, pixels.byteOffset, pixels.length / BYTES_PER_PIXEL);
  const target = new Int32Array(width * height);
  for (let row = 0, to = 0; row < height; row++) {
    const start = (y + row) * stride / BYTES_PER_PIXEL + x;
    for (let from = start; from < start + width; from++) target[to++] = swapRedAndBlue(words[from]) | 0xff000000;
  }
  return new Uint8ClampedArray(target.buffer);
}
