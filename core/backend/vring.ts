import { Signal } from "../device/signals.ts";
import type { Virtqueue } from "../device/virtqueue.ts";
import type { VringAddress } from "../protocol/payloads.ts";
import type { KeptRequest } from "../queue/request_pool.ts";

/** What the front end has said of one ring (vhost-user, "Ring states"). It says it piece by piece, in any order. */
export class Vring implements Disposable {
  readonly virtqueue: Virtqueue;
  /** QEMU sends the error fd only once for a device, so these two outlast a reset. */
  readonly call = new Signal();
  readonly error = new Signal();
  size: number | undefined;
  base: number | undefined;
  addresses: VringAddress | undefined;
  /** The addresses have come since the ring last stopped. */
  newlyAddressed = false;
  /** From SET_VRING_KICK, or its in-band stand-in, until the ring is stopped. It runs once its size and addresses are known too. */
  started = false;
  /** The requests that the last run left for the next. */
  kept: readonly KeptRequest[] = [];
  /** They were kept during a live migration, and the front end has not fetched them. */
  keptUnsaved = false;
  /** How the last run ended. QEMU makes a reboot look like a pause, except that the ring then starts somewhere else. */
  #lastStop: { base: number; size?: number; descriptors?: bigint } | "abandoned" | undefined;

  constructor(virtqueue: Virtqueue) {
    this.virtqueue = virtqueue;
  }

  get index(): number {
    return this.virtqueue.queue.index;
  }

  /** Whether starting at `base` means that a new driver has replaced the last one. */
  isNewDriver(base: number): boolean {
    const last = this.#lastStop;
    if (typeof last !== "object") return last === "abandoned";
    // Some front ends keep only the low half of a packed ring's base.
    const samePosition = base === last.base || base === (last.base & 0xffff);
    return !samePosition || this.size !== last.size || this.addresses?.descriptors !== last.descriptors;
  }

  stoppedAt(base: number, kept: readonly KeptRequest[]): void {
    this.#lastStop = { base, size: this.size, descriptors: this.addresses?.descriptors };
    this.base = base;
    this.newlyAddressed = false;
    this.kept = kept;
  }

  /** Stops at once. Whatever starts next is a new driver. */
  abandon(): void {
    this.virtqueue.abandon();
    this.started = this.newlyAddressed = false;
    this.#lastStop = "abandoned";
    this.kept = [];
  }

  /** The next start carries on from nothing, and is no sign of a reboot. */
  forgetLastRun(): void {
    this.#lastStop = undefined;
    this.kept = [];
  }

  reset(): void {
    this.forgetLastRun();
    this.started = this.newlyAddressed = false;
    this.size = this.base = this.addresses = undefined;
  }

  [Symbol.dispose](): void {
    this.call[Symbol.dispose]();
    this.error[Symbol.dispose]();
  }
}
