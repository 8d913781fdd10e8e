/**
 * A driver's ring that behaves as Linux's does: it kicks only when the device asks for that, and looks for used buffers
 * only after an interrupt. So a notification that a back end loses shows as a timeout.
 */
import assert from "node:assert/strict";
import { signal } from "../../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../../ffi/libc/fd.ts";
import { cat, u16, u32, u64 } from "../../support/mod.ts";
import { type Descriptor, INDIRECT, NEXT, readable, writable, WRITE } from "../../support/raw_ring.ts";
import type { Guest } from "./guest.ts";
import { F } from "./wire.ts";

const VIRTQ_USED_F_NO_NOTIFY = 1;
const RING_EVENT_FLAGS_DISABLE = 1;
const VIRTQ_DESC_F_AVAIL = 0x0080;
const VIRTQ_DESC_F_USED = 0x8000;

/** A chain that the driver has made available. */
export interface Request {
  /** What the device wrote, once it has used the chain. */
  reply?: Uint8Array;
}

interface Outstanding {
  id: number;
  descriptorCount: number;
  room: Descriptor[];
  request: Request;
  onUsed?(reply: Uint8Array): void;
}

export class Virtqueue {
  readonly descriptors: number;
  readonly driver: number;
  readonly device: number;
  /** The monitor provides these two, and owns them. */
  kickFd: Fd;
  callFd: Fd;
  readonly #guest: Guest;
  readonly #packed: boolean;
  readonly #outstanding: Outstanding[] = [];
  #descriptorsAdded = 0;
  #descriptorsUsed = 0;
  #chainsAdded = 0;
  #chainsUsed = 0;
  #chainsAtLastKick = 0;

