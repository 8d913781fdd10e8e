import { Fd } from "../../ffi/libc/fd.ts";
import { connectUnix, socketPair } from "../../ffi/libc/socket.ts";
import { Channel } from "../channel.ts";
import { ProtocolError, RefusedError } from "../errors.ts";
import { VHOST_ACCESS_RO, VHOST_ACCESS_RW } from "../memory/address_space.ts";
import * as F from "../protocol/features.ts";
import * as P from "../protocol/payloads.ts";
import {
  BACKEND_REQUESTS,
  nameOf,
  type PayloadOf,
  type ReplyOf,
  REQUESTS,
  type RequestType,
} from "../protocol/requests.ts";
import { WRAP } from "../queue/layout.ts";
import { errorReporter, guarded } from "../reporting.ts";
import { Requester } from "../requester.ts";
import { type BackendListeners, BackendRequests, featuresServedBy } from "./backend_requests.ts";
import { loadDeviceState, saveDeviceState } from "./device_state.ts";
import { packedBase } from "./driver_rings.ts";
import { checkRing, FrontendQueue, type QueueSetup, type StartedQueue } from "./frontend_queue.ts";
import { MemoryTable } from "./memory_table.ts";
import type { MemoryRegion } from "./shared_memory.ts";

const DEFAULT_TIMEOUT_MS = 60_000;

const KNOWN_PROTOCOL_FEATURES = F.VHOST_USER_PROTOCOL_F_MQ | F.VHOST_USER_PROTOCOL_F_LOG_SHMFD
  | F.VHOST_USER_PROTOCOL_F_REPLY_ACK | F.VHOST_USER_PROTOCOL_F_BACKEND_REQ | F.VHOST_USER_PROTOCOL_F_PAGEFAULT
  | F.VHOST_USER_PROTOCOL_F_CONFIG | F.VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD | F.VHOST_USER_PROTOCOL_F_RESET_DEVICE
  | F.VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS | F.VHOST_USER_PROTOCOL_F_STATUS | F.VHOST_USER_PROTOCOL_F_DEVICE_STATE
  | F.VHOST_USER_PROTOCOL_F_XEN_MMAP;

/** Options of {@link Frontend.connect}. */
export interface FrontendOptions extends BackendListeners {
  /** The protocol features to accept if they are offered. By default, all that have methods or have been given listeners. */
  protocolFeatures?: bigint;
  /**
   * Protocol features to accept as well: `INBAND_NOTIFICATIONS`, `GET_VRING_BASE_INFLIGHT` or `GPA_ADDRESSES`.
   * @default 0n
   */
  enableProtocolFeatures?: bigint;
  /**
   * How long to wait for each answer. After that the connection is closed.
   * @default 60000
   */
  timeoutMs?: number;
  /** Gets each message as a line of text, `<-` for one received and `->` for one sent. The wording may change. */
  onTrace?(line: string): void;
}

/** The memory in which a back end records its requests in flight. Keep it, and give it to the next back end. */
export interface InflightMemory extends Disposable {
  /** The file behind it, which disposal closes. */
  readonly fd: number;
  /** Where it starts in that file. */
  readonly offset: number;
  /** Its size in bytes. */
  readonly size: number;
  /** How many queues it is for. */
  readonly queueCount: number;
  /** The size of each of their rings. */
  readonly queueSize: number;
}

/** A destination's postcopy migration, from {@link Frontend.advisePostcopy}. */
export interface PostcopySession {
  /** The back end's userfaultfd. The caller serves its faults, and closes it after `end`. */
  readonly faultFd: Fd;
  /**
   * Starts the postcopy phase. `onMapped` gets the back end's address of each new region, before the back end uses it.
   */
  listen(onMapped: (region: MemoryRegion, backendAddress: number) => void): Promise<void>;
  /** Tells the back end that all pages have arrived. */
  end(): Promise<void>;
}

/**
 * The virtual machine monitor's side of a vhost-user connection, for anyone's back end.
 *
 * A method rejects with a `ProtocolError` if the back end refuses it, lacks the protocol feature, or has gone.
 */
