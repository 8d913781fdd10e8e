import type { IoVector } from "../../ffi/libc/io_vector.ts";
import type { OpenFile } from "../../ffi/libc/threaded_file.ts";
import { checkType } from "../arguments.ts";
import { GuestError } from "../errors.ts";
import { checkPart, copyAcross, copyIn, copyOut } from "../memory/copy.ts";
import type { Region } from "../memory/region.ts";
import type { Field } from "../struct.ts";
import type { Chain } from "./chain.ts";
import { ChainBatch, type GatherChain } from "./chain_batch.ts";
import type { Element } from "./element.ts";
import { checkFileArguments, transferFile } from "./file_transfer.ts";

const scalar = new Uint8Array(8);
const scalarView = new DataView(scalar.buffer);
/** Structures pass through here, so that each of the guest's bytes is read once. It grows to the largest. */
let structView = new DataView(new ArrayBuffer(256));
const single = new ChainBatch();

/** A {@link Chain} as two ranges of an element's bytes. */
export class ElementChain implements GatherChain {
  readonly element: Element;
  #readStart = 0;
  #readAt = 0;
  #readEnd = 0;
  #writeStart = 0;
  #writeAt = 0;
  #writeEnd = 0;
  #open = false;
  #parts: ElementChain[] | undefined;

  constructor(element: Element) {
    this.element = element;
  }

  open(readStart: number, readEnd: number, writeStart: number, writeEnd: number): this {
    this.#readStart = this.#readAt = readStart;
    this.#readEnd = readEnd;
    this.#writeStart = this.#writeAt = writeStart;
    this.#writeEnd = writeEnd;
    this.#open = true;
    return this;
  }

