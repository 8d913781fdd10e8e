import { eventfd } from "../../ffi/kernel/eventfd.ts";
import type { Lifecycle } from "../device/lifecycle.ts";
import { listenForKicks, reportBroken, Signal } from "../device/signals.ts";
import type { Virtqueue } from "../device/virtqueue.ts";
import { GuestError } from "../errors.ts";
import { resolveArea, VHOST_ACCESS_RO } from "../memory/address_space.ts";
import { RING_INDEX, sizeFault } from "../queue/layout.ts";
import { wordsOf } from "../queue/ring.ts";
import type { KernelDevice } from "./kernel_device.ts";

const INTERRUPT_RETRY_MS = 10;
/** VDUSE has no way to tell a driver that it has broken a ring. */
const NO_ERROR_SIGNAL = new Signal();

/**
 * An interrupt, which is a call here and not an eventfd. The kernel refuses it until it has stored DRIVER_OK, which it
 * does some time after that message has been answered. So one that is refused is sent again.
 */
class Interrupt extends Signal {
  readonly #inject: () => boolean;
  #retry: ReturnType<typeof setTimeout> | undefined;

  constructor(inject: () => boolean) {
    super();
    this.#inject = inject;
  }

  override send(): void {
    if (this.#inject()) return;
    clearTimeout(this.#retry);
    this.#retry = setTimeout(() => this.send(), INTERRUPT_RETRY_MS);
  }

  override [Symbol.dispose](): void {
    clearTimeout(this.#retry);
  }
}

/** One driver's rings, from DRIVER_OK until the reset. Abandon or reset the queues before disposing of it. */
export class Rings implements Disposable {
  readonly configInterrupt: Signal;
  readonly #kernel: KernelDevice;
  readonly #lifecycle: Lifecycle;
  readonly #report: (error: Error) => void;
  readonly #owned = new DisposableStack();
  /** The queues that the driver has not made ready. */
  readonly #unused: Set<Virtqueue>;

  /**
   * @param onUnusedKick The driver has kicked a ring that is not started, so {@link startReady} should be called. No message says that a
   * ring has become ready after DRIVER_OK.
   */
  constructor(
    kernel: KernelDevice,
    lifecycle: Lifecycle,
    queueCount: number,
    report: (error: Error) => void,
    onUnusedKick: () => void,
  ) {
    this.#kernel = kernel;
    this.#lifecycle = lifecycle;
    this.#report = report;
    this.#unused = new Set(lifecycle.virtqueues.slice(0, queueCount));
    this.configInterrupt = this.#owned.use(new Interrupt(() => kernel.interruptForConfig()));
    using stack = new DisposableStack();
    stack.use(this.#owned);
    const kick = eventfd();
    this.#owned.use(listenForKicks(kick, onUnusedKick, report));
    for (const { queue } of this.#unused) kernel.setKick(queue.index, kick);
    stack.move();
  }

  /** Starts the rings that are ready and have not been started. The queues must be locked. */
  startReady(): void {
    for (const virtqueue of this.#unused) {
      try {
        this.#startIfReady(virtqueue);
      } catch (cause) {
        reportBroken(virtqueue.queue.index, cause, NO_ERROR_SIGNAL, this.#report);
      }
    }
  }

  #startIfReady(virtqueue: Virtqueue): void {
    const { index } = virtqueue.queue;
    const { ready, num: size, avail_index: base, desc_addr, driver_addr, device_addr } = this.#kernel.queueInfo(index);
    if (!ready) return;
    this.#unused.delete(virtqueue);
    const fault = sizeFault(size, false, virtqueue.maxSize);
    if (fault) throw new GuestError(fault);
    const kick = eventfd();
    virtqueue.setKick(kick);
    this.#kernel.setKick(index, kick);
    const { memory } = this.#lifecycle;
    const parts = { descriptors: Number(desc_addr), driver: Number(driver_addr), device: Number(device_addr) };
    virtqueue.start({
      ...{ size, base, kept: [], buffers: memory, location: { ...parts, space: memory, logAddress: undefined } },
      // With this, the used index says all that the next process needs to know: it takes every later request again.
      inOrder: true,
      call: this.#owned.use(new Interrupt(() => this.#kernel.interrupt(index))),
      error: NO_ERROR_SIGNAL,
    });
    virtqueue.enable();
  }

  /** Where a running ring would carry on, which is at its used index. Asking does not stop the ring. */
  position(index: number): number | undefined {
    if (!this.#lifecycle.virtqueues[index]?.running) return undefined;
    const address = Number(this.#kernel.queueInfo(index).device_addr);
    const header = resolveArea(this.#lifecycle.memory, address, 2 * (RING_INDEX + 1), VHOST_ACCESS_RO);
    return wordsOf(header, 4, "used ring")[RING_INDEX];
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}