export class Frontend implements Disposable {
  readonly #requester: Requester;
  readonly #memory: MemoryTable;
  readonly #resources = new DisposableStack();
  readonly #queues = new Map<number, FrontendQueue>();
  #offeredFeatures = 0n;
  #offeredProtocolFeatures = 0n;
  #features = 0n;
  #protocolFeatures = 0n;
  /** The `enableProtocolFeatures` option. A bit that only `protocolFeatures` names is left to `send` and `ask`. */
  #enabled = 0n;
  #queueCount: number | undefined;
  #sharedRegions: readonly number[] = [];

  private constructor(requester: Requester) {
    this.#requester = this.#resources.use(requester);
    this.#memory = new MemoryTable(requester);
    requester.closed.then(() => this[Symbol.dispose]());
  }

  /** Connects to a socket's path, or takes over a connected fd, and negotiates the protocol features. */
  static async connect(socket: string | number, options: FrontendOptions = {}): Promise<Frontend> {
    const { onTrace } = options;
    // If `onTrace` throws, the error is printed and the connection goes on.
    options = { ...options, onTrace: onTrace && guarded(onTrace, errorReporter(undefined)) };
    const channel = new Channel(
      typeof socket === "string" ? connectUnix(socket) : new Fd(socket),
      REQUESTS,
      options.onTrace,
    );
    using stack = new DisposableStack();
    const frontend = stack.use(new Frontend(new Requester(channel, options.timeoutMs ?? DEFAULT_TIMEOUT_MS)));
    await frontend.#negotiate(options);
    stack.move();
    return frontend;
  }

  async #negotiate(options: FrontendOptions): Promise<void> {
    this.#offeredFeatures = await this.#call(REQUESTS.GET_FEATURES, undefined);
    if (this.#offeredFeatures & F.VHOST_USER_F_PROTOCOL_FEATURES) {
      this.#offeredProtocolFeatures = await this.#call(REQUESTS.GET_PROTOCOL_FEATURES, undefined);
      this.#enabled = options.enableProtocolFeatures ?? 0n;
      if (this.#enabled & this.#offeredProtocolFeatures & F.VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT) {
        this.#enabled |= F.VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN;
      }
      const wanted = options.protocolFeatures ?? KNOWN_PROTOCOL_FEATURES | featuresServedBy(options);
      this.#protocolFeatures = this.#offeredProtocolFeatures & (wanted | this.#enabled);
      await this.#call(REQUESTS.SET_PROTOCOL_FEATURES, this.#protocolFeatures);
      this.#requester.acks = this.#has(F.VHOST_USER_PROTOCOL_F_REPLY_ACK);
      this.#memory.hidesUserAddresses = this.#has(this.#enabled & F.VHOST_USER_PROTOCOL_F_GPA_ADDRESSES);
      this.#memory.xen = this.#has(F.VHOST_USER_PROTOCOL_F_XEN_MMAP);
    }
    if (options.onMapShared && this.#has(F.VHOST_USER_PROTOCOL_F_SHMEM)) {
      this.#sharedRegions = await this.#call(REQUESTS.GET_SHMEM_CONFIG, undefined);
    }
    if (this.#has(F.VHOST_USER_PROTOCOL_F_MQ)) {
      this.#queueCount = Number(await this.#call(REQUESTS.GET_QUEUE_NUM, undefined));
    }
    if (this.#has(F.VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS)) {
      this.#memory.slots = Number(await this.#call(REQUESTS.GET_MAX_MEM_SLOTS, undefined));
    }
    if (this.#has(F.VHOST_USER_PROTOCOL_F_BACKEND_REQ)) {
      const [ours, theirs] = socketPair();
      using _ = theirs;
      theirs.setNonblocking(false);
      const channel = this.#resources.use(new Channel(ours, BACKEND_REQUESTS, options.onTrace));
      new BackendRequests(this, this.#queues, options).serve(channel);
      await this.#call(REQUESTS.SET_BACKEND_REQ_FD, undefined, [theirs.raw]);
    }
    await this.#call(REQUESTS.SET_OWNER, undefined);
  }

