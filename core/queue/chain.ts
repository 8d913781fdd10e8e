import type { OpenFile } from "../../ffi/libc/threaded_file.ts";
import type { Field } from "../struct.ts";

/**
 * A request from the driver: bytes to read, then room to write the answer, however the driver cut them into descriptors.
 *
 * Reading and writing each move their own cursor. Asking for more than is left throws a `GuestError` and moves nothing.
 * Numbers are little-endian, as everywhere in virtio. A chain is reused once it is completed, so do not keep it.
 */
export interface Chain {
  /** How many bytes are left to read. */
  readonly readable: number;
  /** How much room is left to write. */
  readonly writable: number;
  /** The read cursor, from 0. Set it to skip bytes or to go back. */
  readOffset: number;
  /** The write cursor, from 0. The driver is told the length up to the last byte written, wherever the cursor ends. */
  writeOffset: number;

  /** Reads a copy of the next `length` bytes. The guest chooses how long a chain is, up to 4 GiB, so set a limit. */
  read(length: number): Uint8Array<ArrayBuffer>;
  /** Fills `target`, or its part from `start` up to `end`. For a header, a `DataView` is the faster kind. */
  readInto(target: Uint8Array | DataView, start?: number, end?: number): void;
  /** Reads one byte. */
  readUint8(): number;
  /** Reads a 16-bit number. */
  readUint16(): number;
  /** Reads a 32-bit number. */
  readUint32(): number;
  /** Reads a 64-bit number. */
  readBigUint64(): bigint;
  /** Reads a copy of a structure that `struct` has declared. */
  readStruct<Value>(type: Field<Value, never>): Value;

  /** Writes `source`, or its part from `start` up to `end`. */
  write(source: Uint8Array | DataView, start?: number, end?: number): void;
  /** Writes one byte. */
  writeUint8(value: number): void;
  /** Writes a 16-bit number. */
  writeUint16(value: number): void;
  /** Writes a 32-bit number. */
  writeUint32(value: number): void;
  /** Writes a 64-bit number. */
  writeBigUint64(value: bigint): void;
  /** Writes a structure that `struct` has declared. Fields that are not given are written as zeros. */
  writeStruct<Input>(type: Field<unknown, Input>, value: NoInfer<Input>): void;

  /** Reads `length` bytes and writes them to `target`, which may be another guest's, in one copy. */
  copyTo(target: Chain, length: number): void;

  /** Moves the next `length` readable bytes into a chain of their own, which lasts as long as this one. */
  splitReadable(length: number): Chain;
  /** Moves the next `length` writable bytes into a chain of their own, which lasts as long as this one. */
  splitWritable(length: number): Chain;

  /**
   * Writes all that is left to read to `file` at `position`, and resolves with its length. The kernel takes the bytes
   * straight from guest memory, on another thread. The request cannot be completed or put back until this has settled.
   */
  sendToFile(file: OpenFile, position: number): Promise<number>;
  /**
   * Fills the room that is left from `file` at `position`, as {@link sendToFile} does in the other direction. Resolves
   * with the count of bytes, which falls short only at the end of the file.
   */
  receiveFromFile(file: OpenFile, position: number): Promise<number>;

  /**
   * Writes what is left to read straight to an fd, in one system call on this thread. It suits a socket or a pipe.
   *
   * @param position An offset in a file. By default the fd's own position is used.
   * @returns How many bytes the fd took, or `undefined` if it is non-blocking and full.
   */
  sendTo(fd: number, position?: number): number | undefined;
  /**
   * Reads from an fd straight into the room that is left, in one system call on this thread.
   *
   * @param position An offset in a file. By default the fd's own position is used.
   * @returns How many bytes came, 0 at the end, or `undefined` if the fd is non-blocking and empty.
   */
  receiveFrom(fd: number, position?: number): number | undefined;
}
