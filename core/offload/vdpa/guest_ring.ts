import type { VdpaRing } from "../../../ffi/kernel/vdpa.ts";
import { Fd } from "../../../ffi/libc/fd.ts";
import { statFd } from "../../../ffi/libc/file.ts";
import type { HandedRing } from "../../device/ring_engine.ts";
import { reportBroken, Signal } from "../../device/signals.ts";
import { GuestError, hex } from "../../errors.ts";
import { type AddressSpace, type Area, resolveArea, VHOST_ACCESS_RW } from "../../memory/address_space.ts";
import { DirtyLog } from "../../memory/dirty_log.ts";
import { mapShared } from "../../memory/region.ts";
import { VHOST_F_LOG_ALL, VIRTIO_F_EVENT_IDX } from "../../protocol/features.ts";
import { partSizes, RING_INDEX, type RingParts } from "../../queue/layout.ts";
import { wordsOf } from "../../queue/ring.ts";

/** virtio 1.4, 2.7 Split Virtqueues. */
const ALIGNMENTS: RingParts<number> = { descriptors: 16, driver: 2, device: 4 };

/** A ring that the engine has been handed, with its own copies of the fds. It outlasts the device's stops. */
export class GuestRing implements VdpaRing, Disposable {
  readonly index: number;
  readonly features: bigint;
  readonly size: number;
  readonly descriptors: number;
  readonly driver: number;
  readonly device: number;
  /** Where it carries on. It is up to date while the device is stopped. */
  base: number;
  readonly parts: RingParts<Area>;
  readonly kick: Fd | undefined;
  readonly call = new Signal();
  readonly log = new DirtyLog();
  /** The device can neither log its writes, nor poll, nor use a pipe in place of an eventfd. */
  readonly needsRelay: boolean;
  readonly #error = new Signal();
  readonly #report: (error: Error) => void;
  readonly #resources: DisposableStack;

  constructor(ring: HandedRing, memory: AddressSpace, report: (error: Error) => void) {
    const { features, log, kickFd, callFd, errorFd } = ring;
    ({ index: this.index, size: this.size, descriptors: this.descriptors, driver: this.driver } = ring);
    this.device = ring.device;
    this.base = ring.base & 0xffff;
    this.features = features;
    this.#report = report;
    const sizes = partSizes(ring.size, false, (features & VIRTIO_F_EVENT_IDX) !== 0n);
    const find = (part: keyof RingParts<number>) => {
      if (ring[part] % ALIGNMENTS[part] === 0) return resolveArea(memory, ring[part], sizes[part], VHOST_ACCESS_RW);
      throw new GuestError(`its part at ${hex(ring[part])} is not aligned to ${ALIGNMENTS[part]} bytes`);
    };
    this.parts = { descriptors: find("descriptors"), driver: find("driver"), device: find("device") };
    const isEventfd = (fd: number | undefined) => fd !== undefined && statFd(fd).kind === "other";
    this.needsRelay = (features & VHOST_F_LOG_ALL) !== 0n || !isEventfd(kickFd)
      || (callFd !== undefined && !isEventfd(callFd));

    using stack = new DisposableStack();
    const copy = (fd: number | undefined) => fd === undefined ? undefined : Fd.duplicate(fd);
    this.kick = stack.use(copy(kickFd));
    this.kick?.setNonblocking();
    stack.use(this.call).replace(copy(callFd));
    stack.use(this.#error).replace(copy(errorFd));
    stack.use(this.log).replace(log && mapShared(log.fd, { offset: BigInt(log.offset), size: BigInt(log.size) }));
    this.#resources = stack.move();
  }

  get availableIndex(): number {
    return Atomics.load(wordsOf(this.parts.driver, ALIGNMENTS.driver, "available ring"), RING_INDEX);
  }

  /** The guest can write this too. That harms only its own requests. */
  get usedIndex(): number {
    return Atomics.load(wordsOf(this.parts.device, ALIGNMENTS.device, "used ring"), RING_INDEX);
  }

  /** Tells the front end and the program that the ring is not being served. */
  reportBroken(cause: unknown): void {
    reportBroken(this.index, cause, this.#error, this.#report);
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
