import { Fd } from "../../ffi/libc/fd.ts";
import { statFd } from "../../ffi/libc/file.ts";
import { Mapping, memfd, resizeFile } from "../../ffi/libc/mapping.ts";
import { GuestError, ProtocolError } from "../errors.ts";
import { mapShared } from "../memory/region.ts";
import { type InflightDescription, MAX_QUEUES } from "../protocol/payloads.ts";
import { discardRecord, recordSize } from "../queue/inflight_record.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";

const LARGEST_RECORD = recordSize(MAX_RING_SIZE, true);

/**
 * The shared memory that holds an inflight record for each queue. The front end keeps it while back ends come and go.
 *
 * The protocol gives one size for all rings, and cloud-hypervisor gives that of the first. A larger ring has its record in
 * an extension: the file is lengthened past the region by one record of the largest size for each queue. Only the pages that
 * are used cost anything, and the extension goes wherever the front end passes the file.
 */
export class InflightRegion implements Disposable {
  #region: { readonly description: InflightDescription; readonly file: Fd; readonly mapping: Mapping } | undefined;
  #extension: Mapping | undefined;

  /** Makes an empty region and uses it. The caller owns the fd. */
  create({ queueCount, queueSize }: InflightDescription, packed: boolean): [InflightDescription, Fd] {
    checkShape(queueCount, queueSize);
    const size = queueCount * recordSize(queueSize, packed);
    const description = { size: BigInt(size), offset: 0n, queueCount, queueSize };
    using stack = new DisposableStack();
    const fd = stack.use(memfd("vhostkit-inflight", size));
    this.use(description, fd);
    stack.move();
    return [description, fd];
  }

  /** `fd` stays the caller's. */
  use(description: InflightDescription, fd: Fd): void {
    const { queueCount, queueSize, offset, size } = description;
    checkShape(queueCount, queueSize);
    if (offset % 8n !== 0n) throw new ProtocolError(`its offset ${offset} is not a multiple of 8`);
    const largest = BigInt(queueCount * recordSize(queueSize, true));
    using stack = new DisposableStack();
    const file = stack.use(Fd.duplicate(fd.raw));
    const mapping = mapShared(fd.raw, { offset, size: size < largest ? size : largest });
    stack.move();
    this[Symbol.dispose]();
    this.#region = { description, file, mapping };
    this.#openExtension(false);
  }

  /** The record for a ring of `size`. It comes out short if the region is too small, which the ring then reports. */
  recordOf(index: number, size: number, packed: boolean): Uint8Array | undefined {
    if (!this.#region || index >= this.#region.description.queueCount) return undefined;
    const { description: { queueSize }, mapping } = this.#region;
    if (size <= queueSize) return slice(mapping, index, recordSize(queueSize, packed));
    if (!this.#extension) this.#openExtension(true);
    if (!this.#extension) throw new GuestError(`its inflight record is too small for it: it has ${queueSize} entries`);
    return slice(this.#extension, index, LARGEST_RECORD).subarray(0, recordSize(size, packed));
  }

  /** Only a file that holds nothing but the region can have an extension. */
  #openExtension(create: boolean): void {
    const { description: { offset, size, queueCount }, file } = this.#region!;
    if (offset !== 0n || size % 8n !== 0n) return;
    const [start, length] = [Number(size), queueCount * LARGEST_RECORD];
    if (create && statFd(file.raw).size === start) resizeFile(file, start + length);
    if (statFd(file.raw).size === start + length) this.#extension = new Mapping(file.raw, start, length);
  }

  /** Forgets every request, since their driver is gone. It may have used either layout. */
  clear(): void {
    if (!this.#region) return;
    const { description: { queueCount, queueSize }, mapping } = this.#region;
    for (let index = 0; index < queueCount; index++) {
      for (const packed of [false, true]) discardRecord(slice(mapping, index, recordSize(queueSize, packed)));
      if (this.#extension) discardRecord(slice(this.#extension, index, LARGEST_RECORD));
    }
  }

  [Symbol.dispose](): void {
    for (const part of [this.#region?.mapping, this.#region?.file, this.#extension]) part?.[Symbol.dispose]();
    this.#region = this.#extension = undefined;
  }
}

function slice(mapping: Mapping, index: number, stride: number): Uint8Array {
  return new Uint8Array(mapping.buffer).subarray(index * stride, (index + 1) * stride);
}

function checkShape(queueCount: number, queueSize: number): void {
  if (queueCount < 1 || queueCount > MAX_QUEUES || queueSize < 1 || queueSize > MAX_RING_SIZE) {
    throw new ProtocolError(`there cannot be ${queueCount} queues of size ${queueSize}`);
  }
}
