import { GuestError, hex, ProtocolError, toError } from "../errors.ts";
import { Mutex } from "../mutex.ts";
import * as F from "../protocol/features.ts";
import { MAX_QUEUES } from "../protocol/payloads.ts";
import { sizeFault } from "../queue/layout.ts";
import { errorReporter, guard } from "../reporting.ts";
import { DEVICE_NEEDS_RESET, DRIVER_OK, FEATURES_OK } from "./device_status.ts";
import { Frontend, type FrontendOptions } from "./frontend.ts";
import type { StartedQueue } from "./frontend_queue.ts";
import * as R from "./mmio_registers.ts";
import type { MemoryRegion } from "./shared_memory.ts";

/** "virt" */
const MAGIC = 0x74726976;
/** "vkit" */
const VENDOR = 0x74696b76;
const MMIO_VERSION = 2;
const DEFAULT_MAX_QUEUE_SIZE = 256;

/**
 * The features that the guest may see. The other transport bits belong to vhost, or need registers that are not
 * implemented.
 */
const GUEST_FEATURES = ~F.TRANSPORT_FEATURES | F.VIRTIO_F_VERSION_1 | F.VIRTIO_F_INDIRECT_DESC | F.VIRTIO_F_EVENT_IDX
  | F.VIRTIO_F_RING_PACKED | F.VIRTIO_F_IN_ORDER;

/**
 * A NIC is a special case: many back ends count its queues in pairs, and leave the control queue and the MTU to the
 * monitor.
 */
const VIRTIO_ID_NET = 1;
/** MTU, MAC and STATUS, whose values a driver reads from the configuration space. */
const NET_CONFIG_FEATURES = 1n << 3n | 1n << 5n | 1n << 16n;
const VIRTIO_NET_F_CTRL_VQ = 1n << 17n;
/** GUEST_ANNOUNCE, MQ and the others that need a control queue, which this transport does not emulate. */
const NET_CONTROL_FEATURES = VIRTIO_NET_F_CTRL_VQ | 1n << 2n | 0x3fn << 18n;

/** Options of {@link MmioDevice.connect}. */
export interface MmioOptions extends Pick<FrontendOptions, "protocolFeatures" | "timeoutMs" | "onTrace"> {
  /** The kind of device, such as 2 for a disk or 19 for vsock. vhost-user has no way to ask. */
  deviceId: number;
  /** The guest's memory. Change it later through {@link MmioDevice.frontend}. */
  memory: readonly MemoryRegion[];
  /** How many queues the guest sees. By default, as many as the back end says it has, or else one. */
  queueCount?: number;
  /**
   * Features of the back end to hide from the guest.
   * @default 0n
   */
  disableFeatures?: bigint;
  /**
   * The largest ring that the guest may set up.
   * @default 256
   */
  maxQueueSize?: number;
  /** Called with `true` for each event, and with `false` once the driver has acknowledged them all. */
  onInterrupt(asserted: boolean): void;
  /**
   * The guest or the back end did something wrong. If the device cannot go on, the guest sees DEVICE_NEEDS_RESET.
   * Without this callback, what `onInterrupt` throws is printed on standard error.
   */
  onError?(error: Error): void;
}

/** The driver sets `ready`. `started` is present while the back end has the queue. */
interface QueueRegisters {
  ready: boolean;
  /** The 32-bit registers that the driver has written, by offset. */
  readonly values: Map<number, number>;
  started?: StartedQueue;
}

const QUEUE_SETTINGS = [
  R.QUEUE_SIZE,
  ...[R.QUEUE_DESC, R.QUEUE_DRIVER, R.QUEUE_DEVICE].flatMap((low) => [low, low + 4]),
];

/**
 * The 512 bytes of registers of a virtio-mmio device, with a vhost-user back end behind them. A monitor passes on each of
 * its guest's accesses, and lets the guest go on when the promise resolves. Nothing that a guest does makes one reject.
 */
export class MmioDevice implements Disposable {
  /** The connection to the back end. */
  readonly frontend: Frontend;
  readonly #options: MmioOptions;
  readonly #report: (thrown: unknown) => void;
  readonly #queueCount: number;
  readonly #offered: bigint;
  #queues: QueueRegisters[] = [];
  /** Accesses take effect in the order that they were made. */
  readonly #accesses = new Mutex();
  #deviceFeaturesSel = 0;
  #driverFeaturesSel = 0;
  #queueSel = 0;
  /** The low and high halves of the features that the driver has accepted. */
  readonly #driverFeatures = new Uint32Array(2);
  /** The driver accepted a feature past bit 63, where none is offered. */
  #acceptedUnknownFeature = false;
  #status = 0;
  #interruptStatus = 0;
  #configGeneration = 0;
  #disposed = false;