  /** The features that the back end offers. */
  get offeredFeatures(): bigint {
    return this.#offeredFeatures;
  }

  /** The protocol features that the back end offers. */
  get offeredProtocolFeatures(): bigint {
    return this.#offeredProtocolFeatures;
  }

  /** The features last set. */
  get features(): bigint {
    return this.#features;
  }

  /** The negotiated protocol features. */
  get protocolFeatures(): bigint {
    return this.#protocolFeatures;
  }

  /** How many queues the back end says it has, if it says. Some network back ends count pairs. */
  get queueCount(): number | undefined {
    return this.#queueCount;
  }

  /** The size of each of the device's shared memory regions, by ID. It is empty without the `onMapShared` listener. */
  get sharedRegions(): readonly number[] {
    return this.#sharedRegions;
  }

  /** Resolves once either side has closed the connection. */
  get closed(): Promise<void> {
    return this.#requester.closed;
  }

  #has(protocolFeature: bigint): boolean {
    return (this.#protocolFeatures & protocolFeature) !== 0n;
  }

  #require({ code, needs = 0n }: RequestType): void {
    const [missing] = F.nameBits(needs & ~this.#protocolFeatures, F.PROTOCOL_FEATURE_NAMES);
    if (missing) throw new ProtocolError(`Cannot send ${nameOf(REQUESTS, code)}: ${missing} was not negotiated`);
  }

