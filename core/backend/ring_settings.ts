import type { Fd } from "../../ffi/fd.ts";
import { inContext } from "../errors.ts";
import { type AddressSpace, resolveArea, VHOST_ACCESS_RO } from "../memory/address_space.ts";
import { VIRTIO_F_IN_ORDER, VIRTIO_F_RING_PACKED } from "../protocol/features.ts";
import type { VringAddress } from "../protocol/payloads.ts";
import { DESCRIPTOR_SIZE, MAX_RING_SIZE, sizeFault, WRAP } from "../queue/layout.ts";
import { packedStartingBase } from "../queue/packed_ring.ts";
import type { KeptRequest } from "../queue/request_pool.ts";
import { Notifier } from "./notifiers.ts";
import type { ServedQueue } from "./served_queue.ts";
import type { Session } from "./session.ts";

/** What the front end has said of one ring (vhost-user, "Ring states"), whoever serves it. */
export abstract class RingSettings implements Disposable {
  abstract readonly queue: ServedQueue;
  readonly call = new Notifier();
  readonly error = new Notifier();
  /** The requests that the last run left for the next. */
  kept: readonly KeptRequest[] = [];
  protected readonly session: Session;
  protected size: number | undefined;
  protected base: number | undefined;
  protected addresses: VringAddress | undefined;
  #enabled: boolean | undefined;
  /** How the last run ended. A start that does not carry on from there comes from a new driver. */
  #ending: string | undefined;

  constructor(session: Session) {
    this.session = session;
  }

  abstract get started(): boolean;
  /** Whether the ring has had all that it takes to run, and has not been stopped since. */
  abstract get running(): boolean;
  /** Takes over `fd`, and starts the ring. */
  abstract setKick(fd: Fd | undefined): void;
  /** Finishes the requests in hand and returns the position. After that nothing is written or signalled. */
  abstract stop(): Promise<number>;
  /** Stops at once, and writes nothing more. */
  protected abstract abandon(): void;
  /** Resolves when no other thread or hardware is using the ring or its buffers, and keeps it so until `release`. */
  abstract hold(): Promise<void> | undefined;
  abstract release(): void;
  /** The memory table has changed. Until `memoryChanged`, the ring must not be touched. */
  abstract leaveMemory(): void;
  abstract memoryChanged(): void;
  abstract iotlbChanged(invalidated: boolean): void;

  get enabled(): boolean {
    return this.#enabled ?? this.session.device.startsEnabled === true;
  }

  protected get packed(): boolean {
    return (this.session.features & VIRTIO_F_RING_PACKED) !== 0n;
  }

  /** A device that asks for the order gets it whether or not the driver does. */
  protected get inOrder(): boolean {
    const { features, offer, device } = this.session;
    return ((features | offer.features | (device.features ?? 0n)) & VIRTIO_F_IN_ORDER) !== 0n;
  }

  protected get maxSize(): number {
    return this.session.maxQueueSize;
  }

  /** Why the ring cannot have the size that it was given, if it cannot. Before the features, its layout is not known. */
  sizeFault(): string | undefined {
    return sizeFault(this.size!, this.packed || (this.session.features === 0n && !this.started), this.maxSize);
  }

  setSize(size: number): void {
    if (this.running) this.session.dropOldDriver();
    this.size = size;
  }

  setBase(base: number): void {
    if (this.running) this.session.dropOldDriver();
    this.base = base;
  }

  /** The driver of a running ring is gone. The next start is a new driver's. */
  dropOldDriver(): void {
    this.#ending = "abandoned";
    this.kept = [];
    this.abandon();
  }

  setAddresses(addresses: VringAddress): void {
    this.addresses = addresses;
  }

  /** Takes over `fd`. */
  setCall(fd: Fd | undefined): void {
    this.call.replace(fd);
  }

  setEnabled(enabled: boolean): void {
    this.#enabled = enabled;
  }

  /** Resolves when the ring can be left alone, after it has been disabled. */
  quiesce(): Promise<void> | undefined {
    return undefined;
  }

  #startingBase(space: AddressSpace): number {
    if (!this.packed || this.base === undefined) return this.base ?? (this.packed ? WRAP : 0);
    try {
      const length = Math.min(this.size!, MAX_RING_SIZE) * DESCRIPTOR_SIZE;
      const descriptors = resolveArea(space, Number(this.addresses!.descriptors), length, VHOST_ACCESS_RO);
      return packedStartingBase(this.base, descriptors);
    } catch {
      // The ring looks at itself once it is in memory.
      return this.base;
    }
  }

  /** Returns where a run starts, and tells the session if it is a new driver's. */
  protected beginRun(space: AddressSpace): number {
    const base = this.#startingBase(space);
    if (this.#ending !== undefined && this.#ending !== this.#describe(base)) this.session.driverRestarted();
    return base;
  }

  protected endRun(base: number): void {
    this.#ending = this.#describe(this.base = base);
  }

  #describe(base: number): string {
    return `${base & 0xffff} of ${this.size} at ${this.addresses?.descriptors}`;
  }

  forgetEnding(): void {
    this.#ending = undefined;
    this.kept = [];
  }

  protected reportBroken(thrown: unknown): void {
    this.session.report(inContext(`Queue ${this.queue.index} is stopped`, thrown));
  }

  /** QEMU sends the error fd only once for a connection, so the notifiers outlast a reset. */
  reset(): void {
    this.abandon();
    this.#enabled =
      this.size =
      this.base =
      this.addresses =
        undefined;
  }

  [Symbol.dispose](): void {
    this.abandon();
    this.call[Symbol.dispose]();
    this.error[Symbol.dispose]();
  }
}
