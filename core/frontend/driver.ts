import { checkType } from "../arguments.ts";
import { ProtocolError } from "../errors.ts";
import {
  VHOST_USER_PROTOCOL_F_STATUS,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { Allocator, type GuestBuffer } from "./allocator.ts";
import { ACKNOWLEDGE, DRIVER, DRIVER_OK, FEATURES_OK } from "./device_status.ts";
import { type DriverQueue, RingQueue } from "./driver_queue.ts";
import { Frontend, type FrontendOptions } from "./frontend.ts";
import { SharedMemory } from "./shared_memory.ts";

const STATUS_NEGOTIATED = ACKNOWLEDGE | DRIVER | FEATURES_OK;

/** `pause` leads from running to paused, and `resume` and `reboot` lead back. `bases` says where each queue stopped. */
type State = { readonly name: "running" } | { readonly name: "paused"; readonly bases: readonly number[] };
const RUNNING: State = { name: "running" };

/** Options of {@link Driver.attach}. */
export interface DriverOptions extends FrontendOptions {
  /**
   * The features to accept if they are offered. `VIRTIO_F_VERSION_1` always is.
   * @default VIRTIO_F_EVENT_IDX | VIRTIO_F_INDIRECT_DESC
   */
  features?: bigint;
  /**
   * How many queues to start. The default is the count that the back end reports, or 1 if it reports none. Some network
   * back ends report pairs of queues, so give this for them.
   */
  queueCount?: number;
  /**
   * How many entries each ring has.
   * @default 128
   */
  queueSize?: number;
  /**
   * How much memory the guest has. Only what is used costs anything.
   * @default 256 MiB
   */
  memorySize?: number;
}

/** A front end together with guest memory and a driver's rings: all that it takes to use a back end without a VM. */
export class Driver implements AsyncDisposable {
  /** The connection, for the configuration space and the rest of the protocol. */
  readonly frontend: Frontend;
  /** The guest's memory. */
  readonly memory: SharedMemory;
  readonly #options: DriverOptions;
  #allocator!: Allocator;
  #queues: RingQueue[] = [];
  #state: State = RUNNING;

  private constructor(frontend: Frontend, memory: SharedMemory, options: DriverOptions) {
    this.frontend = frontend;
    this.memory = memory;
    this.#options = options;
    frontend.closed.then(() => this.#failQueues("the connection closed"));
  }

  /** Connects to a socket's path, or takes over a connected fd, and starts the device. */
  static async attach(socket: string | number, options: DriverOptions = {}): Promise<Driver> {
    const { features = 0n } = options;
    checkType("attach a driver", "features", features, typeof features === "bigint", "a bigint, such as 1n << 3n");
    await using stack = new AsyncDisposableStack();
    const memory = stack.use(new SharedMemory(options.memorySize ?? 256 * 2 ** 20));
    // By default an I/O virtual address equals the guest-physical one. A caller with an IOMMU overrides this.
    const onIotlbMiss = (): Promise<void> =>
      frontend.updateIotlb(memory.guestAddress, memory.size, memory.guestAddress, true);
    const frontend = await Frontend.connect(socket, { onIotlbMiss, ...options });
    const driver = stack.use(new Driver(frontend, memory, options));
    await driver.#boot();
    stack.move();
    return driver;
  }

  /** The started queues. A reboot makes new ones. */
  get queues(): readonly DriverQueue[] {
    return this.#queues;
  }

  /** A buffer for {@link DriverQueue.add}, which lasts until a reboot. */
  allocate(length: number): GuestBuffer {
    return this.#allocator.allocate(length);
  }

  /** Stops the queues as a monitor does when it pauses its guest. Requests can still be added. */
  async pause(): Promise<void> {
    if (this.#state.name === "paused") return;
    const bases = [];
    for (const [index, queue] of this.#queues.entries()) {
      queue.notify = undefined;
      bases.push(await this.frontend.stopQueue(index));
      queue.processUsed();
    }
    this.#state = { name: "paused", bases };
  }

  /** Starts the queues where they stopped. */
  async resume(): Promise<void> {
    const state = this.#state;
    this.#state = RUNNING;
    if (state.name === "paused") await this.#startQueues(state.bases);
  }

  /** Resets the device and starts it afresh. Requests in flight are rejected. */
  async reboot(): Promise<void> {
    await this.frontend.reset();
    this.#failQueues("the guest rebooted");
    this.#state = RUNNING;
    await this.#boot();
  }

  async #boot(): Promise<void> {
    const { frontend } = this;
    const { features = VIRTIO_F_EVENT_IDX | VIRTIO_F_INDIRECT_DESC, queueSize = 128 } = this.#options;
    const hasStatus = frontend.protocolFeatures & VHOST_USER_PROTOCOL_F_STATUS;
    await frontend.setFeatures((features | VIRTIO_F_VERSION_1) & frontend.offeredFeatures);
    if (hasStatus) await frontend.setStatus(STATUS_NEGOTIATED);
    await frontend.setMemory([this.memory]);
    const allocator = this.#allocator = new Allocator(this.memory);
    const length = this.#options.queueCount ?? frontend.queueCount ?? 1;
    this.#queues = Array.from({ length }, () => new RingQueue(allocator, queueSize, frontend.features));
    await this.#startQueues([]);
    if (hasStatus) await frontend.setStatus(STATUS_NEGOTIATED | DRIVER_OK);
  }

  async #startQueues(bases: readonly number[]): Promise<void> {
    for (const [index, queue] of this.#queues.entries()) {
      const started = await this.frontend.startQueue(index, {
        size: queue.size,
        descriptors: queue.parts.descriptors.address,
        driver: queue.parts.driver.address,
        device: queue.parts.device.address,
        base: bases[index],
        onUsed: () => queue.processUsed(),
        onError: () => queue.fail(new ProtocolError(`Cannot use queue ${index}: the back end found it malformed`)),
      });
      queue.notify = () => started.kick();
    }
  }

  #failQueues(reason: string): void {
    for (const queue of this.#queues) {
      queue.processUsed();
      queue.fail(new ProtocolError(`Cannot finish a request: ${reason}`));
    }
  }

  /** Hangs up, rejects the requests in flight, and frees the memory. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.frontend[Symbol.dispose]();
    await this.frontend.closed;
    this.memory[Symbol.dispose]();
  }
}
