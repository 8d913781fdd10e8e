/** Builds codecs for C structures. Both supported architectures are little-endian, and so is the wire. */
import { ProtocolError } from "../errors.ts";

export interface Codec<T> {
  encode(value: T): Uint8Array;
  /** Throws a {@link ProtocolError} if the bytes have the wrong size or shape. */
  decode(bytes: Uint8Array): T;
}

export type ValueOf<C> = C extends Codec<infer T> ? T : never;

/** Each field's width in bits and its offset in bytes. */
type Layout = Record<string, readonly [bits: 8 | 16 | 32 | 64, offset: number]>;
type Fields<L extends Layout> = { -readonly [K in keyof L]: L[K][0] extends 64 ? bigint : number };

/** Padding is sent as zeros and ignored on arrival. `unpaddedSize` admits peers that leave out the padding at the end. */
export function struct<const L extends Layout>(size: number, layout: L, unpaddedSize = size): Codec<Fields<L>> {
  const fields = Object.entries(layout);
  return {
    encode(value: Record<string, number | bigint>): Uint8Array {
      const view = new DataView(new ArrayBuffer(size));
      for (const [name, [bits, offset]] of fields) {
        const field = BigInt(value[name]);
        if (BigInt.asUintN(bits, field) !== field) {
          throw new RangeError(`Cannot encode ${name}: ${field} does not fit in ${bits} bits`);
        }
        if (bits === 64) view.setBigUint64(offset, field, true);
        else view[`setUint${bits}`](offset, Number(field), true);
      }
      return new Uint8Array(view.buffer);
    },
    decode(bytes: Uint8Array): Fields<L> {
      if (bytes.length !== unpaddedSize) expectSize(bytes, size);
      const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      return Object.fromEntries(fields.map(([name, [bits, offset]]) => [
        name,
        bits === 64 ? view.getBigUint64(offset, true) : view[`getUint${bits}`](offset, true),
      ])) as Fields<L>;
    },
  };
}

/** A codec for another form of the same value. */
export function convert<A, B>(codec: Codec<A>, decode: (value: A) => B, encode: (value: B) => A): Codec<B> {
  return { encode: (value) => codec.encode(encode(value)), decode: (bytes) => decode(codec.decode(bytes)) };
}

export function expectSize(bytes: Uint8Array, size: number): void {
  if (bytes.length !== size) throw new ProtocolError(`the payload has ${bytes.length} bytes instead of ${size}`);
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}
