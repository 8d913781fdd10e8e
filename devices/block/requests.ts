/**
 * The path of a request from its queue and back. A read or a write of an image goes straight between guest memory and
 * the file, with no promise and no allocation. Everything else goes through `execute`. The `block` benchmark measures this.
 */
import { type BurstHandler, type Chain, GuestError, inContext, type Queue, SystemError } from "../../mod.ts";
import { type Command, describe, execute, finishWrite } from "./commands.ts";
import type { Disk } from "./disk.ts";
import { type ImageFile, mayBypass } from "./image.ts";
import * as P from "./protocol.ts";
import type { WriteCache } from "./write_cache.ts";

/** How many requests share a system call and an interrupt. A long one counts once more for each 64 KiB. */
const BURST = 32;
const NO_TYPE = -1;

const header = new DataView(new ArrayBuffer(P.VirtioBlkReq.size));
const { type: TYPE_OFFSET, sector: SECTOR_OFFSET } = P.VirtioBlkReq.offsets;

/** The handler of all the queues of one front end. */
export class DiskHandler implements BurstHandler {
  readonly finishesRequests = true;
  readonly #disk: Disk;
  readonly #cache: WriteCache;
  readonly #free: Request[] = [];

  constructor(disk: Disk, cache: WriteCache) {
    this.#disk = disk;
    this.#cache = cache;
  }

  onAvailable(queue: Queue): void {
    const disk = this.#disk;
    const file = mayBypass(disk.storage) ? disk.file : undefined;
    for (let budget = BURST, chain; budget > 0 && disk.gate.admits(queue) && (chain = queue.take()); budget--) {
      budget -= (chain.readable + chain.writable) >>> 16;
      this.#cache.onRequest();
      (this.#free.pop() ?? new Request(disk, this.#cache, this.#free)).start(queue, chain, file);
    }
    file?.io.submit();
  }
}

/** One request under way. It goes back to `free` when it is over. */
class Request implements Command {
  type = NO_TYPE;
  chain!: Chain;
  position = 0;
  length = 0;
  #queue!: Queue;
  /** The status is the last writable byte. */
  #statusOffset = 0;
  readonly #disk: Disk;
  readonly #cache: WriteCache;
  readonly #free: Request[];

  constructor(disk: Disk, cache: WriteCache, free: Request[]) {
    this.#disk = disk;
    this.#cache = cache;
    this.#free = free;
  }

  start(queue: Queue, chain: Chain, file: ImageFile | undefined): void {
    this.#disk.gate.enter();
    this.#queue = queue;
    this.chain = chain;
    this.type = NO_TYPE;
    this.#statusOffset = chain.writable - 1;
    try {
      if (this.#statusOffset < 0) throw new GuestError("it has no room for its status");
      // A stop that has waited too long gives the request back as it is. Linux then reads the status all the same.
      this.#writeStatus(P.VIRTIO_BLK_S_IOERR);
      chain.writeOffset = 0;
      chain.readInto(header, 0, P.VirtioBlkReq.size);
      const type = this.type = header.getUint32(TYPE_OFFSET, true);
      // A sector too large to be exact is rounded, but stays past the end of every disk.
      const sector = header.getUint32(SECTOR_OFFSET, true) + header.getUint32(SECTOR_OFFSET + 4, true) * 2 ** 32;
      const position = this.position = sector * P.SECTOR;
      const length = this.length = type === P.VIRTIO_BLK_T_IN ? this.#statusOffset : chain.readable;
      if (file === undefined || (type !== P.VIRTIO_BLK_T_IN && type !== P.VIRTIO_BLK_T_OUT)) return this.#execute();
      this.#disk.checkAccess(position, length, type === P.VIRTIO_BLK_T_OUT);
      if (type === P.VIRTIO_BLK_T_IN) file.io.read(file.fd.raw, position, chain, length, this.#onTransferred);
      else file.io.write(file.fd.raw, position, chain, length, this.#onTransferred);
    } catch (error) {
      this.#fail(error);
    }
  }

  #execute(): void {
    execute(this, this.#disk, this.#cache).then(this.#finish, this.#fail);
  }

  readonly #onTransferred = (error: Error | undefined, count: number): void => {
    if (error !== undefined) return this.#isMisaligned(error) ? this.#retryByCopy() : this.#fail(error);
    if (count < this.length) return this.#fail(new Deno.errors.UnexpectedEof("the image has shrunk"));
    if (this.type === P.VIRTIO_BLK_T_IN || !this.#cache.writeThrough) return this.#finish(P.VIRTIO_BLK_S_OK);
    finishWrite(this.#disk, this.#cache).then(this.#finish, this.#fail);
  };

  /** O_DIRECT refuses memory that is not aligned, and a driver may put its buffers anywhere. Firmware does. */
  #isMisaligned(error: Error): boolean {
    return this.#disk.file!.alignment !== undefined && SystemError.is(error, "EINVAL");
  }

  #retryByCopy(): void {
    try {
      this.chain.readOffset = P.VirtioBlkReq.size;
      this.chain.writeOffset = 0;
    } catch (error) {
      return this.#fail(error);
    }
    this.#execute();
  }

  readonly #fail = (error: unknown): void => {
    this.#report(error);
    this.#finish(P.VIRTIO_BLK_S_IOERR);
  };

  /** A request that was taken away, by a reset or by a front end that left, is bound to fail. That is not worth a report. */
  #report(error: unknown): void {
    const wasTakenAway = error instanceof Deno.errors.BadResource && this.chain.writable + this.chain.writeOffset === 0;
    if (!wasTakenAway) this.#disk.report(inContext(`${describe(this)} failed`, error));
  }

  #writeStatus(status: number): void {
    this.chain.writeOffset = this.#statusOffset;
    this.chain.writeUint8(status);
  }

  readonly #finish = (status: number): void => {
    try {
      if (this.#statusOffset >= 0) this.#writeStatus(status);
    } catch (error) {
      this.#report(error);
    }
    this.#queue.complete(this.chain);
    this.#free.push(this);
    this.#disk.gate.leave();
  };
}
