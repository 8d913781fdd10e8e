import { eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import type { VdpaRing } from "../../../ffi/kernel/vdpa.ts";
import { Fd } from "../../../ffi/libc/fd.ts";
import { listenForKicks } from "../../device/signals.ts";
import { GuestError } from "../../errors.ts";
import type { GuestBuffer } from "../../frontend/allocator.ts";
import { SplitDriverRing } from "../../frontend/driver_rings.ts";
import type { SharedMemory } from "../../frontend/shared_memory.ts";
import { type AddressSpace, type Span, VHOST_ACCESS_WO } from "../../memory/address_space.ts";
import { VIRTIO_F_EVENT_IDX, VIRTIO_F_INDIRECT_DESC } from "../../protocol/features.ts";
import { DescriptorReader, MAX_CHAIN_DESCRIPTORS } from "../../queue/descriptor_reader.ts";
import { Element } from "../../queue/element.ts";
import { DESCRIPTOR_SIZE, partSizes, RING_INDEX } from "../../queue/layout.ts";
import { SplitRing } from "../../queue/split_ring.ts";
import { reactor, Task, watchSignals } from "../../reactor.ts";
import type { GuestRing } from "./guest_ring.ts";
import type { Route } from "./route.ts";

/** After this many requests, the other queues and the socket get their turn. */
const REQUESTS_PER_TURN = 64;
/** How often a ring with no kick fd is looked at. */
const POLL_INTERVAL_MS = 1;
/** Virtio asks for 16 bytes at most. Hardware may expect what legacy virtio asked for, which is this. */
const PART_ALIGNMENT = 4096;

/** A request that the device has been given. */
interface Relayed {
  /** Its head and its position in the guest's ring. */
  readonly id: number;
  readonly position: number;
  readonly writable: readonly Span[];
  readonly usesTable: boolean;
}

export interface RelayOptions {
  /** The guest's memory. */
  readonly memory: AddressSpace;
  /** The shadow ring goes at `offset` in this, which must be zeroed. */
  readonly shadow: SharedMemory;
  readonly offset: number;
  /** For the last writable byte of a request that the device has dropped. */
  readonly failureStatus: number | undefined;
}

/** How much room each of a shadow ring's three parts and its indirect table get. */
function shadowLayout(size: number): number[] {
  const { descriptors, driver, device } = partSizes(size, false);
  return [descriptors, driver, device, MAX_CHAIN_DESCRIPTORS * DESCRIPTOR_SIZE]
    .map((length) => Math.ceil(length / PART_ALIGNMENT) * PART_ALIGNMENT);
}

/** How much memory the relay of a ring of `size` entries needs. */
export function shadowLength(size: number): number {
  return shadowLayout(size).reduce((sum, length) => sum + length);
}

/**
 * Stands between a guest's ring and the device, to log what the device writes. It is the guest's device, and the driver
 * of a shadow ring that the device works on. The data is not copied.
 *
 * The device sees only checked copies of the guest's descriptors. So the guest can neither aim it at the shadow rings,
 * nor change a request once the pages to log have been noted.
 */
export class Relay implements Route {
  readonly ring: VdpaRing;
  readonly kickFd: number;
  readonly callFd: number;
  readonly #guest: GuestRing;
  readonly #memory: AddressSpace;
  readonly #failureStatus: number | undefined;
  readonly #source: SplitRing;
  readonly #shadow: SplitDriverRing;
  readonly #shadowAvailable: Uint16Array;
  readonly #shadowUsed: Uint16Array;
  /** For one chain at a time that is longer than the ring. */
  readonly #table: GuestBuffer;
  #tableInUse = false;
  /** By their ids in the shadow ring, the oldest first. */
  readonly #relayed = new Map<number, Relayed>();
  readonly #element = new Element();
  readonly #task = new Task(() => this.#turn());
  readonly #resources: DisposableStack;
  /** While "returning", requests still come back from the device, and no more are taken from the guest. */
  #state: "idle" | "relaying" | "returning" = "idle";

  constructor(guest: GuestRing, { memory, shadow, offset, failureStatus }: RelayOptions) {
    this.#memory = memory;
    this.#failureStatus = failureStatus;
    const { size, base } = this.#guest = guest;
    const eventIdx = (guest.features & VIRTIO_F_EVENT_IDX) !== 0n;
    this.#source = new SplitRing({ size, base, eventIdx, reader: new DescriptorReader(memory) });
    this.#source.attach(guest.parts);

    const [descriptors, driver, device, table] = shadowLayout(size).map((length): GuestBuffer => {
      const start = offset;
      offset += length;
      return { address: shadow.guestAddress + start, length, bytes: shadow.bytes.subarray(start, offset) };
    });
    this.#shadow = new SplitDriverRing({ descriptors, driver, device }, size, eventIdx);
    this.#shadowAvailable = new Uint16Array(driver.bytes.buffer, driver.bytes.byteOffset, RING_INDEX + 1);
    this.#shadowUsed = new Uint16Array(device.bytes.buffer, device.bytes.byteOffset, RING_INDEX + 1);
    this.#table = table;
    this.ring = { size, base: 0, descriptors: descriptors.address, driver: driver.address, device: device.address };

    using stack = new DisposableStack();
    const [wake, fail] = [() => this.#wake(), (error: Error) => guest.reportBroken(error)];
    this.kickFd = stack.use(eventfd()).raw;
    this.callFd = stack.use(eventfd()).raw;
    stack.use(watchSignals(this.callFd, wake, fail));
    if (guest.kick) stack.use(listenForKicks(Fd.duplicate(guest.kick.raw), wake, fail));
    else stack.adopt(setInterval(wake, POLL_INTERVAL_MS), clearInterval);
    this.#resources = stack.move();
  }

  get availableIndex(): number {
    return Atomics.load(this.#shadowAvailable, RING_INDEX);
  }

  get usedIndex(): number {
    return Atomics.load(this.#shadowUsed, RING_INDEX);
  }

  open(): void {
    this.#state = "relaying";
    this.#wake();
  }

  close(): void {
    this.#state = "returning";
  }

  #wake(): void {
    reactor().schedule(this.#task);
  }

  #turn(): void {
    if (this.#state === "idle") return;
    try {
      this.#returnUsed();
      if (this.#state === "relaying") this.#forwardAvailable();
    } catch (error) {
      if (this.#state === "relaying") this.#guest.reportBroken(error);
      this.#state = "returning";
    }
    if (this.#shadow.needsKick()) signal(this.kickFd);
    this.#logRingWrites();
  }

  #forwardAvailable(): void {
    for (let left = REQUESTS_PER_TURN; left > 0; left--) {
      if (this.#source.take(this.#element)) {
        // If there is no room, the device has requests, and its interrupt brings the next turn.
        if (!this.#forward(this.#element)) return;
      } else {
        // The guest does not kick for a buffer that it added just before it saw this, so look once more.
        this.#source.enableKicks(true);
        if (!this.#source.hasAvailable()) return;
      }
    }
    this.#wake();
  }

  /** Gives the device a request. If there is no room for it, or if this throws, it is back on the guest's ring. */
  #forward(element: Element): boolean {
    const { size, features } = this.#guest;
    const count = element.segmentCount;
    const limit = features & VIRTIO_F_INDIRECT_DESC ? Math.max(size, MAX_CHAIN_DESCRIPTORS) : size;
    if (count === 0 || count > limit) {
      this.#source.putBack(element);
      throw new GuestError(`chain ${element.id} is in ${count} pieces, and the device takes 1 to ${limit}`);
    }
    const usesTable = count > size;
    if (usesTable ? this.#tableInUse || this.#shadow.free === 0 : this.#shadow.free < count) {
      this.#source.putBack(element);
      return false;
    }
    const [readable, writable]: Span[][] = [[], []];
    let position = 0;
    for (const span of element.spans()) {
      (position < element.readable ? readable : writable).push(span);
      position += span.length;
    }
    if (usesTable) this.#shadow.writeTable(this.#table.bytes, readable, writable);
    this.#tableInUse ||= usesTable;
    const shadowId = usesTable
      ? this.#shadow.add([{ address: this.#table.address, length: count * DESCRIPTOR_SIZE }], [], true)
      : this.#shadow.add(readable, writable, false);
    this.#relayed.set(shadowId, { id: element.id, position: element.position, writable, usesTable });
    return true;
  }

  /** Each round takes one of `#relayed` away, which bounds the loop whatever the device writes. */
  #returnUsed(): void {
    const used = new Map<Relayed, number>();
    try {
      while (true) {
        this.#shadow.enableInterrupts(true);
        const shadowId = this.#shadow.takeUsed();
        if (shadowId === undefined) return;
        const request = this.#relayed.get(shadowId);
        if (!request) throw new Error(`the device returned buffer ${shadowId}, which it did not have`);
        used.set(request, this.#shadow.usedLength);
        this.#relayed.delete(shadowId);
        this.#shadow.release(shadowId);
        if (request.usesTable) this.#tableInUse = false;
      }
    } finally {
      this.#logBuffers([...used.keys()]);
      this.#publish(used);
    }
  }

  /** Returns requests to the guest with their used lengths, and interrupts it once at most. */
  #publish(used: Iterable<readonly [Relayed, number]>): void {
    let interrupt = false;
    for (const [{ id }, usedLength] of used) {
      if (this.#source.publish([Object.assign(this.#element, { id, usedLength })], 1)) interrupt = true;
    }
    if (interrupt) this.#guest.call.send();
  }

  /**
   * Logs all the room that the requests had, since a device may write more than the length that it reports. Overlaps are
   * logged once, so a guest that names the same memory over and over costs no more than one pass over its log.
   */
  #logBuffers(requests: readonly Relayed[]): void {
    let logged = 0;
    for (const { address, length } of requests.flatMap(({ writable }) => writable).sort(byAddress)) {
      const start = Math.max(address, logged);
      logged = Math.max(logged, address + length);
      this.#guest.log.mark(start, logged - start);
    }
  }

  #logRingWrites(): void {
    this.#source.reportWrites((_, offset, length) => this.#guest.log.mark(this.#guest.device + offset, length));
  }

  finish(): number {
    using _ = this.#resources;
    this.close();
    this.#turn();
    this.#state = "idle";
    const unfinished = [...this.#relayed.values()];
    while (unfinished.at(-1)?.position === ((this.#source.base - 1) & 0xffff)) {
      this.#source.putBack(Object.assign(this.#element, { position: unfinished.pop()!.position }));
    }
    // A position cannot say that a request is open while a later one is complete, so such a request fails.
    for (const request of unfinished) this.#writeFailure(request);
    // The device may also have begun to write to those that went back on the ring.
    this.#logBuffers([...this.#relayed.values()]);
    this.#publish(unfinished.map((request) => [request, 0]));
    this.#source.enableKicks(true);
    this.#logRingWrites();
    return this.#source.base;
  }

  /** A disk's driver ignores the used length, and would take the status of an earlier request for this one's. */
  #writeFailure({ writable }: Relayed): void {
    const last = writable.at(-1);
    if (!last || this.#failureStatus === undefined) return;
    const address = last.address + last.length - 1;
    const { region, delta } = this.#memory.resolve(address, VHOST_ACCESS_WO);
    region.bytes[address + delta] = this.#failureStatus;
  }
}

function byAddress(a: Span, b: Span): number {
  return a.address - b.address;
}
