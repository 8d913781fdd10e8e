import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Frontend, type StartedQueue } from "../../../mod.ts";
import { join } from "../../devices/net/support/frames.ts";
import { until } from "../../support/mod.ts";
import { type Descriptor, type Layout, Ram, RawRing, readable, writable, WRITE } from "../../support/raw_ring.ts";
import { featuresFor } from "../../support/rig.ts";

/** Buffers lie here, each after a guard. The first of its two regions is small, so that some buffer lies across both. */
export const ARENA = 2 ** 32;
const FIRST_REGION = 0x1000;
const ARENA_SIZE = 2 ** 26;
const GUARD = 13;
const CANARY = 0xc9;

/** A device's socket, and what a driver needs to know of it. */
export interface Port {
  path: string;
  queues: number;
  features?: bigint;
}

/** How requests are cut into descriptors. */
export interface Cutter {
  /** Lengths that add up to `length`. */
  cut(length: number): number[];
  indirect(): boolean;
}

export const WHOLE: Cutter = { cut: (length) => length > 0 ? [length] : [], indirect: () => false };

export interface Request {
  readonly id: number;
  /** How many descriptors its ring had been given before it. */
  readonly position: number;
  readonly chain: Descriptor[];
  /** The guest address of each descriptor of `chain`. */
  readonly places: number[];
  readonly onAnswer?: (answer: Uint8Array) => void;
  answer?: Uint8Array;
}

/** A driver that checks that each request comes back at most once, and that nothing is written outside its room. */
export class Guest implements Disposable {
  readonly ram = new Ram();
  frontend!: Frontend;
  /** For each queue, the requests that have not come back, the oldest first. */
  pending: Request[][] = [];
  /** The device has stopped a queue, or is bound to. */
  broken = false;
  /** Something else is changing the requests, so their lengths and contents prove nothing. */
  racing = false;
  readonly #port: Port;
  readonly #layout: Layout;
  readonly #cutter: Cutter;
  #rings: { raw: RawRing; added: number; seen: number; started?: StartedQueue }[] = [];
  /** What the arena must hold, except in the room of pending requests. */
  #shadow = new Uint8Array(0x10000);
  #top = 0;

  constructor(port: Port, layout: Layout, cutter: Cutter) {
    this.#port = port;
    this.#layout = layout;
    this.#cutter = cutter;
    this.ram.add(ARENA, FIRST_REGION);
    this.ram.add(ARENA + FIRST_REGION, ARENA_SIZE);
  }