  private constructor(frontend: Frontend, options: MmioOptions) {
    this.frontend = frontend;
    this.#options = options;
    this.#report = errorReporter(options.onError?.bind(options));
    const net = options.deviceId === VIRTIO_ID_NET;
    const hasConfig = frontend.protocolFeatures & F.VHOST_USER_PROTOCOL_F_CONFIG;
    const unusable = net ? NET_CONTROL_FEATURES | (hasConfig ? 0n : NET_CONFIG_FEATURES) : 0n;
    this.#offered = frontend.offeredFeatures & GUEST_FEATURES & ~unusable & ~(options.disableFeatures ?? 0n);
    this.#queueCount = Math.min(options.queueCount ?? (net ? 2 : frontend.queueCount ?? 1), MAX_QUEUES);
    this.#clear();
    frontend.closed.then(() =>
      this.#disposed || this.#fail(new ProtocolError("The back end has closed the connection"))
    );
  }

  /** Connects to a socket's path, or takes over a connected fd, and shares the guest's memory. */
  static async connect(socket: string | number, options: MmioOptions): Promise<MmioDevice> {
    using stack = new DisposableStack();
    const { protocolFeatures, timeoutMs, onTrace } = options;
    let onConfigChange = () => {};
    const frontend = stack.use(
      await Frontend.connect(socket, { protocolFeatures, timeoutMs, onTrace, onConfigChange: () => onConfigChange() }),
    );
    await frontend.setMemory(options.memory);
    const device = new MmioDevice(frontend, options);
    onConfigChange = () => device.#configChanged();
    stack.move();
    return device;
  }

