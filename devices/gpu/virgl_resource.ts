import { addressOf } from "../../ffi/libc/libc.ts";
import { iovecs, type VirglCalls } from "../../ffi/libraries/virgl.ts";
import { GuestError, type PinnedMemory, type ScatteredBuffer } from "../../mod.ts";
import { type Bitmap, BYTES_PER_PIXEL, isPlainFormat } from "./bitmap.ts";
import * as P from "./protocol.ts";
import { describeRect, fits, type Rect } from "./rect.ts";
import { type Budget, Resource, type Shape } from "./resource.ts";
import { textureBytes } from "./texture_size.ts";

const PIPE_BUFFER = 0;
const PIPE_TEXTURE_2D = 2;
const PIPE_TEXTURE_RECT = 5;
const VIRGL_BIND_RENDER_TARGET = 2;
const B8G8R8A8 = 1;
/** The 2D formats that begin with alpha. The library lacks them, so it only keeps their bytes. */
const FOREIGN_FORMATS = [3, 4, 68, 121];
/** The word of `struct virgl_renderer_resource_info` that holds the stride, and room for a later version of it. */
const INFO_STRIDE = 7;
const INFO_WORDS = 32;
/** The library does its sums in 32 bits, some of them signed. */
const MAX_SUM = 2 ** 31 - 1;
/** Past this, a mipmap level has no pixels in any resource. */
const MAX_LEVEL = 31;

/** The fields of RESOURCE_CREATE_3D. */
export interface Shape3d extends Shape {
  /** What the library is told, if it does not know `format`. */
  readonly storedAs?: number;
  readonly target: number;
  readonly bind: number;
  readonly depth: number;
  readonly arraySize: number;
  readonly lastLevel: number;
  readonly samples: number;
  readonly flags: number;
}

/** The fields of TRANSFER_TO_HOST_3D and TRANSFER_FROM_HOST_3D. */
export interface Transfer3d {
  readonly context: number;
  readonly rect: Rect;
  readonly z: number;
  readonly depth: number;
  readonly offset: number;
  readonly level: number;
  readonly stride: number;
  readonly layerStride: number;
}

/** A context may draw on a 2D resource too, so with virgl those are the library's as well. */
export function flatShape(shape: Shape): Shape3d {
  const [target, bind, flags] = [PIPE_TEXTURE_2D, VIRGL_BIND_RENDER_TARGET, P.VIRTIO_GPU_RESOURCE_FLAG_Y_0_TOP];
  const storedAs = FOREIGN_FORMATS.includes(shape.format) ? B8G8R8A8 : undefined;
  return { ...shape, storedAs, target, bind, flags, depth: 1, arraySize: 1, lastLevel: 0, samples: 0 };
}

/** A resource that libvirglrenderer holds. */
export class VirglResource extends Resource {
  readonly #calls: VirglCalls;
  readonly #id: number;
  readonly #shape: Shape3d;
  #created = false;
  /** The library keeps pointers to both. */
  #lent: { pinned: PinnedMemory; iov: BigUint64Array } | undefined;

  constructor(calls: VirglCalls, id: number, shape: Shape3d, budget: Budget) {
    super(shape, budget);
    this.#calls = calls;
    this.#id = id;
    this.#shape = shape;
  }

