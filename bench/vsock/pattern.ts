/** What the guest and the host program agree on. */

export const SINK_PORT = 1;
export const SOURCE_PORT = 2;
export const ECHO_PORT = 3;
/** An echo for one connection at a time, with plain blocking calls. */
export const LONE_ECHO_PORT = 4;

/** A bulk transfer goes in blocks, each of which is the pattern. */
export const BLOCK_BYTES = 2 ** 20;
export const PATTERN = new Uint8Array(BLOCK_BYTES).map((_, i) => Math.imul(i + 1, 0x9e3779b1) >>> 24);

/** A timed run checks one byte in this many, so that checking is not what is measured. */
const SPARSE_STRIDE = 1021;

/** Throws unless `bytes` are the stream's from `offset` on. */
export function checkPattern(bytes: Uint8Array, length: number, offset: number, everyByte: boolean): void {
  const start = offset % BLOCK_BYTES;
  for (let i = 0, stride = everyByte ? 1 : SPARSE_STRIDE; i < length; i += stride) {
    if (bytes[i] !== PATTERN[(start + i) & (BLOCK_BYTES - 1)]) throw new Error(`Byte ${offset + i} is wrong`);
  }
}

/** The first message on a bulk connection: how many bytes, and whether to check them all. */
export function order(bytes: number, everyByte: boolean): Uint8Array {
  return new Uint8Array(Float64Array.of(bytes, Number(everyByte)).buffer);
}

export const ORDER_BYTES = 16;

export function readOrder(message: Uint8Array): { bytes: number; everyByte: boolean } {
  const [bytes, everyByte] = new Float64Array(message.slice().buffer);
  return { bytes, everyByte: everyByte === 1 };
}