  /** The guest reads `size` bytes at `offset`. An invalid access reads as 0. */
  read(offset: number, size: 1 | 2 | 4): Promise<number> {
    return this.#inOrder(offset, size, async () => {
      if (offset < R.CONFIG) return this.#readRegister(offset);
      // libvhost-user ignores the offset of GET_CONFIG, so read from the start, as QEMU does.
      const bytes = await this.frontend.readConfig(0, offset - R.CONFIG + size);
      return bytes.subarray(-size).reduceRight((value, byte) => value * 256 + byte, 0);
    });
  }

  /** The guest writes `size` bytes at `offset`. */
  async write(offset: number, size: 1 | 2 | 4, value: number): Promise<void> {
    await this.#inOrder(offset, size, async () => {
      if (offset < R.CONFIG) {
        await this.#writeRegister(offset, value >>> 0).catch((error) => this.#fail(toError(error)));
      } else await this.frontend.writeConfig(offset - R.CONFIG, new Uint8Array(Uint32Array.of(value).buffer, 0, size));
      return 0;
    });
  }

  #inOrder(offset: number, size: number, access: () => Promise<number>): Promise<number> {
    return this.#accesses.run(() => {
      const aligned = offset < R.CONFIG ? size === 4 && offset % 4 === 0 : [1, 2, 4].includes(size);
      if (aligned && offset >= 0 && offset + size <= R.BLOCK_SIZE) return access();
      throw new GuestError(`Cannot access ${size} bytes at register offset ${hex(offset)}`);
    }).catch((error) => {
      this.#report(error);
      return 0;
    });
  }

  get #maxQueueSize(): number {
    return this.#options.maxQueueSize ?? DEFAULT_MAX_QUEUE_SIZE;
  }

  #readRegister(offset: number): number {
    const queue: QueueRegisters | undefined = this.#queues[this.#queueSel];
    switch (offset) {
      case R.MAGIC_VALUE:
        return MAGIC;
      case R.VERSION:
        return MMIO_VERSION;
      case R.DEVICE_ID:
        return this.#options.deviceId;
      case R.VENDOR_ID:
        return VENDOR;
      case R.DEVICE_FEATURES:
        return Number(BigInt.asUintN(32, this.#offered >> 32n * BigInt(this.#deviceFeaturesSel)));
      case R.QUEUE_SIZE_MAX:
        return queue ? this.#maxQueueSize : 0;
      case R.QUEUE_READY:
        return queue?.ready ? 1 : 0;
      case R.INTERRUPT_STATUS:
        return this.#interruptStatus;
      case R.STATUS:
        return this.#status;
      case R.CONFIG_GENERATION:
        return this.#configGeneration;
      default:
        // A length and base of all ones mean that the selected shared memory region does not exist.
        return offset >= R.SHM_LEN && offset < R.SHM_BASE + 8 ? 0xffffffff : 0;
    }
  }

  async #writeRegister(offset: number, value: number): Promise<void> {
    const queue: QueueRegisters | undefined = this.#queues[this.#queueSel];
    switch (offset) {
      case R.DEVICE_FEATURES_SEL:
        this.#deviceFeaturesSel = value;
        return;
      case R.DRIVER_FEATURES_SEL:
        this.#driverFeaturesSel = value;
        return;
      case R.DRIVER_FEATURES:
        if (this.#driverFeaturesSel < this.#driverFeatures.length) {
          this.#driverFeatures[this.#driverFeaturesSel] = value;
        } else this.#acceptedUnknownFeature ||= value !== 0;
        return;
      case R.QUEUE_SEL:
        this.#queueSel = value;
        return;
      case R.QUEUE_READY:
        if (queue) queue.ready = value === 1;
        return await this.#syncQueues();
      case R.QUEUE_NOTIFY:
        return this.#queues[value]?.started?.kick();
      case R.INTERRUPT_ACK:
        return this.#acknowledge(value);
      case R.STATUS:
        return await (value === 0 ? this.#reset() : this.#setStatus(value));
      default:
        if (queue && !queue.ready && QUEUE_SETTINGS.includes(offset)) queue.values.set(offset, value);
    }
  }

  async #setStatus(written: number): Promise<void> {
    // A driver can set bits but not clear them, and cannot set DEVICE_NEEDS_RESET.
    let added = written & 0xff & ~this.#status & ~DEVICE_NEEDS_RESET;
    if (added & FEATURES_OK) {
      const [features] = new BigUint64Array(this.#driverFeatures.buffer);
      const acceptable = !this.#acceptedUnknownFeature && !(features & ~this.#offered)
        && features & F.VIRTIO_F_VERSION_1;
      if (acceptable) await this.frontend.setFeatures(features);
      else added &= ~FEATURES_OK;
    }
    if (!((this.#status | added) & FEATURES_OK)) added &= ~DRIVER_OK;
    this.#status |= added;
    await this.#syncQueues();
    if (this.frontend.protocolFeatures & F.VHOST_USER_PROTOCOL_F_STATUS) await this.frontend.setStatus(this.#status);
  }

  /** Stops the queues that are no longer ready and, after DRIVER_OK, starts those that have become ready. */
  async #syncQueues(): Promise<void> {
    const live = (this.#status & (DRIVER_OK | DEVICE_NEEDS_RESET)) === DRIVER_OK;
    for (const [index, queue] of this.#queues.entries()) {
      if (queue.started && !queue.ready) {
        queue.started = undefined;
        await this.frontend.stopQueue(index);
      } else if (!queue.started && queue.ready && live) {
        queue.started = await this.#start(index, queue);
      }
    }
  }

  #start(index: number, { values }: QueueRegisters): Promise<StartedQueue> {
    const address = (low: number) => (values.get(low) ?? 0) + (values.get(low + 4) ?? 0) * 2 ** 32;
    const size = values.get(R.QUEUE_SIZE) ?? this.#maxQueueSize;
    const fault = sizeFault(size, (this.frontend.features & F.VIRTIO_F_RING_PACKED) !== 0n, this.#maxQueueSize);
    if (fault) throw new GuestError(`Cannot start queue ${index}: ${fault}`);
    return this.frontend.startQueue(index, {
      size,
      descriptors: address(R.QUEUE_DESC),
      driver: address(R.QUEUE_DRIVER),
      device: address(R.QUEUE_DEVICE),
      onUsed: () => this.#interrupt(R.INTERRUPT_USED_BUFFER),
      onError: () => this.#fail(new GuestError(`The back end found queue ${index} malformed`)),
    });
  }

  async #reset(): Promise<void> {
    // The driver waits for the status to read 0, so clear it even if the back end cannot be reset.
    await this.frontend.reset().catch((error) => this.#report(error));
    this.#clear();
  }

  #clear(): void {
    this.#queues = Array.from({ length: this.#queueCount }, () => ({ ready: false, values: new Map() }));
    this.#deviceFeaturesSel = 0;
    this.#driverFeaturesSel = 0;
    this.#queueSel = 0;
    this.#status = 0;
    this.#driverFeatures.fill(0);
    this.#acceptedUnknownFeature = false;
    this.#acknowledge(this.#interruptStatus);
  }

  #configChanged(): void {
    this.#configGeneration = (this.#configGeneration + 1) >>> 0;
    if (this.#status & DRIVER_OK) this.#interrupt(R.INTERRUPT_CONFIG_CHANGE);
  }

  #interrupt(cause: number): void {
    this.#interruptStatus |= cause;
    guard(() => this.#options.onInterrupt(true), (error) => this.#report(error));
  }

  #acknowledge(causes: number): void {
    if (!(this.#interruptStatus & causes)) return;
    this.#interruptStatus &= ~causes;
    if (this.#interruptStatus === 0) guard(() => this.#options.onInterrupt(false), (error) => this.#report(error));
  }

  #fail(error: Error): void {
    this.#status |= DEVICE_NEEDS_RESET;
    this.#report(error);
    if (this.#status & DRIVER_OK) this.#interrupt(R.INTERRUPT_CONFIG_CHANGE);
  }

  /** Hangs up on the back end. */
  [Symbol.dispose](): void {
    this.#disposed = true;
    this.frontend[Symbol.dispose]();
  }
}
