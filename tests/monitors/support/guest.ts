/** The part of a Linux guest that all its virtio drivers share, and what that asks of a monitor. */
import assert from "node:assert/strict";
import { drain } from "../../../ffi/kernel/eventfd.ts";
import { until } from "../../support/mod.ts";
import { Memory } from "./memory.ts";
import { type Request, Virtqueue } from "./virtqueue.ts";
import { F, type Wire } from "./wire.ts";

/** What Linux's virtio core accepts of the bits that are not a device's own. */
const TRANSPORT_FEATURES = F.INDIRECT_DESC | F.EVENT_IDX | F.VERSION_1 | F.ACCESS_PLATFORM | F.RING_PACKED | F.IN_ORDER
  | F.ORDER_PLATFORM | F.NOTIFICATION_DATA;

/** A monitor's device, as its guest sees it. The optional steps are those at which some monitors send nothing. */
export interface Monitor {
  readonly wire: Wire;
  /** What the guest is offered. */
  readonly features: bigint;
  /** The size of each queue that the guest may use. */
  readonly queueSizes: number[];
  /** The monitor answers on a NIC's control queue itself. */
  readonly keepsControlQueue?: boolean;
  /** The VM is created. */
  connect(path: string): Promise<void>;
  readConfig(offset: number, length: number): Promise<Uint8Array>;
  writeConfig?(offset: number, bytes: Uint8Array): Promise<void>;
  /** The driver has chosen its features. */
  onFeaturesOk?(): Promise<void>;
  /** The driver has made its queues. */
  onQueues?(): Promise<void>;
  onDriverOk?(): Promise<void>;
}

export class Guest implements Disposable {
  /** All that must be closed when the VM ends. */
  readonly owned = new DisposableStack();
  memory = this.owned.use(new Memory());
  monitor: Monitor;
  /** What the driver has accepted. */
  features = 0n;
  queues: Virtqueue[] = [];

  has(feature: bigint): boolean {
    return (this.features & feature) !== 0n;
  }

  /** Accepts every feature on offer, less those of the device's that `known` leaves out. */
  async negotiate(known = F.DEVICE_SPECIFIC): Promise<void> {
    this.queues = [];
    this.features = this.monitor.features & (TRANSPORT_FEATURES | known);
    await this.monitor.onFeaturesOk?.();
  }

  async readConfig(offset: number, length: 1 | 2 | 4): Promise<number> {
    return (await this.monitor.readConfig(offset, length)).reduceRight((value, byte) => value * 256 + byte, 0);
  }

  async findQueues(count: number): Promise<Virtqueue[]> {
    const sizes = this.monitor.queueSizes;
    assert.ok(count <= sizes.length, `The driver needs ${count} queues, and the monitor gives it ${sizes.length}`);
    this.queues = sizes.slice(0, count).map((size, index) => new Virtqueue(this, index, size));
    await this.monitor.onQueues?.();
    return this.queues;
  }

  async driverOk(): Promise<void> {
    await this.monitor.onDriverOk?.();
  }

  /** Puts bytes into new pages, and returns their address. */
  store(bytes: Uint8Array): number {
    const address = this.memory.allocate(bytes.length);
    this.memory.write(address, bytes);
    return address;
  }

  /** Runs the handlers of the queues whose call fd has been signalled. Queues may share one. */
  takeInterrupts(): void {
    for (const [fd, queues] of Map.groupBy(this.queues, ({ callFd }) => callFd)) {
      if (fd && drain(fd.raw)) { for (const queue of queues) queue.onInterrupt(); }
    }
  }

  kick(): void {
    for (const queue of this.queues) if (queue.kickFd) queue.kick();
  }

  /** Lets the guest run until `condition` holds. While nothing waits here, the guest's CPUs stand still. */
  runUntil<T>(what: string, condition: () => T): Promise<NonNullable<T>> {
    const step = () => {
      this.takeInterrupts();
      this.kick();
      return condition();
    };
    return until(step, undefined, { what });
  }

  async replies(requests: Request[]): Promise<Uint8Array[]> {
    await this.runUntil("the device to use its buffers", () => requests.every(({ reply }) => reply));
    return requests.map(({ reply }) => reply);
  }

  [Symbol.dispose](): void {
    this.owned.dispose();
  }
}
