import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import { hex } from "../errors.ts";
import { partSizes } from "../queue/layout.ts";
import { watchSignals } from "../reactor.ts";
import { SignalRelay } from "../signal_relay.ts";
import type { MemoryTable } from "./memory_table.ts";

/** A ring that the driver has set up. The addresses are the driver's: guest-physical, or I/O virtual behind an IOMMU. */
export interface QueueSetup {
  /** How many entries it has. */
  size: number;
  /** The descriptor table or ring. */
  descriptors: number;
  /** The available ring, or a packed ring's driver area. */
  driver: number;
  /** The used ring, or a packed ring's device area. */
  device: number;
  /** What {@link Frontend.stopQueue} returned, to carry on from there. By default the ring is new. */
  base?: number;
  /** The back end has used buffers. Leave this out to route `callFd` yourself. */
  onUsed?(): void;
  /** The back end has stopped the queue because the ring is malformed. */
  onError?(): void;
}

/** The notifications of a started queue. Its fds belong to the front end, and close when the queue stops. */
export interface StartedQueue {
  /** Tells the back end that there are new buffers. */
  kick(): void;
  /** The eventfd behind `kick`, for a KVM ioeventfd. */
  readonly kickFd: number;
  /** The eventfd behind `onUsed`, for a KVM irqfd. */
  readonly callFd: number;
}

/**
 * Throws if a part of the ring is misaligned or outside `memory`. The guest chooses these addresses, and some back ends
 * check only the first byte of each part.
 *
 * @param memory `undefined` behind an IOMMU, where only the alignment can be checked.
 */
export function checkRing(setup: QueueSetup, packed: boolean, memory: MemoryTable | undefined): void {
  const sizes = partSizes(setup.size, packed);
  for (const [part, alignment] of [["descriptors", 16], ["driver", packed ? 4 : 2], ["device", 4]] as const) {
    if (setup[part] % alignment !== 0) {
      throw new RangeError(`Cannot use a ring at ${hex(setup[part])}: it is not aligned to ${alignment} bytes`);
    }
    memory?.userAddress(setup[part], sizes[part]);
  }
}

/** Owns the three eventfds of a started queue. */
export class FrontendQueue implements StartedQueue, Disposable {
  readonly setup: QueueSetup;
  readonly #kick: Fd;
  readonly #call: Fd;
  readonly #error: Fd;
  readonly #relay: SignalRelay | undefined;
  readonly #resources: DisposableStack;

  /** @param sendKick Present if kicks are to become messages. */
  constructor(setup: QueueSetup, sendKick?: () => Promise<void>) {
    this.setup = setup;
    using stack = new DisposableStack();
    // A kick that does not get through is an error of the queue.
    this.#relay = stack.use(sendKick && new SignalRelay(sendKick, () => signal(this.#error.raw)));
    this.#kick = this.#relay?.fd ?? stack.use(eventfd());
    this.#call = stack.use(eventfd());
    this.#error = stack.use(eventfd());
    if (setup.onUsed) stack.use(watchSignals(this.#call.raw, () => setup.onUsed!(), reportError));
    if (setup.onError) stack.use(watchSignals(this.#error.raw, () => setup.onError!(), reportError));
    this.#resources = stack.move();
  }

  get kickFd(): number {
    return this.#kick.raw;
  }

  get callFd(): number {
    return this.#call.raw;
  }

  get errorFd(): number {
    return this.#error.raw;
  }

  kick(): void {
    signal(this.#kick.raw);
  }

  /** Sends no more kicks as messages. One that came after GET_VRING_BASE would start the ring again. */
  stopKicking(): void {
    this.#relay?.stop();
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
