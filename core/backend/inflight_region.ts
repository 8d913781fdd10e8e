import type { Fd } from "../../ffi/fd.ts";
import { type Mapping, memfd } from "../../ffi/mapping.ts";
import { ProtocolError } from "../errors.ts";
import { mapShared } from "../memory/region.ts";
import { type InflightDescription, MAX_QUEUES } from "../protocol/payloads.ts";
import { recordSize } from "../queue/inflight_record.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";

/** The shared memory that holds an inflight record for each queue. The front end keeps it while back ends come and go. */
export class InflightRegion implements Disposable {
  #mapping: Mapping | undefined;
  #queueCount = 0;
  #queueSize = 0;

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

  use(description: InflightDescription, fd: Fd): void {
    const { queueCount, queueSize, offset, size } = description;
    checkShape(queueCount, queueSize);
    if (offset % 8n !== 0n) throw new ProtocolError(`its offset ${offset} is not a multiple of 8`);
    const largest = BigInt(queueCount * recordSize(queueSize, true));
    const mapping = mapShared(fd.raw, { offset, size: size < largest ? size : largest });
    this[Symbol.dispose]();
    this.#mapping = mapping;
    this.#queueCount = queueCount;
    this.#queueSize = queueSize;
  }

  /** It comes out short if the region is too small, which its ring then reports. */
  recordOf(index: number, packed: boolean): Uint8Array | undefined {
    if (!this.#mapping || index >= this.#queueCount) return undefined;
    const size = recordSize(this.#queueSize, packed);
    return new Uint8Array(this.#mapping.buffer).subarray(index * size, (index + 1) * size);
  }

  /** Forgets every request, since their driver is gone. */
  clear(): void {
    if (this.#mapping) new Uint8Array(this.#mapping.buffer).fill(0);
  }

  [Symbol.dispose](): void {
    this.#mapping?.[Symbol.dispose]();
    this.#mapping = undefined;
  }
}

function checkShape(queueCount: number, queueSize: number): void {
  if (queueCount < 1 || queueCount > MAX_QUEUES || queueSize < 1 || queueSize > MAX_RING_SIZE) {
    throw new ProtocolError(`there cannot be ${queueCount} queues of size ${queueSize}`);
  }
}