  /** Connects, or resets the device, and starts with empty rings of `size` entries. */
  async boot(size: number): Promise<void> {
    if (this.frontend) await this.frontend.reset();
    else this.frontend = await Frontend.connect(this.#port.path);
    this.reap();
    for (const request of this.pending.flat()) this.#accept(request);
    this.pending = Array.from({ length: this.#port.queues }, () => []);
    this.#rings = this.pending.map((_, i) => ({
      raw: new RawRing(this.ram, this.#layout, size, i),
      added: 0,
      seen: 0,
    }));
    this.broken = this.racing = false;
    await this.frontend.setFeatures(featuresFor(this.#layout) | (this.#port.features ?? 0n));
    await this.frontend.setMemory(this.ram.regions);
    for (const queue of this.#rings.keys()) await this.#start(queue);
  }

  async #start(queue: number, base?: number): Promise<void> {
    const ring = this.#rings[queue];
    ring.started = await this.frontend.startQueue(queue, {
      ...ring.raw.setup,
      base,
      onError: () => this.broken = true,
    });
  }

  /** Stops a queue and starts it where it was, as when a guest is paused. */
  async pause(queue: number): Promise<void> {
    await this.#start(queue, await this.frontend.stopQueue(queue));
  }

  /** Puts bytes in the arena that the device must leave alone, and returns their address. */
  place(bytes: Uint8Array): number {
    const start = this.#top;
    this.#top += bytes.length + GUARD;
    if (this.#top + GUARD > this.#shadow.length) this.#shadow = join(this.#shadow, new Uint8Array(this.#top));
    this.#shadow.fill(CANARY, start, this.#top + GUARD).set(bytes, start + GUARD);
    this.ram.write(
      ARENA + start + (start && GUARD),
      this.#shadow.subarray(start + (start && GUARD), this.#top + GUARD),
    );
    return ARENA + start + GUARD;
  }

  /** Adds a request with `room` for an answer, unless the ring is full. */
  add(queue: number, bytes: Uint8Array, room = 0, onAnswer?: Request["onAnswer"]): Request | undefined {
    if (this.#free(queue) === 0) return undefined;
    let at = 0;
    const chain = [
      ...this.#cutter.cut(bytes.length).map((n) => readable(this.place(bytes.subarray(at, at += n)), n)),
      ...this.#cutter.cut(room).map((n) => writable(this.place(new Uint8Array(n).fill(CANARY)), n)),
    ];
    return this.#offer(queue, chain.length > 0 ? chain : [readable(ARENA, 0)], onAnswer);
  }

  /** Adds a request whose memory does not exist, which stops the queue. */
  addMalformed(queue: number): void {
    if (this.#free(queue) === 0) return;
    this.#offer(queue, [readable(2 * ARENA, 64)]);
    this.broken = true;
  }

  #free(queue: number): number {
    const { raw, added } = this.#rings[queue];
    return raw.setup.size - added + (this.pending[queue][0]?.position ?? added);
  }

  #offer(queue: number, chain: Descriptor[], onAnswer?: Request["onAnswer"]): Request {
    const ring = this.#rings[queue];
    const { descriptors, size } = ring.raw.setup;
    const position = ring.added;
    let places = chain.map((_, i) => descriptors + 16 * ((position + i) % size));
    let slots = chain;
    if (this.#cutter.indirect() || (chain.length > 1 && 2 * chain.length > this.#free(queue))) {
      const address = this.place(new Uint8Array(16 * chain.length));
      slots = [ring.raw.table(address, chain)];
      this.#adopt(slots[0]);
      places = chain.map((_, i) => address + 16 * i);
    }
    ring.added += slots.length;
    const request = { id: ring.raw.add(...slots), position, chain, places, onAnswer };
    this.pending[queue].push(request);
    return request;
  }

  #adopt({ address, length }: Descriptor): Uint8Array {
    const bytes = this.ram.read(Number(address), length);
    this.#shadow.set(bytes, Number(address) - ARENA);
    return bytes;
  }

  /** Takes the room of a request as it is now, and returns it. From here on it must not change. */
  #accept({ chain }: Request): Uint8Array {
    return join(...chain.filter(({ flags }) => flags & WRITE).map((part) => this.#adopt(part)));
  }

  kick(): void {
    for (const { started } of this.#rings) started!.kick();
  }

  /** Collects what has come back. */
  reap(): void {
    for (const [queue, ring] of this.#rings.entries()) {
      for (const { used } = ring.raw; ring.seen < used.length;) {
        const { id, length } = used[ring.seen++];
        const index = this.pending[queue].findIndex((request) => request.id === id);
        assert.ok(index >= 0, `Queue ${queue} returned ${id}, which it did not have`);
        const [request] = this.pending[queue].splice(index, 1);
        const room = this.#accept(request);
        request.answer = room.subarray(0, length);
        if (this.racing) continue;
        assert.ok(length <= room.length, `Queue ${queue} claims ${length} bytes in room for ${room.length}`);
        request.onAnswer?.(request.answer);
      }
    }
  }

  /** Kicks, and waits for a request to come back. */
  async answerTo(request: Request | undefined): Promise<Uint8Array> {
    this.kick();
    return await until(() => (this.reap(), request!.answer));
  }

  ask(queue: number, bytes: Uint8Array, room = 0): Promise<Uint8Array> {
    return this.answerTo(this.add(queue, bytes, room));
  }

  /** Compares the whole arena with what it must hold. */
  checkMemory(): void {
    this.reap();
    for (const request of this.pending.flat()) this.#accept(request);
    const expected = join(this.#shadow.subarray(0, this.#top && this.#top + GUARD), new Uint8Array(0x10000));
    const actual = this.ram.read(ARENA, expected.length);
    if (Buffer.compare(actual, expected) === 0) return;
    assert.fail(`The device wrote at offset ${actual.findIndex((byte, i) => byte !== expected[i])} of the arena`);
  }

  [Symbol.dispose](): void {
    this.frontend?.[Symbol.dispose]();
    this.ram[Symbol.dispose]();
  }
}
