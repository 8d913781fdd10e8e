import {
  alignedBytes,
  discardOnDevice,
  type DiskShape,
  dropCache,
  FALLOC_FL_KEEP_SIZE,
  FALLOC_FL_PUNCH_HOLE,
  FALLOC_FL_ZERO_RANGE,
  openDisk,
  shapeOf,
  sizeOf,
} from "../../ffi/kernel/disk.ts";
import { checkType, type Fd, FileIo, type FileIoCallback, SystemError } from "../../mod.ts";
import { checkIsRaw } from "./image_format.ts";
import { tryLockImage, unlockImage } from "./image_lock.ts";
import { type BlockStorage, forEachChunk, type Topology } from "./storage.ts";

/** A process that was killed keeps its lock until the kernel has finished its I/O. A new one waits this long for that. */
const LOCK_WAIT_MS = 1000;
const LOCK_RETRY_MS = 20;
/** O_DIRECT takes a read of this size also where the kernel does not say what it needs. */
const HEADER_BYTES = 4096;

/** Options of {@link DiskImage.open}. */
export interface DiskImageOptions {
  /** Open it for reading only. Several readers may share an image. @default false */
  readOnly?: boolean;
  /** Bypass the host's page cache, with `O_DIRECT`. @default false */
  direct?: boolean;
  /** What does the I/O. By default it is io_uring, and threads where the kernel lacks or forbids that. */
  engine?: "io_uring" | "threads";
  /** Take the image as raw, even if it begins as one of another format does. A guest can write such a beginning. */
  format?: "raw";
  /** Keep other writers out, as QEMU does. @default true */
  lock?: boolean;
  /** A guest is about to migrate here, and its present back end still has the lock. Take it when the guest arrives. @default false */
  incoming?: boolean;
}

/** What it takes to move bytes straight between a request and an image. */
export interface ImageFile {
  readonly io: FileIo;
  readonly fd: Fd;
  /** With O_DIRECT, what positions and lengths must be multiples of. */
  readonly alignment: number | undefined;
  /** Whether the image is in use, and not waiting for a guest to migrate here. */
  isActive(): boolean;
}

const files = new WeakMap<BlockStorage, ImageFile>();

/** The file behind a storage, if that is an image. */
export function fileOf(storage: BlockStorage): ImageFile | undefined {
  return files.get(storage);
}

/** Whether requests may go to an image's file without calling `read` and `write`, which a script may have replaced. */
export function mayBypass({ read, write }: BlockStorage): boolean {
  return read === DiskImage.prototype.read && write === DiskImage.prototype.write;
}

/** A raw file or a block device of the host, as a disk's storage. Dispose of it after its server. */
export class DiskImage implements BlockStorage, AsyncDisposable {
  /** As {@link BlockStorage.readOnly}. */
  readonly readOnly: boolean;
  /** As {@link BlockStorage.topology}. */
  readonly topology: Topology;
  /** Why io_uring could not be used, if threads have taken over from it. */
  readonly fallbackReason: Error | undefined;
  readonly #path: string;
  readonly #fd: Fd;
  readonly #io: FileIo;
  readonly #shape: DiskShape;
  readonly #direct: boolean;
  readonly #locks: boolean;
  /** The calls on other threads that are using the fd, apart from those of `#io`. */
  readonly #calls = new Set<Promise<unknown>>();
  #lastDiscard = Promise.resolve();
  #size = 0;
  #active = false;