  constructor(guest: Guest, readonly index: number, readonly size: number) {
    this.#guest = guest;
    this.#packed = guest.has(F.RING_PACKED);
    this.descriptors = guest.memory.allocate(16 * size);
    this.driver = guest.memory.allocate(this.#packed ? 4 : 6 + 2 * size);
    this.device = guest.memory.allocate(this.#packed ? 4 : 6 + 8 * size);
  }

  /** The indices of a split ring, which some monitors take for its base. */
  get availIdx(): number {
    return this.#guest.memory.load16(this.driver + 2);
  }

  get usedIdx(): number {
    return this.#guest.memory.load16(this.device + 2);
  }

  /** Makes a chain available, with a buffer for each piece of `data` and one of each length in `room`. */
  add(data: Uint8Array[], room: number[] = [], onUsed?: (reply: Uint8Array) => void): Request {
    const { memory } = this.#guest;
    const buffers = [
      ...data.map((bytes) => readable(this.#guest.store(bytes), bytes.length)),
      ...room.map((length) => writable(memory.allocate(length), length)),
    ];
    const chain = buffers.length > 1 && this.#guest.has(F.INDIRECT_DESC) ? [this.#indirect(buffers)] : buffers;
    assert.ok(this.#descriptorsAdded + chain.length - this.#descriptorsUsed <= this.size, "The ring is full");
    const id = this.#descriptorsAdded % this.size;
    // The first descriptor goes last, since its flags are what makes a packed chain available.
    for (let i = chain.length - 1; i >= 0; i--) {
      const count = this.#descriptorsAdded + i;
      const at = this.descriptors + 16 * (count % this.size);
      const flags = chain[i].flags | (i + 1 < chain.length ? NEXT : 0);
      memory.write(at, cat(u64(chain[i].address), u32(chain[i].length), u16(this.#packed ? id : flags)));
      const wrapFlag = this.#wrapCounter(count) ? VIRTQ_DESC_F_AVAIL : VIRTQ_DESC_F_USED;
      memory.store16(at + 14, this.#packed ? flags | wrapFlag : (count + 1) % this.size);
    }
    this.#descriptorsAdded += chain.length;
    const position = this.#chainsAdded++ % this.size;
    if (!this.#packed) {
      memory.store16(this.driver + 4 + 2 * position, id);
      memory.store16(this.driver + 2, this.#chainsAdded);
    }
    const request = {};
    this.#outstanding.push({ id, descriptorCount: chain.length, room: buffers.slice(data.length), request, onUsed });
    return request;
  }

  #indirect(buffers: Descriptor[]): Descriptor {
    const entries = buffers.map(({ address, length, flags }, i) => {
      const tail = this.#packed ? u16(0, flags) : u16(flags | (i + 1 < buffers.length ? NEXT : 0), i + 1);
      return cat(u64(address), u32(length), tail);
    });
    return { address: this.#guest.store(cat(...entries)), length: 16 * entries.length, flags: INDIRECT };
  }

  #wrapCounter(count: number): boolean {
    return Math.floor(count / this.size) % 2 === 0;
  }

  /** Tells the device of the chains that were added since the last call, if it wants to be told. */
  kick(): void {
    const added = this.#chainsAdded - this.#chainsAtLastKick;
    this.#chainsAtLastKick = this.#chainsAdded;
    if (added > 0 && this.#needsNotification(added)) signal(this.kickFd.raw);
  }

  #needsNotification(added: number): boolean {
    const { memory } = this.#guest;
    if (this.#packed) return memory.load16(this.device + 2) !== RING_EVENT_FLAGS_DISABLE;
    if (!this.#guest.has(F.EVENT_IDX)) return !(memory.load16(this.device) & VIRTQ_USED_F_NO_NOTIFY);
    return ((this.#chainsAdded - memory.load16(this.device + 4 + 8 * this.size) - 1) & 0xffff) < added;
  }

  /** Keeps `count` buffers posted, and returns a list that grows by what arrives in each. */
  listen(count: number, length: number, arrivals: Uint8Array[] = []): Uint8Array[] {
    const post = () =>
      this.add([], [length], (reply) => {
        arrivals.push(reply);
        post();
      });
    while (count-- > 0) post();
    return arrivals;
  }

  /** The driver's interrupt handler. */
  onInterrupt(): void {
    const { memory } = this.#guest;
    for (let used; (used = this.#nextUsed());) {
      const at = this.#outstanding.findIndex(({ id }) => id === used.id);
      assert.ok(at >= 0, `Queue ${this.index} returned chain ${used.id}, which the device did not have`);
      // With IN_ORDER, one used entry also stands for all the chains before it.
      const first = this.#guest.has(F.IN_ORDER) ? 0 : at;
      for (const { id, descriptorCount, room, request, onUsed } of this.#outstanding.splice(first, at - first + 1)) {
        const bytes = cat(...room.map(({ address, length }) => memory.read(Number(address), length)));
        request.reply = id === used.id ? bytes.slice(0, used.length) : bytes;
        this.#descriptorsUsed += descriptorCount;
        this.#chainsUsed++;
        onUsed?.(request.reply);
      }
      if (!this.#packed && this.#guest.has(F.EVENT_IDX)) {
        memory.store16(this.driver + 4 + 2 * this.size, this.#chainsUsed);
      }
    }
  }

  #nextUsed(): { id: number; length: number } | undefined {
    const { memory } = this.#guest;
    if (!this.#packed) {
      if (this.usedIdx === (this.#chainsUsed & 0xffff)) return undefined;
      const at = this.device + 4 + 8 * (this.#chainsUsed % this.size);
      return { id: memory.load32(at), length: memory.load32(at + 4) };
    }
    const at = this.descriptors + 16 * (this.#descriptorsUsed % this.size);
    const flags = memory.load16(at + 14);
    const both = VIRTQ_DESC_F_AVAIL | VIRTQ_DESC_F_USED;
    if ((flags & both) !== (this.#wrapCounter(this.#descriptorsUsed) ? both : 0)) return undefined;
    return { id: memory.load16(at + 12), length: flags & WRITE ? memory.load32(at + 8) : 0 };
  }
}
