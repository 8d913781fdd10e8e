/** The rectangles of an update: RFC 6143, 7.7.1 Raw Encoding, and the compressed stream of 7.7.6 ZRLE. */
import { constants, deflateRawSync } from "node:zlib";
import { type Bitmap, BYTES_PER_PIXEL } from "../../bitmap.ts";
import type { Rect } from "../../rect.ts";
import { PixelWriter } from "./pixel_format.ts";
import * as P from "./protocol.ts";
import { MAX_RUN, TILE, tilesOf } from "./tiles.ts";
import { writeTile } from "./zrle.ts";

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
  encode(bitmap: Bitmap, rect: Rect): Uint8Array {
    const end = this.#encoding === P.ENCODING_RAW
      ? this.#pixels.writeRect(this.#view, P.Rectangle.size, bitmap, rect)
      : this.#writeZrle(P.Rectangle.size, bitmap, rect);
    P.Rectangle.write(this.#view, 0, { ...rect, encoding_type: this.#encoding });
    return this.#bytes.subarray(0, end);
  }

  /** Writes at `start`, and returns where it has stopped. */
  #writeZrle(start: number, bitmap: Bitmap, rect: Rect): number {
    let length = 0;
    for (const tile of tilesOf(rect)) length = writeTile(this.#view, length, this.#pixels, bitmap, tile);
    // A connection has one zlib stream. Pieces that are compressed apart and flushed can be joined into that.
    const chunkSize = roomFor(length);
    const options = { level: 1, finishFlush: constants.Z_SYNC_FLUSH, chunkSize };
    const compressed = deflateRawSync(this.#bytes.subarray(0, length), options);
    const header = ZLIB_HEADER.subarray(this.#zlibHasStarted ? ZLIB_HEADER.length : 0);
    this.#zlibHasStarted = true;
    const size = header.length + compressed.length;
    P.Word.write(this.#view, start, { value: size });
    this.#bytes.set(header, start + P.Word.size);
    this.#bytes.set(compressed, start + P.Word.size + header.length);
    // Unless it is part of Node's pool, the chunk is freed at once. V8 would let chunks pile up beside a large guest.
    if (compressed.buffer.byteLength === chunkSize) (compressed.buffer as ArrayBuffer).transfer(0);
    return start + P.Word.size + size;
  }

  [Symbol.dispose](): void {
    this.#bytes.buffer.transfer(0);
  }
}
