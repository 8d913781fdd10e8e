import { checkType } from "../arguments.ts";
import { ProtocolError } from "../errors.ts";
import type { Span } from "../memory/address_space.ts";
import {
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_RING_PACKED,
} from "../protocol/features.ts";
import { DESCRIPTOR_SIZE, MAX_RING_SIZE, partSizes, type RingParts, sizeFault } from "../queue/layout.ts";
import type { Allocator, GuestBuffer } from "./allocator.ts";
import { type DriverRing, PackedDriverRing, SplitDriverRing } from "./driver_rings.ts";

/** A queue as a driver sees it. */
export interface DriverQueue {
  /** How many entries its ring has. */
  readonly size: number;
  /**
   * Sends one request and resolves with what the device wrote. It waits for room on the ring, and rejects if the queue
   * fails or the connection closes.
   *
   * @param readable What the device is to read, one descriptor each.
   * @param writable How much room the device gets, as one descriptor or several.
   */
  request(readable: readonly Uint8Array[], writable?: number | readonly number[]): Promise<Uint8Array>;
  /**
   * Puts buffers on the ring as one chain, without copying or allocating. Returns `false` if there is no room.
   *
   * @param onUsed Gets the length that the device reports.
   */
  add(readable: readonly Span[], writable: readonly Span[], onUsed: (length: number) => void): boolean;
  /** Tells the device of what was added, if it wants to be told. Calls from `onUsed` are merged into one. */
  kick(): void;
}

const NONE: readonly Span[] = [];

/** A {@link DriverQueue} on a split or packed ring in guest memory. */
export class RingQueue implements DriverQueue {
  readonly size: number;
  readonly parts: RingParts<GuestBuffer>;
  /** Sends a kick. It is `undefined` while the queue is stopped. */
  notify: (() => void) | undefined;
  readonly #allocator: Allocator;
  readonly #ring: DriverRing;
  readonly #indirect: boolean;
  /** For each chain's id, its `onUsed` and its indirect table. */
  readonly #callbacks: (((length: number) => void) | undefined)[];
  readonly #tables: (GuestBuffer | undefined)[];
  /** Only with IN_ORDER: the chains on the ring, oldest first, each with its count of writable bytes. */
  readonly #inOrder: { id: number; writableBytes: number }[] | undefined;
  /**
   * Requests that are waiting for room on the ring. Each function tries again, and returns `false` if it is still full.
   */
  readonly #waiting: (() => boolean)[] = [];
  /** The `reject` of every unfinished request. */
  readonly #pending = new Set<(error: Error) => void>();
  /** Once set, the ring is never touched again. */
  #failure: Error | undefined;
  /** `processUsed` is on the stack, and will kick once at its end. */
  #processing = false;

