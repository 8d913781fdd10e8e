/** How much memory a 3D resource takes. */
import type { Shape3d } from "./virgl_resource.ts";

/** The first and last of S3TC and RGTC, and of BPTC, in `enum virgl_formats`. Hosts often unpack the other kinds. */
const COMPRESSED_FORMATS = [[105, 116], [255, 258]];
const BLOCK_HEIGHT = 4;

/** `stride` is the bytes of one row at level 0. For a compressed format that is a row of blocks. */
export function textureBytes(shape: Shape3d, stride: number): number {
  const { format, height, depth, arraySize, lastLevel, samples } = shape;
  const compressed = COMPRESSED_FORMATS.some(([first, last]) => format >= first && format <= last);
  let bytes = 0;
  for (let level = 0; level <= lastLevel; level++) {
    const reduced = (size: number) => Math.max(1, Math.ceil(size / 2 ** level));
    bytes += reduced(stride) * reduced(compressed ? height / BLOCK_HEIGHT : height) * reduced(depth);
  }
  return bytes * Math.max(arraySize, 1) * Math.max(samples, 1);
}
