/** The guest's cursor as a pseudo-rectangle, so that the client draws it with no delay. */
import { BYTES_PER_PIXEL } from "../../bitmap.ts";
import type { CursorImage } from "../../display_channel.ts";
import { CURSOR_SIZE } from "../../protocol.ts";
import { PixelWriter } from "./pixel_format.ts";
import * as P from "./protocol.ts";

export const CURSOR_ENCODINGS = [P.ENCODING_CURSOR, P.ENCODING_CURSOR_WITH_ALPHA, P.ENCODING_VMWARE_CURSOR];
const VMWARE_ALPHA_CURSOR = 1;

/** Without an image, the cursor is one transparent pixel. */
export function encodeCursor(image: CursorImage | undefined, encoding: number, format: P.PixelFormat): Uint8Array {
  const side = image ? CURSOR_SIZE : 1;
  const { pixels = new Uint8Array(BYTES_PER_PIXEL), hotX = 0, hotY = 0 } = image ?? {};
  // Clients hang up on a hot spot that is outside the image.
  const [x, y] = [Math.min(hotX, side - 1), Math.min(hotY, side - 1)];
  const header = P.Rectangle.encode({ x, y, width: side, height: side, encoding_type: encoding });
  if (encoding === P.ENCODING_CURSOR) return P.concat(header, ...withMask(pixels, side, format));
  const rgba = pixels.map((_, i) => pixels[i % 2 === 0 ? i ^ 2 : i]);
  if (encoding === P.ENCODING_CURSOR_WITH_ALPHA) {
    return P.concat(header, P.Word.encode({ value: P.ENCODING_RAW }), rgba);
  }
  return P.concat(header, Uint8Array.of(VMWARE_ALPHA_CURSOR, 0), rgba);
}

/** RFC 6143, 7.8.1 Cursor Pseudo-Encoding: the pixels in the client's format, and one bit for each that is opaque. */
function withMask(pixels: Uint8Array, side: number, format: P.PixelFormat): [colors: Uint8Array, mask: Uint8Array] {
  const writer = new PixelWriter(format);
  const colors = new DataView(new ArrayBuffer(pixels.length));
  const mask = new Uint8Array(Math.ceil(side / 8) * side);
  new Int32Array(pixels.slice().buffer).forEach((pixel, i) => {
    writer.write(colors, i * writer.size, pixel);
    // The top bit of the alpha is the pixel's sign.
    if (pixel < 0) mask[i >> 3] |= 0x80 >> i % 8;
  });
  return [new Uint8Array(colors.buffer, 0, side * side * writer.size), mask];
}