  constructor(allocator: Allocator, size: number, features: bigint) {
    const packed = (features & VIRTIO_F_RING_PACKED) !== 0n;
    const fault = sizeFault(size, packed, MAX_RING_SIZE);
    if (fault) throw new RangeError(`Cannot create a queue: ${fault}`);
    const zeroed = (length: number) => {
      const buffer = allocator.allocate(length);
      buffer.bytes.fill(0);
      return buffer;
    };
    const sizes = partSizes(size, packed);
    this.parts = { descriptors: zeroed(sizes.descriptors), driver: zeroed(sizes.driver), device: zeroed(sizes.device) };
    this.#ring = new (packed ? PackedDriverRing : SplitDriverRing)(
      this.parts,
      size,
      (features & VIRTIO_F_EVENT_IDX) !== 0n,
    );
    this.size = size;
    this.#allocator = allocator;
    this.#indirect = (features & VIRTIO_F_INDIRECT_DESC) !== 0n;
    this.#callbacks = new Array(size).fill(undefined);
    this.#tables = new Array(size).fill(undefined);
    if (features & VIRTIO_F_IN_ORDER) this.#inOrder = [];
  }

  get usedBase(): number {
    return this.#ring.usedBase;
  }

  add(readable: readonly Span[], writable: readonly Span[], onUsed: (length: number) => void): boolean {
    const count = readable.length + writable.length;
    this.#checkChain(count);
    // As Linux does, use a table for every chain of more than one descriptor.
    const indirect = this.#indirect && count > 1;
    if (this.#failure || this.#ring.free < (indirect ? 1 : count)) return false;
    const table = indirect ? this.#allocator.allocate(count * DESCRIPTOR_SIZE) : undefined;
    if (table) this.#ring.writeTable(table.bytes, readable, writable);
    const id = table ? this.#ring.add([table], NONE, true) : this.#ring.add(readable, writable, false);
    this.#callbacks[id] = onUsed;
    this.#tables[id] = table;
    this.#inOrder?.push({ id, writableBytes: writable.reduce((sum, { length }) => sum + length, 0) });
    return true;
  }

  #checkChain(count: number): void {
    if (count === 0 || (count > this.size && !this.#indirect)) {
      throw new RangeError(`Cannot add a chain of ${count} descriptors to a ring of ${this.size}`);
    }
  }

  kick(): void {
    if (!this.#processing && !this.#failure && this.#ring.needsKick()) this.notify?.();
  }

  async request(readable: readonly Uint8Array[], writable: number | readonly number[] = []): Promise<Uint8Array> {
    if (this.#failure) throw this.#failure;
    const usable = Array.isArray(readable)
      && readable.every((part) => part instanceof Uint8Array || Array.isArray(part));
    checkType("send a request", "readable", readable, usable, "an array of Uint8Arrays");
    const lengths = typeof writable !== "number" ? writable : writable > 0 ? [writable] : [];
    this.#checkChain(readable.length + lengths.length);
    using stack = new DisposableStack();
    const allocate = (length: number) =>
      stack.adopt(this.#allocator.allocate(length), (buffer) => this.#allocator.free(buffer));
    const inputs = readable.map(({ length }) => allocate(length));
    const outputs = lengths.map(allocate);
    inputs.forEach(({ bytes }, i) => bytes.set(readable[i]));
    for (const { bytes } of outputs) bytes.fill(0);
    // If the queue fails, these buffers are never freed, because the device may still write to them.
    const buffers = stack.move();

    const { promise, resolve, reject } = Promise.withResolvers<Uint8Array>();
    const onUsed = (length: number) => {
      this.#pending.delete(reject);
      const answer = new Uint8Array(Math.min(length, lengths.reduce((sum, part) => sum + part, 0)));
      let at = 0;
      for (const { bytes } of outputs) {
        if (at < answer.length) answer.set(bytes.subarray(0, answer.length - at), at);
        at += bytes.length;
      }
      buffers.dispose();
      resolve(answer);
    };
    const tryAdd = () => {
      try {
        return this.add(inputs, outputs, onUsed);
      } catch (error) {
        // Guest memory may have run out for the indirect table.
        this.#pending.delete(reject);
        buffers.dispose();
        reject(error);
        return true;
      }
    };
    this.#pending.add(reject);
    if (this.#waiting.length > 0 || !tryAdd()) this.#waiting.push(tryAdd);
    this.kick();
    return await promise;
  }

  /** Calls `onUsed` for each chain that the device has used, and adds the requests that were waiting for room. */
  processUsed(): void {
    if (this.#failure) return;
    this.#processing = true;
    this.#ring.enableInterrupts(false);
    let drained = false;
    try {
      for (let budget = this.size; budget > 0 && !drained && !this.#failure; budget--) {
        let id = this.#ring.takeUsed();
        if (id === undefined) {
          // The device sends no interrupt for a buffer that it used just before it saw this, so look once more.
          this.#ring.enableInterrupts(true);
          id = this.#ring.takeUsed();
        }
        if (id === undefined) drained = true;
        else this.#finish(id);
      }
      while (this.#waiting[0]?.()) this.#waiting.shift();
    } finally {
      this.#processing = false;
      // The budget ran out or a callback threw. Interrupts are still off, so nothing else would call this again.
      if (!drained) setImmediate(() => this.processUsed());
    }
    this.kick();
  }

  #finish(id: number): void {
    const { usedLength } = this.#ring;
    if (!this.#callbacks[id]) {
      return this.fail(new ProtocolError(`The back end returned buffer ${id}, which it did not have`));
    }
    // With IN_ORDER, one used entry also completes all earlier chains, which count as fully written (virtio 1.4, 2.7.9
    // In-order use).
    for (let oldest; (oldest = this.#inOrder?.shift()) && oldest.id !== id;) {
      this.#complete(oldest.id, oldest.writableBytes);
    }
    this.#complete(id, usedLength);
  }

  #complete(id: number, usedLength: number): void {
    const onUsed = this.#callbacks[id]!;
    this.#callbacks[id] = undefined;
    this.#ring.release(id);
    if (this.#tables[id]) this.#allocator.free(this.#tables[id]);
    onUsed(usedLength);
  }

  /** Rejects every request, and leaves the ring alone from now on. */
  fail(error: Error): void {
    this.#failure ??= error;
    for (const reject of this.#pending) reject(error);
    this.#pending.clear();
    this.#waiting.length = 0;
  }
}
