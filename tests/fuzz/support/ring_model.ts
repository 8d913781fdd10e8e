import assert from "node:assert/strict";
import { resolveArea, VHOST_ACCESS_RW } from "../../../core/memory/address_space.ts";
import { DirtyLog } from "../../../core/memory/dirty_log.ts";
import { GuestMemory } from "../../../core/memory/guest_memory.ts";
import { Region } from "../../../core/memory/region.ts";
import { DescriptorReader } from "../../../core/queue/descriptor_reader.ts";
import { PeekedBuffers } from "../../../core/queue/direct_buffers.ts";
import { recordSize } from "../../../core/queue/inflight_record.ts";
import { partSizes, WRAP } from "../../../core/queue/layout.ts";
import { PackedRing } from "../../../core/queue/packed_ring.ts";
import { RequestPool } from "../../../core/queue/request_pool.ts";
import type { Ring } from "../../../core/queue/ring.ts";
import { SplitRing } from "../../../core/queue/split_ring.ts";
import type { Chain } from "../../../mod.ts";
import { join } from "../../devices/net/support/frames.ts";
import { pattern } from "../../support/mod.ts";
import { type Descriptor, type Layout, Ram, RAM_END, RawRing, WRITE } from "../../support/raw_ring.ts";

/** Buffers lie across the end of the first region, and indirect tables across the end of the second. */
export const BUFFERS = RAM_END - 0x400;
export const BUFFERS_SIZE = 0x800;
export const TABLES = RAM_END + 0xf04;
export const TABLE_SIZE = 16 * 8;
export const MEMORY_END = RAM_END + 0x4000;

export interface RingShape {
  layout: Layout;
  size: number;
  inflight: boolean;
  inOrder: boolean;
  eventIdx: boolean;
  /** Where a split ring's indices start. */
  start: number;
}

/** An offset among the buffers, and a length. */
type Piece = [offset: number, length: number];

export type Action =
  | { type: "add"; reads: Piece[]; writes: Piece[]; indirect: boolean }
  | { type: "complete"; which: number }
  | { type: "peek"; most: number; writable: boolean; consume: number }
  | { type: "kicks"; wanted: boolean }
  | { type: "take" | "putBack" | "publish" | "restart" | "crash" };

interface Entry {
  id: number;
  position: number;
  parts: Descriptor[];
  indirect: boolean;
  chain?: Chain;
  length?: number;
}

/** The product's ring beside a model of it, which is four lists. Each action is done to both, and they must agree. */
export class RingModel implements Disposable {
  readonly ram = new Ram();
  readonly raw: RawRing;
  readonly record: Uint8Array | undefined;
  ring!: Ring;
  pool!: RequestPool;
  readonly #shape: RingShape;
  readonly #memory = new GuestMemory();
  readonly #buffers = pattern(BUFFERS_SIZE);
  #waiting: Entry[] = [];
  /** Taken and not published, the oldest first. Those that are not complete have a chain. */
  #taken: Entry[] = [];
  #complete: Entry[] = [];
  #published: Entry[] = [];
  #seen: number;
  #added = 0;
  #fills = 0;

