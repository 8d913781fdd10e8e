/** The two encodings of pixels: RFC 6143, 7.7.1 Raw Encoding and 7.7.6 ZRLE. */
import { constants, deflateRaw } from "node:zlib";
import { type Bitmap, BYTES_PER_PIXEL } from "../../bitmap.ts";
import type { Rect } from "../../rect.ts";
import { PixelWriter } from "./pixel_format.ts";
import * as P from "./protocol.ts";
import { MAX_RUN, TILE } from "./tiles.ts";

/** The subencodings of a ZRLE tile. The ones with a palette are not used, as zlib finds much of what they would. */
const TILE_RAW = 0;
const TILE_SOLID = 1;
const TILE_PLAIN_RLE = 128;
const RGB = 0xffffff;
/** Deflate with a window of 32 KiB, at the fastest level. */
const ZLIB_HEADER = Uint8Array.of(0x78, 0x01);

/** The most bytes that these become. At its fastest level, deflate spends up to 9 bits on a byte. Headers add a little. */
const roomFor = (bytes: number) => Math.ceil(bytes * 9 / 8) + 1024;

/** Encodes the rectangles of one connection, one at a time. Each has at most `MAX_RUN` tiles. */
export class Encoder implements Disposable {
  readonly #bytes = new Uint8Array(roomFor(MAX_RUN * TILE * TILE * BYTES_PER_PIXEL));
  readonly #view = new DataView(this.#bytes.buffer);
  #format: P.PixelFormat | undefined;
  #encoding = P.ENCODING_RAW;
  #pixels!: PixelWriter;
  #zlibHasStarted = false;

  configure(format: P.PixelFormat, encoding: number): void {
    if (format === this.#format && encoding === this.#encoding) return;
    this.#format = format;
    this.#encoding = encoding;
    this.#pixels = new PixelWriter(format, encoding === P.ENCODING_ZRLE);
  }

  /** A rectangle with its header. The bytes are valid until the next call. */
  async encode(bitmap: Bitmap, rect: Rect): Promise<Uint8Array> {
    const start = P.Rectangle.size;
    const end = this.#encoding === P.ENCODING_RAW
      ? this.#writePixels(start, bitmap, rect)
      : await this.#writeZrle(start, bitmap, rect);
    P.Rectangle.write(this.#view, 0, { ...rect, encoding_type: this.#encoding });
    return this.#bytes.subarray(0, end);
  }

  /** This and the other `write` methods return where they have stopped. */
  #writePixels(at: number, bitmap: Bitmap, { x, y, width, height }: Rect): number {
    const [view, pixels, { words }] = [this.#view, this.#pixels, bitmap];
    for (let row = y; row < y + height; row++) {
      if (pixels.isNative) {
        this.#bytes.set(bitmap.bytes.subarray(bitmap.offsetOf(x, row), bitmap.offsetOf(x + width, row)), at);
        at += width * BYTES_PER_PIXEL;
      } else {
        for (let i = row * bitmap.width + x, end = i + width; i < end; i++) at = pixels.write(view, at, words[i]);
      }
    }
    return at;
  }

  async #writeZrle(start: number, bitmap: Bitmap, rect: Rect): Promise<number> {
    let length = 0;
    for (let left = 0; left < rect.width; left += TILE) {
      const tile = { x: rect.x + left, y: rect.y, width: Math.min(TILE, rect.width - left), height: rect.height };
      length = this.#writeTile(length, bitmap, tile);
    }
    // A connection has one zlib stream. Pieces that are compressed apart and flushed can be joined into that.
    const header = ZLIB_HEADER.subarray(this.#zlibHasStarted ? ZLIB_HEADER.length : 0);
    this.#zlibHasStarted = true;
    const at = start + P.Word.size + header.length;
    const compressed = await compressInto(this.#bytes.subarray(0, length), this.#bytes.subarray(at));
    P.Word.write(this.#view, start, { value: header.length + compressed });
    this.#bytes.set(header, start + P.Word.size);
    return at + compressed;
  }

  /** Writes runs of equal pixels, and starts again with plain pixels once the runs have turned out longer. */
  #writeTile(start: number, bitmap: Bitmap, tile: Rect): number {
    const [view, pixels, { words }] = [this.#view, this.#pixels, bitmap];
    const { x, y, width, height } = tile;
    const endIfRaw = start + 1 + width * height * pixels.size;
    let at = start + 1;
    let color = words[y * bitmap.width + x] & RGB;
    let run = 0;
    for (let row = y; row < y + height; row++) {
      for (let i = row * bitmap.width + x, end = i + width; i < end; i++, run++) {
        if ((words[i] & RGB) === color) continue;
        at = writeRunLength(view, pixels.write(view, at, color), run);
        color = words[i] & RGB;
        run = 0;
      }
      if (at > endIfRaw) {
        view.setUint8(start, TILE_RAW);
        return this.#writePixels(start + 1, bitmap, tile);
      }
    }
    const isSolid = at === start + 1;
    view.setUint8(start, isSolid ? TILE_SOLID : TILE_PLAIN_RLE);
    at = pixels.write(view, at, color);
    return isSolid ? at : writeRunLength(view, at, run);
  }

  [Symbol.dispose](): void {
    this.#bytes.buffer.transfer(0);
  }
}

/** A length is one more than the sum of its bytes, of which all but the last are 255. */
function writeRunLength(view: DataView, at: number, length: number): number {
  for (length--; length >= 255; length -= 255) view.setUint8(at++, 255);
  view.setUint8(at, length);
  return at + 1;
}

/** Compresses on another thread, and returns the new length. `target` may overlap `source`. */
function compressInto(source: Uint8Array, target: Uint8Array): Promise<number> {
  // One chunk holds all of the output, and is freed at once. V8 would let such chunks pile up beside a large guest.
  const chunkSize = roomFor(source.length);
  return new Promise((resolve, reject) => {
    deflateRaw(source, { level: 1, finishFlush: constants.Z_SYNC_FLUSH, chunkSize }, (error, output) => {
      if (error) return reject(error);
      target.set(output);
      resolve(output.length);
      if (output.buffer.byteLength === chunkSize) (output.buffer as ArrayBuffer).transfer(0);
    });
  });
}
