/** Wire structures, declared once with the field names of their specification. */

/** A type on the wire: how many bytes it has, and how to read and write it. */
export interface Field<Value, Input = Value> {
  /** Its size in bytes. */
  readonly size: number;
  /** Reads it at `offset`. */
  read(view: DataView, offset: number): Value;
  /** Writes it at `offset`. Throws a `RangeError` if the value does not fit. */
  write(view: DataView, offset: number, value: Input): void;
}

/** The fields of a structure, by name and in order. */
export type Fields = Readonly<Record<string, Field<unknown, never>>>;

/** What reading a field or a structure gives. */
export type ValueOf<F> = F extends Field<infer Value, never> ? Value : never;

/** What writing a field or a structure takes. */
export type InputOf<F> = F extends Field<unknown, infer Input> ? Input : never;

/** A structure from {@link struct}. It can be a field of another. Fields that are not given are written as zeros. */
export interface Struct<F extends Fields> extends
  Field<
    { -readonly [Name in keyof F]: ValueOf<F[Name]> },
    { readonly [Name in keyof F]?: InputOf<F[Name]> }
  >
{
  /** Where each field starts, for a hot path that reads single fields itself. */
  readonly offsets: { readonly [Name in keyof F]: number };
  /** The structure as new bytes. */
  encode(value: InputOf<this>): Uint8Array<ArrayBuffer>;
  /** The structure at `offset` of `bytes`. Throws a `RangeError` if the bytes end before it does. */
  decode(bytes: Uint8Array, offset?: number): ValueOf<this>;
}

/**
 * Declares a structure. Its fields follow each other with no gaps, so padding is a field too.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { le16, le32, struct } from "@vhostkit/vhostkit";
 *
 * const Request = struct({ type: le16, gpio: le16, value: le32 });
 * assert.deepEqual(Request.encode({ type: 4, gpio: 3 }), Uint8Array.of(4, 0, 3, 0, 0, 0, 0, 0));
 * assert.equal(Request.offsets.value, 4);
 * ```
 */
export function struct<const F extends Fields>(fields: F): Struct<F> {
  let size = 0;
  const members = Object.entries(fields).map(([name, field]) => {
    if (typeof field?.read !== "function") {
      throw new TypeError(`Cannot declare the field ${name}: ${Deno.inspect(field)} is not a type such as le32`);
    }
    const at = size;
    size += field.size;
    return { name, field, at };
  });

  function read(view: DataView, offset: number): Record<string, unknown> {
    const value: Record<string, unknown> = {};
    for (const { name, field, at } of members) value[name] = field.read(view, offset + at);
    return value;
  }

  function write(view: DataView, offset: number, value: Record<string, unknown>): void {
    for (const name in value) {
      if (!Object.hasOwn(fields, name)) throw new TypeError(`Cannot encode ${name}: the structure has no such field`);
    }
    for (const { name, field, at } of members) {
      try {
        if (value[name] === undefined) zero(view, offset + at, field.size);
        else field.write(view, offset + at, value[name] as never);
      } catch (error) {
        (error as Error).message = (error as Error).message.replace(/^(Cannot encode )(?:a value|(\S+)):/, nest(name));
        throw error;
      }
    }
  }

  return {
    size,
    offsets: Object.fromEntries(members.map(({ name, at }) => [name, at])),
    read,
    write,
    encode(value: Record<string, unknown>) {
      const view = new DataView(new ArrayBuffer(size));
      write(view, 0, value);
      return new Uint8Array(view.buffer);
    },
    decode(bytes: Uint8Array, offset = 0) {
      if (offset + size > bytes.length) {
        throw new RangeError(`Cannot decode a structure of ${size} bytes: there are only ${bytes.length - offset}`);
      }
      return read(new DataView(bytes.buffer, bytes.byteOffset, bytes.length), offset);
    },
  } as unknown as Struct<F>;
}

