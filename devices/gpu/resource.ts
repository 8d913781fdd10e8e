/** The pictures and buffers that a guest keeps on the host, and the bound on their memory. */
import type { ScatteredBuffer } from "../../mod.ts";
import { Bitmap, BYTES_PER_PIXEL } from "./bitmap.ts";
import * as P from "./protocol.ts";
import { describeRect, fits, isEmpty, type Rect, type Size } from "./rect.ts";

/** The bytes that every resource is charged on top of its contents. This also bounds the number of resources. */
const RESOURCE_OVERHEAD = 1024;
/** The bytes that each entry of a backing is charged. */
const ENTRY_OVERHEAD = 64;
/** The size of the largest 2D resource. A message to the display could not hold much more. */
const MAX_BITMAP_BYTES = 2 ** 30;

export interface Shape extends Size {
  readonly format: number;
}

/** Counts the memory that a guest's resources take, up to a limit. */
export class Budget {
  readonly #limit: () => number;
  #used = 0;

  /** `limit` gives the bytes that are allowed now. They may rise, but never fall. */
  constructor(limit: () => number) {
    this.#limit = limit;
  }

  /** Throws if the limit would be exceeded. A negative count gives memory back. */
  charge(bytes: number): void {
    const limit = this.#limit();
    if (this.#used + bytes > limit) {
      const reason = `it needs ${bytes} bytes, and ${limit - this.#used} of the ${limit} allowed are left. `
        + "Raise maxMemoryBytes to allow more";
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_OUT_OF_MEMORY, reason);
    }
    this.#used += bytes;
  }
}

/** A picture or buffer on the host. Its backing is the guest memory that transfers copy from and to. */
export abstract class Resource implements Shape, Disposable {
  readonly width: number;
  readonly height: number;
  readonly format: number;
  readonly #budget: Budget;
  #charged = 0;
  #backing: ScatteredBuffer | undefined;
  #backingCharge = 0;
  #bitmap: Bitmap | undefined;

  constructor({ width, height, format }: Shape, budget: Budget) {
    this.width = width;
    this.height = height;
    this.format = format;
    this.#budget = budget;
    this.charge(RESOURCE_OVERHEAD);
  }

  /** Allocates the contents. If this throws, the caller disposes of the resource, which refunds what was charged. */
  abstract create(): void;
  /** Copies a rectangle from the backing. The caller has checked its bounds. */
  protected abstract upload(rect: Rect, offset: number): void;
  /** Brings a rectangle of {@link bitmap} up to date, if the contents are kept somewhere else. */
  abstract readBack(rect: Rect): void;

  protected charge(bytes: number): void {
    this.#budget.charge(bytes);
    this.#charged += bytes;
  }

  /** The pixels in the display's format. Throws if the resource cannot be shown. */
  bitmap(): Bitmap {
    if (this.#bitmap) return this.#bitmap;
    const bytes = this.width * this.height * BYTES_PER_PIXEL;
    if (bytes > MAX_BITMAP_BYTES) throw P.invalidParameter(`${this.width}x${this.height} is too large to show`);
    this.charge(bytes);
    try {
      return this.#bitmap = new Bitmap(this);
    } catch {
      this.charge(-bytes);
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_OUT_OF_MEMORY, `the host cannot spare ${bytes} bytes`);
    }
  }

  protected get hasBacking(): boolean {
    return this.#backing !== undefined;
  }

  protected get backing(): ScatteredBuffer {
    if (this.#backing) return this.#backing;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "the resource has no backing");
  }

  attach(backing: ScatteredBuffer, entries: number): void {
    if (this.#backing) throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "the resource has a backing already");
    this.charge(entries * ENTRY_OVERHEAD);
    this.#backingCharge = entries * ENTRY_OVERHEAD;
    this.#backing = backing;
  }

  detach(): void {
    if (!this.#backing) throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "the resource has no backing");
    this.charge(-this.#backingCharge);
    this.#backing = undefined;
  }

  /** Called after the front end has changed the guest's memory regions. */
  memoryChanged(): void {}

  checkRect(rect: Rect): void {
    if (!fits(rect, this)) {
      throw P.invalidParameter(`${describeRect(rect)} leaves a resource of ${this.width}x${this.height}`);
    }
  }

  /** Copies a rectangle from the backing, where its row `h` starts at `offset` plus `h` whole rows of the resource. */
  transfer(rect: Rect, offset: number): void {
    const { length } = this.backing;
    this.checkRect(rect);
    if (isEmpty(rect)) return;
    if (offset + ((rect.height - 1) * this.width + rect.width) * BYTES_PER_PIXEL > length) {
      throw P.invalidParameter(`${describeRect(rect)} from offset ${offset} leaves a backing of ${length} bytes`);
    }
    this.upload(rect, offset);
  }

  [Symbol.dispose](): void {
    this.charge(-this.#charged);
    this.#bitmap?.release();
    this.#bitmap = undefined;
  }
}

/** A 2D resource in this process's own memory. */
export class PlainResource extends Resource {
  override create(): void {
    this.bitmap();
  }

  protected override upload(rect: Rect, offset: number): void {
    const { backing } = this;
    const bitmap = this.bitmap();
    const contiguous = rect.width === this.width;
    const length = rect.width * BYTES_PER_PIXEL * (contiguous ? rect.height : 1);
    const start = bitmap.offsetOf(rect.x, rect.y);
    for (let rows = contiguous ? 1 : rect.height, at = 0; rows > 0; rows--, at += bitmap.stride) {
      backing.readAt(offset + at, bitmap.bytes, start + at, start + at + length);
    }
    bitmap.convert(rect, this.format);
  }

  override readBack(): void {}
}

/** One guest's resources, by id. */
export class Resources {
  readonly #budget: Budget;
  readonly #byId = new Map<number, Resource>();

  constructor(maxBytes: () => number) {
    this.#budget = new Budget(maxBytes);
  }

  add(id: number, make: (budget: Budget) => Resource): void {
    if (id === 0 || this.#byId.has(id)) {
      const reason = `resource id ${id} is ${id === 0 ? "reserved" : "in use"}`;
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_RESOURCE_ID, reason);
    }
    using stack = new DisposableStack();
    const resource = stack.use(make(this.#budget));
    resource.create();
    this.#byId.set(id, resource);
    stack.move();
  }

  get(id: number): Resource {
    const resource = this.#byId.get(id);
    if (resource) return resource;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_RESOURCE_ID, `there is no resource ${id}`);
  }

  remove(id: number): void {
    this.get(id)[Symbol.dispose]();
    this.#byId.delete(id);
  }

  memoryChanged(): void {
    for (const resource of this.#byId.values()) resource.memoryChanged();
  }

  clear(): void {
    for (const id of this.#byId.keys()) this.remove(id);
  }
}
