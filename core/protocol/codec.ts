/** Payloads to and from bytes. Both supported architectures are little-endian, and so is the wire. */
import { ProtocolError } from "../errors.ts";
import { type Fields, type Struct, struct, type ValueOf as FieldValue } from "../struct.ts";

export interface Codec<T> {
  encode(value: T): Uint8Array;
  /** Throws a {@link ProtocolError} if the bytes have the wrong size or shape. */
  decode(bytes: Uint8Array): T;
}

/** A codec for a payload that always has the same size. */
export interface FixedCodec<T> extends Codec<T> {
  readonly size: number;
}

export type ValueOf<C> = C extends Codec<infer T> ? T : never;

/**
 * A payload that is a C structure.
 *
 * @param padding How many bytes C adds at its end. They are sent as zeros, and a peer may leave them out.
 */
export function payload<const F extends Fields>(fields: F, padding = 0): FixedCodec<FieldValue<Struct<F>>> {
  const layout = struct(fields);
  return {
    size: layout.size + padding,
    encode(value) {
      const view = new DataView(new ArrayBuffer(layout.size + padding));
      layout.write(view, 0, value as never);
      return new Uint8Array(view.buffer);
    },
    decode(bytes) {
      if (bytes.length !== layout.size) expectSize(bytes, layout.size + padding);
      return layout.decode(bytes);
    },
  };
}

/** Wraps a codec so that its values are converted after decoding and before encoding. */
export function convert<A, B>(codec: Codec<A>, decode: (value: A) => B, encode: (value: B) => A): Codec<B> {
  return { encode: (value) => codec.encode(encode(value)), decode: (bytes) => decode(codec.decode(bytes)) };
}

/** A 64-bit size or offset as a `number`. Throws if that would round it. */
export function exactNumber(value: bigint): number {
  if (value > Number.MAX_SAFE_INTEGER) throw new ProtocolError(`${value} is too large for a size or an offset`);
  return Number(value);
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