/** Puts the name of a field in front of the names of those inside it, as in `r.width`. */
function nest(name: string): (match: string, start: string, inner?: string) => string {
  return (_, start, inner) => `${start}${inner ? `${name}.${inner}` : name}:`;
}

function zero(view: DataView, offset: number, size: number): void {
  for (let i = 0; i < size; i++) view.setUint8(offset + i, 0);
}

function misfit(value: unknown, room: string): RangeError {
  return new RangeError(
    `Cannot encode a value: ${Deno.inspect(value)} does not fit in ${room}`,
  );
}

function unsigned(value: number, bits: number): number {
  if (typeof value === "number" && value >>> 0 === value && (bits === 32 || value >>> bits === 0)) return value;
  throw misfit(value, `${bits} bits`);
}

/** One byte. */
export const u8: Field<number> = {
  size: 1,
  read: (view, offset) => view.getUint8(offset),
  write: (view, offset, value) => view.setUint8(offset, unsigned(value, 8)),
};

/** 16 bits, little-endian. */
export const le16: Field<number> = {
  size: 2,
  read: (view, offset) => view.getUint16(offset, true),
  write: (view, offset, value) => view.setUint16(offset, unsigned(value, 16), true),
};

/** 32 bits, little-endian. */
export const le32: Field<number> = {
  size: 4,
  read: (view, offset) => view.getUint32(offset, true),
  write: (view, offset, value) => view.setUint32(offset, unsigned(value, 32), true),
};

/** 32 bits with a sign, little-endian. */
export const sle32: Field<number> = {
  size: 4,
  read: (view, offset) => view.getInt32(offset, true),
  write(view, offset, value) {
    if (typeof value !== "number" || (value | 0) !== value) throw misfit(value, "32 bits with a sign");
    view.setInt32(offset, value, true);
  },
};

/** 64 bits, little-endian. It reads as a `bigint`, and takes a `number` too. */
export const le64: Field<bigint, bigint | number> = {
  size: 8,
  read: (view, offset) => view.getBigUint64(offset, true),
  write(view, offset, value) {
    const whole = Number.isInteger(value) ? BigInt(value) : value;
    if (typeof whole !== "bigint" || BigInt.asUintN(64, whole) !== whole) throw misfit(value, "64 bits");
    view.setBigUint64(offset, whole, true);
  },
};

/** 16 bits, big-endian, as in network headers. */
export const be16: Field<number> = {
  size: 2,
  read: (view, offset) => view.getUint16(offset),
  write: (view, offset, value) => view.setUint16(offset, unsigned(value, 16)),
};

/** 32 bits, big-endian, as in network headers. */
export const be32: Field<number> = {
  size: 4,
  read: (view, offset) => view.getUint32(offset),
  write: (view, offset, value) => view.setUint32(offset, unsigned(value, 32)),
};

/** `size` bytes, such as an address, a name or padding. It reads as a copy. A shorter value is padded with zeros. */
export function bytes(size: number): Field<Uint8Array<ArrayBuffer>, Uint8Array> {
  return {
    size,
    read(view, offset) {
      const copy = new Uint8Array(size);
      for (let i = 0; i < size; i++) copy[i] = view.getUint8(offset + i);
      return copy;
    },
    write(view, offset, value) {
      if (!(value instanceof Uint8Array) || value.length > size) throw misfit(value, `${size} bytes`);
      for (let i = 0; i < size; i++) view.setUint8(offset + i, i < value.length ? value[i] : 0);
    },
  };
}

/** `length` fields of one type. A shorter value is padded with zeros. */
export function array<Value, Input>(item: Field<Value, Input>, length: number): Field<Value[], readonly Input[]> {
  return {
    size: item.size * length,
    read: (view, offset) => Array.from({ length }, (_, i) => item.read(view, offset + i * item.size)),
    write(view, offset, values) {
      if (!(values.length <= length)) throw misfit(values, `${length} items`);
      values.forEach((value, i) => item.write(view, offset + i * item.size, value));
      zero(view, offset + values.length * item.size, (length - values.length) * item.size);
    },
  };
}
