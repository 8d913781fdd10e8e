/** A resource whose contents libvirglrenderer holds. */
import { addressOf } from "../../ffi/libc/libc.ts";
import { iovecs, type VirglCalls } from "../../ffi/libraries/virgl.ts";
import { bytes, GuestError, le32, type PinnedMemory, type ScatteredBuffer, struct, type ValueOf } from "../../mod.ts";
import { type Bitmap, BYTES_PER_PIXEL, is2dFormat } from "./bitmap.ts";
import * as P from "./protocol.ts";
import { describeRect, fits, type Rect } from "./rect.ts";
import { type Budget, Resource, type Shape } from "./resource.ts";
import { type Shape3d, textureBytes } from "./texture_size.ts";

const PIPE_BUFFER = 0;
const PIPE_TEXTURE_2D = 2;
const PIPE_TEXTURE_RECT = 5;
const VIRGL_BIND_RENDER_TARGET = 2;
/** The library lacks these 2D formats. It is told that they are B8G8R8A8, and so keeps their bytes unchanged. */
const FORMATS_UNKNOWN_TO_VIRGL = [
  P.VIRTIO_GPU_FORMAT_A8R8G8B8_UNORM,
  P.VIRTIO_GPU_FORMAT_X8R8G8B8_UNORM,
  P.VIRTIO_GPU_FORMAT_X8B8G8R8_UNORM,
  P.VIRTIO_GPU_FORMAT_A8B8G8R8_UNORM,
];
/** The library computes sizes and offsets in 32 bits, some of them signed. */
const MAX_INT32 = 2 ** 31 - 1;
/** No resource is large enough to have a mipmap level beyond this one. */
const MAX_LEVEL = 31;

/** `struct virgl_renderer_resource_info`, with room for the fields after `stride` and those of later versions. */
const ResourceInfo = struct({
  handle: le32,
  virgl_format: le32,
  width: le32,
  height: le32,
  depth: le32,
  flags: le32,
  tex_id: le32,
  stride: le32,
  rest: bytes(96),
});

export type Transfer3d = ValueOf<typeof P.TransferHost3d>;
export type Direction = "toHost" | "fromHost";

export class VirglResource extends Resource {
  readonly #calls: VirglCalls;
  readonly #id: number;
  readonly #shape: Shape3d;
  #created = false;
  /** The backing as the library has it. The library keeps pointers to both the memory and the array. */
  #pinnedBacking: { memory: PinnedMemory; iov: BigUint64Array<ArrayBuffer> } | undefined;

  /** `guestFormat` is the format of the pixels, where that differs from what the library is told in `shape`. */
  constructor(calls: VirglCalls, id: number, shape: Shape3d, budget: Budget, guestFormat: number = shape.format) {
    super({ ...shape, format: guestFormat }, budget);
    this.#calls = calls;
    this.#id = id;
    this.#shape = shape;
  }

  /** The texture that stands for a resource from RESOURCE_CREATE_2D. */
  static for2d(calls: VirglCalls, id: number, { width, height, format }: Shape, budget: Budget): VirglResource {
    const shape = {
      target: PIPE_TEXTURE_2D,
      format: FORMATS_UNKNOWN_TO_VIRGL.includes(format) ? P.VIRTIO_GPU_FORMAT_B8G8R8A8_UNORM : format,
      bind: VIRGL_BIND_RENDER_TARGET,
      width,
      height,
      depth: 1,
      array_size: 1,
      last_level: 0,
      nr_samples: 0,
      flags: P.VIRTIO_GPU_RESOURCE_FLAG_Y_0_TOP,
    };
    return new VirglResource(calls, id, shape, budget, format);
  }