  override create(): void {
    const { target, format, bind, width, height, depth, arraySize, lastLevel, samples, flags } = this.#shape;
    if (width === 0 || Math.max(width, height, depth, arraySize) > MAX_SUM || lastLevel > MAX_LEVEL) {
      throw P.invalid(
        `no resource can have ${width}x${height}x${depth} pixels, ${arraySize} layers and ${lastLevel} mipmaps`,
      );
    }
    // Only the library knows the size of a pixel, so this is an estimate until it has made the resource.
    const estimate = textureBytes(this.#shape, target === PIPE_BUFFER ? width : width * BYTES_PER_PIXEL);
    this.charge(estimate);
    const fields = [
      this.#id,
      target,
      this.#shape.storedAs ?? format,
      bind,
      width,
      height,
      depth,
      arraySize,
      lastLevel,
      samples,
      flags,
    ];
    this.#calls.useOwnContext();
    if (this.#calls.createResource(Uint32Array.from(fields), null, 0) !== 0) {
      throw P.invalid("virgl refused the resource");
    }
    this.#created = true;
    if (target === PIPE_BUFFER) return;
    const info = new Uint32Array(INFO_WORDS);
    this.#calls.describeResource(this.#id, info);
    if (info[INFO_STRIDE] > 0) this.charge(textureBytes(this.#shape, info[INFO_STRIDE]) - estimate);
  }

  override attach(backing: ScatteredBuffer, entries: number): void {
    if (backing.length > MAX_SUM) throw P.invalid(`a backing of ${backing.length} bytes is too long`);
    super.attach(backing, entries);
    this.#lend();
  }

  override detach(): void {
    this.#takeBack();
    super.detach();
  }

  override memoryChanged(): void {
    this.#takeBack();
    try {
      if (this.hasBacking) this.#lend();
    } catch (error) {
      // A region may be on its way back. Until then, transfers fail.
      if (!(error instanceof GuestError)) throw error;
    }
  }

  #lend(): void {
    if (this.backing.length === 0) return;
    const pinned = this.backing.pin();
    this.#lent = { pinned, iov: iovecs(pinned.spans) };
    this.#calls.attach(this.#id, this.#lent.iov, pinned.spans.length);
  }

  /** The library may read the backing one last time, so the pin goes after. */
  #takeBack(): void {
    if (!this.#lent) return;
    this.#calls.detach(this.#id, null, null);
    this.#lent.pinned[Symbol.dispose]();
    this.#lent = undefined;
  }

  protected override upload(rect: Rect, offset: number): void {
    this.transfer3d("write", { context: 0, rect, z: 0, depth: 1, offset, level: 0, stride: 0, layerStride: 0 });
  }

  /** The library checks the bytes of a transfer against the backing. These checks keep its sums from wrapping. */
  transfer3d(direction: "read" | "write", transfer: Transfer3d): void {
    const { rect, z, depth, offset, level, stride, layerStride } = transfer;
    const { length } = this.backing;
    const shape = this.#shape;
    if (level > shape.lastLevel) throw P.invalid(`the resource has no level ${level}`);
    const [width, height, slices] = [shape.width, shape.height, shape.depth].map((size) => Math.max(1, size >>> level));
    if (!fits(rect, { width, height }) || z + depth > Math.max(slices, shape.arraySize)) {
      throw P.invalid(`${describeRect(rect)} in ${depth} layers from ${z} leaves level ${level} of the resource`);
    }
    if (offset > length || offset + Math.max(stride * rect.height, layerStride * depth) > MAX_SUM) {
      throw P.invalid(`offset ${offset} with strides ${stride} and ${layerStride} leaves a backing of ${length} bytes`);
    }
    if (rect.width * rect.height * depth === 0) return;
    if (!this.#lent) throw P.invalid("the backing is not in shared memory");
    this.#move(direction, transfer, null);
  }

  override bitmap(): Bitmap {
    const { target, format, samples } = this.#shape;
    if ((target === PIPE_TEXTURE_2D || target === PIPE_TEXTURE_RECT) && isPlainFormat(format) && samples <= 1) {
      return super.bitmap();
    }
    throw P.invalid(`a resource of target ${target} and format ${format} with ${samples} samples cannot be shown`);
  }

  override refresh(rect: Rect): void {
    const bitmap = this.bitmap();
    const { bytes, stride } = bitmap;
    const offset = bitmap.offsetOf(rect.x, rect.y);
    const iov = iovecs([{ address: addressOf(bytes), length: bytes.length }]);
    this.#move("read", { context: 0, rect, z: 0, depth: 1, offset, level: 0, stride, layerStride: 0 }, iov);
    bitmap.convert(rect, this.format);
  }

  /** With no `iov`, the backing is meant. */
  #move(direction: "read" | "write", transfer: Transfer3d, iov: BigUint64Array | null): void {
    const { context, rect, z, depth, offset, level, stride, layerStride } = transfer;
    const box = Uint32Array.of(rect.x, rect.y, z, rect.width, rect.height, depth);
    this.#calls.useOwnContext();
    const move = this.#calls[direction];
    if (move(this.#id, context, level, stride, layerStride, box, BigInt(offset), iov, iov ? 1 : 0) !== 0) {
      throw P.invalid("virgl refused the transfer");
    }
  }

  override [Symbol.dispose](): void {
    this.#takeBack();
    if (this.#created) {
      this.#calls.useOwnContext();
      this.#calls.destroyResource(this.#id);
    }
    this.#created = false;
    super[Symbol.dispose]();
  }
}