  async #call<R extends RequestType>(type: R, value: PayloadOf<R>, fds?: readonly number[]): Promise<ReplyOf<R>> {
    this.#require(type);
    return await this.#requester.call(type, value, fds);
  }

  /** Waits until the back end has handled all earlier requests. Without acks, that takes a request that has a reply. */
  async #sync(): Promise<void> {
    if (!this.#requester.acks) await this.#call(REQUESTS.GET_FEATURES, undefined);
  }

  /** Sets the driver's features. Call it again with `VHOST_F_LOG_ALL` set or cleared to switch logging on or off. */
  async setFeatures(features: bigint): Promise<void> {
    features |= this.#offeredFeatures & F.VHOST_USER_F_PROTOCOL_FEATURES;
    await this.#call(REQUESTS.SET_FEATURES, features);
    const loggingChanged = (features ^ this.#features) & F.VHOST_F_LOG_ALL;
    this.#features = features;
    if (loggingChanged) { for (const [index, { setup }] of this.#queues) await this.#setAddresses(index, setup); }
    await this.#sync();
  }

  /** Makes `regions` the guest's memory, also while queues run. With memory slots, only the difference is sent. */
  async setMemory(regions: readonly MemoryRegion[]): Promise<void> {
    await this.#memory.set(regions);
    await this.#sync();
  }

  /** Starts and enables a queue. Features and memory come first. */
  async startQueue(index: number, setup: QueueSetup): Promise<StartedQueue> {
    if (this.#queues.has(index)) throw new TypeError(`Cannot start queue ${index}: it is started already`);
    const packed = (this.#features & F.VIRTIO_F_RING_PACKED) !== 0n;
    checkRing(setup, packed, this.#features & F.VIRTIO_F_ACCESS_PLATFORM ? undefined : this.#memory);
    const inband = this.#has(this.#enabled & F.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS);
    const sendKick = () => this.#call(REQUESTS.VRING_KICK, { index, num: 0 });
    const queue = new FrontendQueue(setup, inband ? sendKick : undefined);
    this.#queues.set(index, queue);
    try {
      const initialBase = packed ? packedBase(WRAP) : 0;
      await this.#call(REQUESTS.SET_VRING_NUM, { index, num: setup.size });
      await this.#call(REQUESTS.SET_VRING_BASE, { index, num: setup.base ?? initialBase });
      await this.#setAddresses(index, setup);
      await (inband ? sendKick() : this.#sendFds(index, queue));
      if (this.#features & F.VHOST_USER_F_PROTOCOL_FEATURES) await this.enableQueue(index, true);
    } catch (error) {
      this.#forgetQueue(index);
      throw error;
    }
    // Some back ends start a ring only at its first kick.
    queue.kick();
    return queue;
  }

  async #sendFds(index: number, { errorFd, callFd, kickFd }: FrontendQueue): Promise<void> {
    await this.#call(REQUESTS.SET_VRING_ERR, { index, hasFd: true }, [errorFd]);
    await this.#call(REQUESTS.SET_VRING_CALL, { index, hasFd: true }, [callFd]);
    await this.#call(REQUESTS.SET_VRING_KICK, { index, hasFd: true }, [kickFd]);
  }

  #setAddresses(index: number, { descriptors, driver, device }: QueueSetup): Promise<void> {
    return this.#call(REQUESTS.SET_VRING_ADDR, {
      index,
      flags: this.#features & F.VHOST_F_LOG_ALL ? P.VHOST_VRING_F_LOG : 0,
      descriptors: this.#ringAddress(descriptors),
      used: this.#ringAddress(device),
      available: this.#ringAddress(driver),
      log: BigInt(device),
    });
  }

  #ringAddress(address: number): bigint {
    return BigInt(this.#features & F.VIRTIO_F_ACCESS_PLATFORM ? address : this.#memory.userAddress(address));
  }

  /** Enables or disables a started queue. A back end serves a queue only while it is enabled. */
  async enableQueue(index: number, enabled: boolean): Promise<void> {
    await this.#call(REQUESTS.SET_VRING_ENABLE, { index, num: enabled ? 1 : 0 });
    await this.#sync();
  }

  /**
   * Stops a queue once its requests in flight are finished, and returns its position for {@link QueueSetup.base}. With
   * `GET_VRING_BASE_INFLIGHT`, the back end may leave them in the inflight memory instead.
   */
  async stopQueue(index: number): Promise<number> {
    this.#queues.get(index)?.stopKicking();
    const skipsDrain = this.#has(this.#enabled & F.VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN);
    const type = skipsDrain ? REQUESTS.GET_VRING_BASE_SKIP_DRAIN : REQUESTS.GET_VRING_BASE;
    const { num } = await this.#call(type, { index, num: 0 });
    this.#forgetQueue(index);
    return num;
  }

  #forgetQueue(index: number): void {
    this.#queues.get(index)?.[Symbol.dispose]();
    this.#queues.delete(index);
  }

  /** Reads from the configuration space. */
  async readConfig(offset: number, length: number): Promise<Uint8Array> {
    const { bytes } = await this.#call(REQUESTS.GET_CONFIG, { offset, flags: 0, bytes: new Uint8Array(length) });
    if (bytes.length === length) return bytes;
    throw new RefusedError(`Cannot read ${length} bytes of configuration: the back end sent ${bytes.length}`);
  }

  /** Writes to the configuration space. */
  async writeConfig(offset: number, bytes: Uint8Array): Promise<void> {
    await this.#call(REQUESTS.SET_CONFIG, { offset, flags: 0, bytes });
    await this.#sync();
  }

  /** The device status. */
  async getStatus(): Promise<number> {
    return Number(await this.#call(REQUESTS.GET_STATUS, undefined));
  }

  /** Passes on the device status. */
  async setStatus(status: number): Promise<void> {
    await this.#call(REQUESTS.SET_STATUS, BigInt(status));
  }

  /** Stops all queues and resets the device, as far as the back end has a way to. Features must then be set again. */
  async reset(): Promise<void> {
    for (const index of this.#queues.keys()) await this.stopQueue(index);
    if (this.#has(F.VHOST_USER_PROTOCOL_F_RESET_DEVICE)) await this.#call(REQUESTS.RESET_DEVICE, undefined);
    else if (this.#has(F.VHOST_USER_PROTOCOL_F_STATUS)) await this.setStatus(0);
    this.#features = 0n;
  }

  /** Asks the back end to allocate inflight memory. Set the features first, because they decide its layout. */
  async getInflight(queueCount: number, queueSize: number): Promise<InflightMemory> {
    const type = REQUESTS.GET_INFLIGHT_FD;
    this.#require(type);
    using reply = await this.#requester.ask(
      type.code,
      type.payload.encode({ size: 0n, offset: 0n, queueCount, queueSize }),
    );
    const { size, offset } = type.reply.decode(reply.payload);
    if (size === 0n) throw this.#requester.refused(type.code);
    const file = reply.takeFd();
    return {
      fd: file.raw,
      size: Number(size),
      offset: Number(offset),
      queueCount,
      queueSize,
      [Symbol.dispose]: () => file.close(),
    };
  }

  /** Gives the back end inflight memory, before the queues start. It carries on with the requests recorded there. */
  async setInflight({ fd, size, offset, queueCount, queueSize }: InflightMemory): Promise<void> {
    await this.#call(REQUESTS.SET_INFLIGHT_FD, { size: BigInt(size), offset: BigInt(offset), queueCount, queueSize }, [
      fd,
    ]);
  }

  /** Gives the back end its dirty log: one bit for each 4 KiB of guest addresses, from 0. */
  async setLog({ fd, size, offset }: Pick<MemoryRegion, "fd" | "size" | "offset">): Promise<void> {
    await this.#call(REQUESTS.SET_LOG_BASE, { size: BigInt(size), offset: BigInt(offset) }, [fd]);
  }

  /** Tells the back end that `size` bytes at `iova` are the guest's memory at `guestAddress`. */
  async updateIotlb(iova: number, size: number, guestAddress: number, writable: boolean): Promise<void> {
    await this.#call(REQUESTS.IOTLB_MSG, {
      type: P.VHOST_IOTLB_UPDATE,
      iova: BigInt(iova),
      size: BigInt(size),
      userAddress: BigInt(this.#memory.userAddress(guestAddress)),
      access: writable ? VHOST_ACCESS_RW : VHOST_ACCESS_RO,
    });
  }

  /** Invalidates the back end's translations for `size` bytes at `iova`. */
  async invalidateIotlb(iova: number, size: number): Promise<void> {
    const type = P.VHOST_IOTLB_INVALIDATE;
    await this.#call(REQUESTS.IOTLB_MSG, { type, iova: BigInt(iova), size: BigInt(size), userAddress: 0n, access: 0 });
  }

  /** Fetches the device's own state. All queues must be stopped. */
  async saveState(): Promise<Uint8Array> {
    this.#require(REQUESTS.SET_DEVICE_STATE_FD);
    return await saveDeviceState(this.#requester);
  }

  /** Gives the device what {@link saveState} fetched. All queues must be stopped. */
  async loadState(state: Uint8Array): Promise<void> {
    this.#require(REQUESTS.SET_DEVICE_STATE_FD);
    await loadDeviceState(this.#requester, state);
  }

  /** Prepares the back end of a destination for a postcopy migration. This comes before any memory is shared. */
  async advisePostcopy(): Promise<PostcopySession> {
    this.#require(REQUESTS.POSTCOPY_ADVISE);
    using reply = await this.#requester.ask(REQUESTS.POSTCOPY_ADVISE.code, new Uint8Array());
    if (reply.fds.length === 0) throw this.#requester.refused(REQUESTS.POSTCOPY_ADVISE.code);
    return {
      faultFd: reply.takeFd(),
      listen: async (onMapped) => {
        await this.#call(REQUESTS.POSTCOPY_LISTEN, undefined);
        this.#memory.onMapped = onMapped;
      },
      end: async () => {
        this.#memory.onMapped = undefined;
        await this.#call(REQUESTS.POSTCOPY_END, undefined);
      },
    };
  }

  /** Sends any request that has no reply of its own, such as a device's. The fds stay the caller's. */
  async send(request: number, payload: Uint8Array, fds?: readonly number[]): Promise<void> {
    await this.#requester.send(request, payload, fds);
  }

  /** Sends any request that has a reply of its own, and returns the reply's payload. */
  async ask(request: number, payload: Uint8Array, fds?: readonly number[]): Promise<Uint8Array> {
    using reply = await this.#requester.ask(request, payload, fds);
    return reply.payload;
  }

  /** Hangs up. */
  [Symbol.dispose](): void {
    for (const index of this.#queues.keys()) this.#forgetQueue(index);
    this.#resources.dispose();
  }
}
