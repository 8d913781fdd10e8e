/** How much memory a guest's resources may take, unless the program sets a limit. */
import { BYTES_PER_PIXEL } from "./bitmap.ts";

export const MIN_MEMORY_MIB = { plain: 256, virgl: 2048 };
/** The front end reports the monitors, so it must not be able to raise the limit without end. */
export const MAX_MEMORY_MIB = { plain: 4096, virgl: 8192 };
/**
 * A desktop keeps up to three pictures of each monitor, and so does a login screen behind it. The console has one more.
 * In 3D a picture that is shown counts twice, and each window's pictures are resources too.
 */
const PICTURES_PER_MONITOR = { plain: 8, virgl: 32 };

/** The limit in bytes for monitors that have this many pixels together. */
export function defaultMemoryLimit(pixels: number, mode: "plain" | "virgl"): number {
  const wanted = PICTURES_PER_MONITOR[mode] * pixels * BYTES_PER_PIXEL;
  return Math.min(Math.max(wanted, MIN_MEMORY_MIB[mode] * 2 ** 20), MAX_MEMORY_MIB[mode] * 2 ** 20);
}
