import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import { watchSignals } from "../reactor.ts";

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

export class FrontendQueue implements StartedQueue, Disposable {
  readonly setup: QueueSetup;
  readonly #kick: Fd;
  readonly #call: Fd;
  readonly #error: Fd;
  readonly #resources: DisposableStack;

  constructor(setup: QueueSetup) {
    this.setup = setup;
    using stack = new DisposableStack();
    this.#kick = stack.use(eventfd());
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

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
