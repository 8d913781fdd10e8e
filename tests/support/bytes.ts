/** Little-endian bytes, built without the product's codec so that the two cannot share a mistake. */
type Integer = number | bigint;

export const u16 = (...values: number[]) => new Uint8Array(Uint16Array.from(values).buffer);
export const u32 = (...values: number[]) => new Uint8Array(Uint32Array.from(values).buffer);
export const u64 = (...values: Integer[]) => new Uint8Array(BigUint64Array.from(values, BigInt).buffer);
export const cat = (...parts: Uint8Array[]) => Uint8Array.from(parts.flatMap((part) => [...part]));
export const ascii = (text: string) => new TextEncoder().encode(text);
/** White space is ignored. */
export const fromHex = (text: string) => Uint8Array.fromHex(text.replace(/\s/g, ""));

/** Bytes that are never 0 and do not repeat at any power of two. */
export function pattern(length: number, seed = 0): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length);
  for (let i = 0; i < length; i++) bytes[i] = (i + seed) % 251 + 1;
  return bytes;
}