  constructor(shape: RingShape) {
    const { layout, size, inflight, start } = this.#shape = shape;
    this.ram.add(RAM_END, 0x1000);
    this.ram.add(RAM_END + 0x1000, 0x3000);
    this.#memory.replace(this.ram.regions.map(({ guestAddress, size, userAddress, fd }) => {
      const place = { guestAddress: BigInt(guestAddress), userAddress: BigInt(userAddress) };
      return new Region({ ...place, size: BigInt(size), offset: 0n }, fd);
    }));
    this.ram.write(BUFFERS, this.#buffers);
    this.raw = new RawRing(this.ram, layout, size);
    this.record = inflight ? new Uint8Array(recordSize(size, this.raw.packed)) : undefined;
    if (!this.raw.packed) this.raw.skipTo(start);
    this.#seen = this.raw.used.length;
    for (const [address, length] of this.#surroundings()) this.ram.write(address, pattern(length, 7));
    this.start(this.raw.packed ? WRAP * 0x10001 : start);
  }

  /** Puts a new back end on the ring. */
  start(base: number): void {
    const { size, inOrder, eventIdx } = this.#shape;
    const { packed, setup } = this.raw;
    const reader = new DescriptorReader(this.#memory);
    const options = { size, base, eventIdx, inOrder, reader, inflight: this.record };
    const ring = new (packed ? PackedRing : SplitRing)(options);
    ring.attach(Object.fromEntries(
      Object.entries(partSizes(size, packed))
        .map(([part, length]) => [part, resolveArea(this.#memory, setup[part], length, VHOST_ACCESS_RW)]),
    ));
    this.ring = ring;
    this.pool = new RequestPool(ring, new DirtyLog(), inOrder);
  }

  /** The bytes on both sides of each part of the ring, by the sizes in virtio 1.4, 2.7 and 2.8. */
  #surroundings(): [address: number, length: number][] {
    const { size, eventIdx } = this.#shape;
    const { packed, setup: { descriptors, driver, device } } = this.raw;
    const event = eventIdx ? 2 : 0;
    const ends = packed ? [driver + 4, device + 4] : [driver + 4 + 2 * size + event, device + 4 + 8 * size + event];
    return [descriptors - 64, driver - 64, device - 64, descriptors + 16 * size, ...ends].map((at) => [at, 64]);
  }

  /** The parts of the ring that only the driver may write. */
  #driversParts(): Uint8Array {
    const { packed, setup: { size, descriptors, driver } } = this.raw;
    return packed
      ? this.ram.read(driver, 4)
      : join(this.ram.read(descriptors, 16 * size), this.ram.read(driver, 6 + 2 * size));
  }

  apply(action: Action): void {
    const before = this.#driversParts();
    if (action.type === "add") this.#add(action);
    else if (action.type === "kicks") this.ring.enableKicks(action.wanted);
    else if (action.type === "take") this.#take();
    else if (action.type === "putBack") this.#putBack();
    else if (action.type === "complete") this.#finish(action.which);
    else if (action.type === "publish") this.#publish();
    else if (action.type === "peek") this.#peek(action);
    else if (action.type === "restart") this.#restart();
    else this.#crash();
    const expected = this.#published.splice(0).map(({ id, length }) => ({ id, length }));
    assert.deepEqual(this.raw.used.slice(this.#seen), expected);
    this.#seen += expected.length;
    if (action.type !== "add") assert.deepEqual(this.#driversParts(), before);
    this.checkBuffers();
  }

  checkBuffers(): void {
    assert.deepEqual(this.ram.read(BUFFERS, BUFFERS_SIZE), this.#buffers);
  }

  checkCanaries(): void {
    for (const [address, length] of this.#surroundings()) {
      assert.deepEqual(this.ram.read(address, length), pattern(length, 7), `at ${address.toString(16)}`);
    }
  }

  #add({ reads, writes, indirect }: Action & { type: "add" }): void {
    const describe = (flags: number) => ([offset, length]: Piece) => ({ address: BUFFERS + offset, length, flags });
    const parts = [...reads.map(describe(0)), ...writes.map(describe(WRITE))];
    const { size } = this.#shape;
    const position = this.#added;
    const oldest = (this.#taken[0] ?? this.#waiting[0])?.position ?? position;
    if (parts.length === 0 || position + (indirect ? 1 : parts.length) - oldest > size) return;
    const slots = indirect ? [this.raw.table(TABLES + position % size * TABLE_SIZE, parts)] : parts;
    this.#added += slots.length;
    this.#waiting.push({ id: this.raw.add(...slots), position, parts, indirect });
  }

  /** Checks that `chain` is exactly `parts`, and fills its room if that lies among the buffers. Returns the count written. */
  use(chain: Chain, parts: Descriptor[]): number {
    const [reads, writes] = [0, WRITE].map((kind) => parts.filter(({ flags }) => (flags & WRITE) === kind));
    const total = (list: Descriptor[]) => list.reduce((sum, { length }) => sum + length, 0);
    assert.deepEqual([chain.readable, chain.writable], [total(reads), total(writes)]);
    if (chain.readable <= 0x10000) {
      const expected = join(...reads.map(({ address, length }) => this.ram.read(Number(address), length)));
      assert.deepEqual(chain.read(chain.readable), expected);
    }
    const among = ({ address, length }: Descriptor) =>
      length === 0 || (address >= BUFFERS && Number(address) + length <= BUFFERS + BUFFERS_SIZE);
    if (!writes.every(among)) return 0;
    const bytes = pattern(chain.writable, ++this.#fills);
    chain.write(bytes);
    let at = 0;
    for (const { address, length } of writes) {
      if (length > 0) this.#buffers.set(bytes.subarray(at, at += length), Number(address) - BUFFERS);
    }
    return at;
  }

  #take(): void {
    const chain = this.pool.take();
    const entry = this.#waiting.shift();
    assert.equal(chain !== undefined, entry !== undefined);
    if (entry) this.#taken.push(Object.assign(entry, { chain, length: this.use(chain!, entry.parts) }));
  }

  #putBack(): boolean {
    const chain = this.#taken.at(-1)?.chain;
    if (!chain || !this.pool.canRewind(chain)) return false;
    this.pool.putBack(chain);
    this.#waiting.unshift(this.#taken.pop()!);
    return true;
  }

  #finish(which: number): void {
    const held = this.#taken.filter(({ chain }) => chain);
    const entry = held[which % held.length];
    if (!entry) return;
    this.pool.complete(entry.chain!);
    entry.chain = undefined;
    this.#complete.push(entry);
  }

  #publish(): void {
    if (this.pool.hasCompleted) this.pool.publish();
    const firstHeld = [...this.#taken, { chain: true }].findIndex(({ chain }) => chain);
    const out = this.#shape.inOrder ? this.#taken.slice(0, firstHeld) : this.#complete;
    this.#published.push(...out);
    this.#taken = this.#taken.filter((entry) => !out.includes(entry));
    this.#complete = [];
  }

  #peek({ most, writable, consume }: Action & { type: "peek" }): void {
    assert.equal(this.pool.allowsDirect, this.#taken.length === 0);
    if (this.#taken.length > 0) return;
    const buffers = Object.assign(new PeekedBuffers(), { writable });
    this.ring.peek(buffers, most);
    const isPlain = ({ indirect, parts: [{ address, length, flags }, second] }: Entry) =>
      !indirect && !second && length > 0 && flags === (writable ? WRITE : 0)
      && (address >= RAM_END || Number(address) + length <= RAM_END);
    const first = this.#waiting[0];
    assert.equal(buffers.count > 0, !this.record && first !== undefined && isPlain(first));
    assert.ok(buffers.count <= most);
    for (let i = 0; i < buffers.count; i++) {
      assert.ok(isPlain(this.#waiting[i]));
      const [{ address, length }] = this.#waiting[i].parts;
      assert.deepEqual([buffers.offsets[i], buffers.lengths[i]], [Number(address) % RAM_END, length]);
    }
    const count = Math.min(consume, buffers.count);
    if (count > 0) this.ring.consume(buffers, count);
    for (const entry of this.#waiting.splice(0, count)) {
      this.#published.push({ ...entry, length: writable ? entry.parts[0].length : 0 });
    }
  }

  /** A clean stop, and a start from the position that it gave. */
  #restart(): void {
    while (this.#putBack());
    while (this.pool.heldCount > 0) this.#finish(0);
    this.#publish();
    this.ring.finishRun();
    this.start(this.ring.base);
  }

  /** All that was not published is served again. The front end does not know the position. */
  #crash(): void {
    // Without a record, only the order tells what is done.
    if (!this.record && !this.#shape.inOrder) return;
    this.#waiting.unshift(...this.#taken.splice(0));
    this.#complete = [];
    this.start(this.raw.packed ? WRAP * 0x10001 : 0);
  }

  [Symbol.dispose](): void {
    this.#memory[Symbol.dispose]();
    this.ram[Symbol.dispose]();
  }
}