  private constructor(path: string, { readOnly = false, direct = false, engine, lock = true }: DiskImageOptions) {
    using stack = new DisposableStack();
    this.#fd = stack.use(openFile(path, readOnly, direct));
    const shape = shapeOf(this.#fd);
    if (!shape) throw new Deno.errors.InvalidData(`Cannot use ${path}: it is neither a plain file nor a block device`);
    if (shape.writeProtected && !readOnly) {
      throw new Deno.errors.PermissionDenied(`Cannot write to ${path}: the device is read-only`);
    }
    this.#io = new FileIo({ engine });
    stack.move();
    const { logicalBlockSize, physicalBlockSize, alignmentOffset, minIoSize, optimalIoSize } = this.#shape = shape;
    this.topology = { logicalBlockSize, physicalBlockSize, alignmentOffset, minIoSize, optimalIoSize };
    this.readOnly = readOnly;
    this.fallbackReason = this.#io.fallbackReason;
    this.#path = path;
    this.#direct = direct;
    this.#locks = lock;
    const alignment = direct ? shape.directAlignment : undefined;
    files.set(this, { io: this.#io, fd: this.#fd, alignment, isActive: () => this.#active });
  }

  /**
   * Opens and locks an image. It rejects with `Deno.errors.Busy` if the image is in use, and with
   * `Deno.errors.InvalidData` if it is not raw.
   */
  static async open(path: string, options: DiskImageOptions = {}): Promise<DiskImage> {
    const { format, incoming } = options;
    checkType("open an image", "path", path, typeof path === "string", "a string");
    checkType("open an image", "format", format, format === undefined || format === "raw", "\"raw\"");
    await using stack = new AsyncDisposableStack();
    const image = stack.use(new DiskImage(path, options));
    if (format === undefined) {
      const start = alignedBytes(Math.max(HEADER_BYTES, image.#shape.directAlignment));
      await call((done) => image.#io.read(image.#fd.raw, 0, start, start.length, done)).catch((error) => {
        // With O_DIRECT, a file that ends inside its first block may fail the attempt to read on from there.
        if (!SystemError.is(error, "EINVAL")) throw error;
      });
      checkIsRaw(path, start);
    }
    if (!incoming) await image.#lock(LOCK_WAIT_MS);
    image.#active = !incoming;
    await image.refresh();
    stack.move();
    return image;
  }

  /** The size in bytes when it was opened, or at the last {@link refresh}. */
  get size(): number {
    return this.#size;
  }

  /** Finds the size anew. */
  async refresh(): Promise<void> {
    this.#size = await this.#track(sizeOf(this.#fd));
  }

  /** As {@link BlockStorage.read}. */
  async read(position: number, into: Uint8Array): Promise<void> {
    using bounce = this.#bounceFor(into);
    const bytes = bounce?.bytes ?? into;
    const count = await call((done) => this.#io.read(this.#fd.raw, position, bytes, bytes.length, done));
    if (count < bytes.length) throw new Deno.errors.UnexpectedEof("the image has shrunk");
    if (bounce) into.set(bytes);
  }

  /** As {@link BlockStorage.write}. */
  async write(position: number, data: Uint8Array): Promise<void> {
    using bounce = this.#bounceFor(data);
    bounce?.bytes.set(data);
    await call((done) => this.#io.write(this.#fd.raw, position, bounce?.bytes ?? data, data.length, done));
  }

  /** With O_DIRECT, an aligned array to stand in for another. */
  #bounceFor({ length }: Uint8Array): Disposable & { readonly bytes: Uint8Array } | undefined {
    if (!this.#direct) return undefined;
    const bytes = alignedBytes(length);
    return { bytes, [Symbol.dispose]: () => void bytes.buffer.transfer(0) };
  }

  /** As {@link BlockStorage.flush}. */
  async flush(): Promise<void> {
    if (!this.readOnly) await call((done) => this.#io.sync(this.#fd.raw, done));
  }

  /** Frees the range's space, where the file system or the device can. */
  async discard(position: number, length: number): Promise<void> {
    if (!this.#shape.isDevice) await this.#tryAllocate(FALLOC_FL_PUNCH_HOLE, position, length);
    else if (this.#shape.canDiscard) await this.#discardOnDevice(position, position + length);
  }

  /** Each call takes one of Deno's threads, and the event loop needs one too. So they take turns. */
  async #discardOnDevice(start: number, end: number): Promise<void> {
    // The guest's blocks may be smaller than the device's, which discards only whole ones.
    const block = this.#shape.logicalBlockSize;
    const position = Math.ceil(start / block) * block;
    const length = Math.floor(end / block) * block - position;
    if (length <= 0) return;
    const discard = () => discardOnDevice(this.#fd, position, length);
    await this.#track(this.#lastDiscard = this.#lastDiscard.then(discard, discard));
  }

  /** As {@link BlockStorage.writeZeroes}. */
  async writeZeroes(position: number, length: number, mayUnmap: boolean): Promise<void> {
    if (mayUnmap && await this.#tryAllocate(FALLOC_FL_PUNCH_HOLE, position, length)) return;
    if (await this.#tryAllocate(FALLOC_FL_ZERO_RANGE, position, length)) return;
    await forEachChunk(position, length, mayBypass(this), (at, zeros) => this.write(at, zeros));
  }

  /** Resolves with `false` if the mode is not supported, or not for a range with this alignment. */
  async #tryAllocate(mode: number, position: number, length: number): Promise<boolean> {
    try {
      await call((done) => this.#io.allocate(this.#fd.raw, mode | FALLOC_FL_KEEP_SIZE, position, length, done));
      return true;
    } catch (error) {
      if (SystemError.is(error, "EOPNOTSUPP", "EINVAL")) return false;
      throw error;
    }
  }

  /** Takes the lock after a migration, and forgets what this host has cached from before another one wrote. */
  async activate(): Promise<void> {
    if (this.#active) return;
    await this.#lock(0);
    if (!this.readOnly) await this.#track(dropCache(this.#fd));
    this.#active = true;
  }

  /** Gives up the lock. */
  deactivate(): void {
    if (this.#locks) unlockImage(this.#fd);
    this.#active = false;
  }

  async #lock(waitMs: number): Promise<void> {
    const deadline = performance.now() + waitMs;
    while (this.#locks && !tryLockImage(this.#fd, this.readOnly)) {
      if (performance.now() >= deadline) {
        throw new Deno.errors.Busy(`Cannot lock ${this.#path}: another process is using it`);
      }
      await new Promise((resolve) => setTimeout(resolve, LOCK_RETRY_MS));
    }
  }

  #track<T>(promise: Promise<T>): Promise<T> {
    this.#calls.add(promise);
    return promise.finally(() => this.#calls.delete(promise));
  }

  /** Waits for the I/O under way, and closes the image, which frees its lock. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.#io[Symbol.asyncDispose]();
    while (this.#calls.size > 0) await Promise.allSettled(this.#calls);
    this.#fd.close();
  }
}

function openFile(path: string, readOnly: boolean, direct: boolean): Fd {
  try {
    return openDisk(path, readOnly, direct);
  } catch (cause) {
    if (!direct || !SystemError.is(cause, "EINVAL")) throw cause;
    throw new Deno.errors.NotSupported(`Cannot open ${path}: it does not support O_DIRECT`, { cause });
  }
}

function call(start: (done: FileIoCallback) => void): Promise<number> {
  return new Promise((resolve, reject) => start((error, count) => error ? reject(error) : resolve(count)));
}