  /** From now on, using this chain or a part of it throws. */
  close(): void {
    this.open(0, 0, 0, 0);
    this.#open = false;
    if (this.#parts === undefined) return;
    for (const part of this.#parts) part.close();
    this.#parts = undefined;
  }

  get isOpen(): boolean {
    return this.#open;
  }

  get readable(): number {
    return this.#readEnd - this.#readAt;
  }

  get writable(): number {
    return this.#writeEnd - this.#writeAt;
  }

  get readOffset(): number {
    return this.#readAt - this.#readStart;
  }

  set readOffset(offset: number) {
    this.#check("read", offset, this.#readEnd - this.#readStart);
    this.#readAt = this.#readStart + offset;
  }

  get writeOffset(): number {
    return this.#writeAt - this.#writeStart;
  }

  set writeOffset(offset: number) {
    this.#check("write", offset, this.#writeEnd - this.#writeStart);
    this.#writeAt = this.#writeStart + offset;
  }

  #check(action: "read" | "write", length: number, left: number): void {
    if (!(length >>> 0 === length && length <= left && this.#open)) throw this.#fault(action, length, left);
  }

  #fault(action: string, length: number, left: number): Error {
    const start = `Cannot ${action} ${length} bytes`;
    if (!this.#open) return new Deno.errors.BadResource(`${start}: the request is over`);
    if (!Number.isInteger(length) || length < 0) return new RangeError(`${start}: that is not a length`);
    return new GuestError(`${start}: the driver's buffer has only ${left}`);
  }

  read(length: number): Uint8Array<ArrayBuffer> {
    this.#check("read", length, this.readable);
    const bytes = new Uint8Array(length);
    this.readInto(bytes);
    return bytes;
  }

  readInto(target: Uint8Array | DataView, start = 0, end = target?.byteLength): void {
    checkPart(target, start, end);
    this.#check("read", end - start, this.readable);
    const { element } = this;
    const stop = this.#readAt + end - start;
    for (let position = this.#readAt; position < stop;) {
      const segment = element.segmentAt(position);
      const span = element.spanOf(segment, position, stop);
      copyOut(target, start, element.regionOf(segment), element.offsetOf(segment, position), span);
      position += span;
      start += span;
    }
    this.#readAt = stop;
  }

  write(source: Uint8Array | DataView, start = 0, end = source?.byteLength): void {
    checkPart(source, start, end);
    this.#check("write", end - start, this.writable);
    const { element } = this;
    const stop = this.#writeAt + end - start;
    for (let position = this.#writeAt; position < stop;) {
      const segment = element.segmentAt(position);
      const span = element.spanOf(segment, position, stop);
      copyIn(element.regionOf(segment), element.offsetOf(segment, position), source, start, span);
      element.wroteUpTo(position += span);
      start += span;
    }
    this.#writeAt = stop;
  }

  copyTo(target: Chain, length: number): void {
    if (!(target instanceof ElementChain)) checkType("copy", "target", target, false, "a Chain");
    const other = target as ElementChain;
    this.#check("read", length, this.readable);
    other.#check("write", length, other.writable);
    const { element } = this;
    for (const stop = this.#readAt + length; this.#readAt < stop;) {
      const segment = element.segmentAt(this.#readAt);
      const span = element.spanOf(segment, this.#readAt, stop);
      other.writeFromRegion(element.regionOf(segment), element.offsetOf(segment, this.#readAt), span);
      this.#readAt += span;
    }
  }

  writeFromRegion(source: Region, offset: number, length: number): void {
    this.#check("write", length, this.writable);
    const { element } = this;
    for (const stop = this.#writeAt + length; this.#writeAt < stop;) {
      const segment = element.segmentAt(this.#writeAt);
      const span = element.spanOf(segment, this.#writeAt, stop);
      copyAcross(element.regionOf(segment), element.offsetOf(segment, this.#writeAt), source, offset, span);
      element.wroteUpTo(this.#writeAt += span);
      offset += span;
    }
  }

  #readScalar(size: number): DataView {
    this.readInto(scalar, 0, size);
    return scalarView;
  }

  readUint8(): number {
    return this.#readScalar(1).getUint8(0);
  }

  readUint16(): number {
    return this.#readScalar(2).getUint16(0, true);
  }

  readUint32(): number {
    return this.#readScalar(4).getUint32(0, true);
  }

  readBigUint64(): bigint {
    return this.#readScalar(8).getBigUint64(0, true);
  }

  /** In little-endian order, a narrower number is the start of a wider one. */
  #writeScalar(size: number, value: number): void {
    if (typeof value === "bigint") checkType(`write ${8 * size} bits`, "value", value, false, "a number");
    scalarView.setUint32(0, value, true);
    this.write(scalar, 0, size);
  }

  writeUint8(value: number): void {
    this.#writeScalar(1, value);
  }

  writeUint16(value: number): void {
    this.#writeScalar(2, value);
  }

  writeUint32(value: number): void {
    this.#writeScalar(4, value);
  }

  writeBigUint64(value: bigint): void {
    scalarView.setBigUint64(0, BigInt(value), true);
    this.write(scalar);
  }

  readStruct<Value>(type: Field<Value, never>): Value {
    this.readInto(viewFor(type), 0, type.size);
    return type.read(structView, 0);
  }

  writeStruct<Input>(type: Field<unknown, Input>, value: Input): void {
    type.write(viewFor(type), 0, value);
    this.write(structView, 0, type.size);
  }

  splitReadable(length: number): ElementChain {
    this.#check("read", length, this.readable);
    return this.#newPart().open(this.#readAt, this.#readAt += length, 0, 0);
  }

  splitWritable(length: number): ElementChain {
    this.#check("write", length, this.writable);
    return this.#newPart().open(0, 0, this.#writeAt, this.#writeAt += length);
  }

  #newPart(): ElementChain {
    const part = new ElementChain(this.element);
    (this.#parts ??= []).push(part);
    return part;
  }

  sendTo(fd: number, position?: number): number | undefined {
    return batchOf(this, this.readable).sendTo(fd, position);
  }

  receiveFrom(fd: number, position?: number): number | undefined {
    return batchOf(this, this.writable).receiveFrom(fd, position);
  }

  async sendToFile(file: OpenFile, position: number): Promise<number> {
    checkFileArguments("send to a file", file, position);
    const length = this.readable;
    return await transferFile(this.splitReadable(length), false, length, file, position);
  }

  async receiveFromFile(file: OpenFile, position: number): Promise<number> {
    checkFileArguments("receive from a file", file, position);
    const [length, end] = [this.writable, this.#writeEnd];
    const count = await transferFile(this.splitWritable(length), true, length, file, position);
    // At the end of the file, the room that is left goes back to this chain.
    if (count < length && this.#open && this.#writeAt === end) this.#writeAt -= length - count;
    return count;
  }

  gather(vector: Pick<IoVector, "push" | "overflowed">, writing: boolean, length: number): void {
    this.#check(writing ? "write" : "read", length, writing ? this.writable : this.readable);
    const { element } = this;
    let position = writing ? this.#writeAt : this.#readAt;
    for (const stop = position + length; position < stop && !vector.overflowed;) {
      const segment = element.segmentAt(position);
      const span = element.spanOf(segment, position, stop);
      vector.push(element.regionOf(segment).mapping.address + element.offsetOf(segment, position), span);
      position += span;
    }
  }

  advance(writing: boolean, length: number): void {
    if (!writing) this.#readAt += length;
    else if (length > 0) this.element.wroteUpTo(this.#writeAt += length);
  }
}

function batchOf(chain: Chain, length: number): ChainBatch {
  single.clear();
  single.add(chain, length);
  return single;
}

function viewFor(type: Field<unknown, never>): DataView {
  if (typeof type?.read !== "function") checkType("use a structure", "type", type, false, "the result of struct()");
  return type.size <= structView.byteLength ? structView : structView = new DataView(new ArrayBuffer(type.size));
}