  override create(): void {
    const { target, width, height, depth, array_size, last_level } = this.#shape;
    if (width === 0 || Math.max(width, height, depth, array_size) > MAX_INT32 || last_level > MAX_LEVEL) {
      throw P.invalidParameter(
        `no resource can have ${width}x${height}x${depth} pixels, ${array_size} layers and ${last_level} mipmaps`,
      );
    }
    // Only the library knows the size of a pixel, so this is an estimate until it has made the resource.
    const estimate = textureBytes(this.#shape, target === PIPE_BUFFER ? width : width * BYTES_PER_PIXEL);
    this.charge(estimate);
    // `struct virgl_renderer_resource_create_args` has the same layout as the command.
    const args = P.ResourceCreate3d.encode({ resource_id: this.#id, ...this.#shape });
    this.#calls.useOwnContext();
    if (this.#calls.createResource(args, null, 0) !== 0) throw P.invalidParameter("virgl refused the resource");
    this.#created = true;
    if (target === PIPE_BUFFER) return;
    const info = new Uint8Array(ResourceInfo.size);
    this.#calls.describeResource(this.#id, info);
    const { stride } = ResourceInfo.decode(info);
    if (stride > 0) this.charge(textureBytes(this.#shape, stride) - estimate);
  }

  override attach(backing: ScatteredBuffer, entries: number): void {
    if (backing.length > MAX_INT32) throw P.invalidParameter(`a backing of ${backing.length} bytes is too long`);
    super.attach(backing, entries);
    this.#pinBacking();
  }

  override detach(): void {
    this.#unpinBacking();
    super.detach();
  }

  override memoryChanged(): void {
    this.#unpinBacking();
    try {
      if (this.hasBacking) this.#pinBacking();
    } catch (error) {
      // The backing's memory region is gone, but the front end may add it again. Until then, transfers fail.
      if (!(error instanceof GuestError)) throw error;
    }
  }

  /** Keeps the backing's memory mapped, and gives the library its addresses. */
  #pinBacking(): void {
    if (this.backing.length === 0) return;
    const memory = this.backing.pin();
    this.#pinnedBacking = { memory, iov: iovecs(memory.spans) };
    this.#calls.attach(this.#id, this.#pinnedBacking.iov, memory.spans.length);
  }

  #unpinBacking(): void {
    if (!this.#pinnedBacking) return;
    // The library may read the backing one last time, so this call comes first.
    this.#calls.detach(this.#id, null, null);
    this.#pinnedBacking.memory[Symbol.dispose]();
    this.#pinnedBacking.iov.buffer.transfer(0);
    this.#pinnedBacking = undefined;
  }

  protected override upload(rect: Rect, offset: number): void {
    this.transfer3d("toHost", 0, this.#transferOf(rect, offset, 0));
  }

  /** The library checks a transfer against the backing's length. The checks here keep its arithmetic from overflowing. */
  transfer3d(direction: Direction, ctx_id: number, transfer: Transfer3d): void {
    const { box: { x, y, z, w, h, d }, offset, level, stride, layer_stride } = transfer;
    const { length } = this.backing;
    const shape = this.#shape;
    if (level > shape.last_level) throw P.invalidParameter(`the resource has no level ${level}`);
    const [width, height, depth] = [shape.width, shape.height, shape.depth].map((size) => Math.max(1, size >>> level));
    const rect = { x, y, width: w, height: h };
    if (!fits(rect, { width, height }) || z + d > Math.max(depth, shape.array_size)) {
      throw P.invalidParameter(`${describeRect(rect)} in ${d} layers from ${z} leaves level ${level} of the resource`);
    }
    if (offset > length || offset + Math.max(stride * h, layer_stride * d) > MAX_INT32) {
      throw P.invalidParameter(
        `offset ${offset} with strides ${stride} and ${layer_stride} leaves a backing of ${length} bytes`,
      );
    }
    if (w * h * d === 0) return;
    if (!this.#pinnedBacking) throw P.invalidParameter("the backing is not in shared memory");
    this.#copy(direction, ctx_id, transfer, null);
  }

  override bitmap(): Bitmap {
    const { target, format, nr_samples } = this.#shape;
    if ((target === PIPE_TEXTURE_2D || target === PIPE_TEXTURE_RECT) && is2dFormat(format) && nr_samples <= 1) {
      return super.bitmap();
    }
    throw P.invalidParameter(
      `a resource of target ${target} and format ${format} with ${nr_samples} samples cannot be shown`,
    );
  }

  override readBack(rect: Rect): void {
    const bitmap = this.bitmap();
    const iov = iovecs([{ address: addressOf(bitmap.bytes), length: bitmap.bytes.length }]);
    this.#copy("fromHost", 0, this.#transferOf(rect, bitmap.offsetOf(rect.x, rect.y), bitmap.stride), iov);
    bitmap.convert(rect, this.format);
  }

  /** A rectangle as a 3D transfer. A `stride` of 0 means the resource's own. */
  #transferOf({ x, y, width, height }: Rect, offset: number, stride: number): Transfer3d {
    const box = { x, y, z: 0, w: width, h: height, d: 1 };
    return { box, offset, resource_id: this.#id, level: 0, stride, layer_stride: 0 };
  }

  /** Copies between the library's resource and `iov`, or the backing if that is `null`. */
  #copy(direction: Direction, ctx_id: number, transfer: Transfer3d, iov: BigUint64Array | null): void {
    const { box, offset, level, stride, layer_stride } = transfer;
    const copy = direction === "toHost" ? this.#calls.write : this.#calls.read;
    this.#calls.useOwnContext();
    // `struct virgl_box` has the same layout as the command's box.
    if (copy(this.#id, ctx_id, level, stride, layer_stride, P.Box.encode(box), BigInt(offset), iov, iov ? 1 : 0)) {
      throw P.invalidParameter("virgl refused the transfer");
    }
  }

  override [Symbol.dispose](): void {
    this.#unpinBacking();
    if (this.#created) {
      this.#calls.useOwnContext();
      this.#calls.destroyResource(this.#id);
    }
    this.#created = false;
    super[Symbol.dispose]();
  }
}
