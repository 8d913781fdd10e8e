/** How much memory a 3D resource takes. */
import type { ValueOf } from "../../mod.ts";
import type { ResourceCreate3d } from "./protocol.ts";

/** The fields of RESOURCE_CREATE_3D that describe the resource. */
export type Shape3d = Omit<ValueOf<typeof ResourceCreate3d>, "resource_id" | "padding">;

/**
 * The ranges of `enum virgl_formats` that hold S3TC and RGTC, and BPTC. Other compressed formats count as uncompressed,
 * because hosts often store them that way.
 */
const COMPRESSED_FORMATS = [[105, 116], [255, 258]];
const BLOCK_HEIGHT = 4;

/** `stride` is the size in bytes of one row at mipmap level 0. In a compressed format, that is a row of blocks. */
export function textureBytes(shape: Shape3d, stride: number): number {
  const { format, height, depth, array_size, last_level, nr_samples } = shape;
  const compressed = COMPRESSED_FORMATS.some(([first, last]) => format >= first && format <= last);
  let bytes = 0;
  for (let level = 0; level <= last_level; level++) {
    const reduced = (size: number) => Math.max(1, Math.ceil(size / 2 ** level));
    bytes += reduced(stride) * reduced(compressed ? height / BLOCK_HEIGHT : height) * reduced(depth);
  }
  return bytes * Math.max(array_size, 1) * Math.max(nr_samples, 1);
}
