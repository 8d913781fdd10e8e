import { AF_UNIX, getSocketOption, SO_DOMAIN } from "../../ffi/libc/socket.ts";
import type { Incoming } from "../channel.ts";
import type { Connection, Device } from "../device/device.ts";
import { Lifecycle } from "../device/lifecycle.ts";
import { markAsThrownByProgram, ProtocolError, toError } from "../errors.ts";
import type { IotlbMiss } from "../memory/address_space.ts";
import {
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../protocol/features.ts";
import { BackendChannel } from "./backend_channel.ts";
import { type Answer, Dispatcher } from "./dispatch.ts";
import { type Handlers, Refusal } from "./handlers.ts";
import { MappingRequests } from "./mapping_requests.ts";
import { MemoryRequests } from "./memory_requests.ts";
import { Negotiation } from "./negotiation.ts";
import { type FeatureOptions, makeOffer } from "./offer.ts";
import { RingRequests } from "./ring_requests.ts";
import { StateRequests } from "./state_requests.ts";

export interface SessionOptions {
  readonly createDevice: (connection: Connection) => Device;
  readonly features: FeatureOptions;
  readonly busyPoll: boolean;
  readonly report: (error: Error) => void;
  readonly trace?: (line: string) => void;
  /** Asks the server to hang up. It disposes of the session later, never from inside this call. */
  readonly hangUp: () => void;
}

/**
 * One front end's use of a device. It connects the parts that handle memory, rings and state, and itself handles the
 * requests that concern the device as a whole. It knows nothing of the socket.
 */
export class Session implements AsyncDisposable {
  readonly #lifecycle: Lifecycle;
  readonly #negotiation: Negotiation;
  readonly #memory: MemoryRequests;
  readonly #rings: RingRequests;
  readonly #state: StateRequests;
  readonly #channel: BackendChannel;
  readonly #mappings: MappingRequests;
  readonly #dispatcher: Dispatcher;
  #status = 0n;
  /** SET_OWNER has come. */
  #owned = false;

  constructor({ createDevice, features, busyPoll, report, trace, hangUp }: SessionOptions) {
    // The device may call this while it is being created, before the rest exists.
    const notifyConfigChange = () =>
      this.#negotiation?.has(VHOST_USER_PROTOCOL_F_CONFIG) && this.#channel.notifyConfigChange();
    const lifecycle = this.#lifecycle = new Lifecycle(createDevice, {
      busyPoll,
      report,
      notifyConfigChange,
      mappings: () => this.#mappings,
      close: hangUp,
    });
    try {
      this.#negotiation = new Negotiation(makeOffer(lifecycle.device, features));
    } catch (error) {
      lifecycle.close();
      throw markAsThrownByProgram(error);
    }
    const negotiation = this.#negotiation;
    const memory = this.#memory = new MemoryRequests(
      lifecycle,
      (negotiation.offer.features & VIRTIO_F_ACCESS_PLATFORM) !== 0n,
    );
    const channel = this.#channel = new BackendChannel({
      ...{ negotiation, trace, report },
      get suspended() {
        return rings.suspended;
      },
    });
    const rings: RingRequests = this.#rings = new RingRequests({
      ...{ lifecycle, negotiation, channel, report, iotlb: memory.iotlb },
      translate: (miss) => this.#translate(miss),
    });
    this.#state = new StateRequests(lifecycle.device, rings);
    this.#mappings = new MappingRequests(lifecycle.device, channel);
    this.#dispatcher = new Dispatcher({
      ...{ lifecycle, negotiation },
      handlers: {
        ...this.#handlers,
        ...memory.handlers,
        ...rings.handlers,
        ...this.#state.handlers,
        ...this.#mappings.handlers,
      },
      intercept: (message) => memory.handlePostcopyAck(message),
    });
  }

  readonly #handlers: Handlers = {
    GET_FEATURES: () => this.#negotiation.offer.features,
    SET_FEATURES: (acked) => this.#lifecycle.whileLocked(() => this.#setFeatures(acked)),
    GET_PROTOCOL_FEATURES: () => {
      this.#negotiation.begin();
      return this.#negotiation.offer.protocolFeatures;
    },
    SET_PROTOCOL_FEATURES: (acked) => {
      this.#negotiation.acceptProtocolFeatures(acked);
      this.#lifecycle.memory.xen = this.#negotiation.has(VHOST_USER_PROTOCOL_F_XEN_MMAP);
    },
    SET_OWNER: () => this.#setOwner(),
    RESET_DEVICE: () => this.#lifecycle.whileLocked(() => this.#reset()),
    // QEMU sets the bits in its own order and sends 0 on a mere pause, so no status has any effect.
    SET_STATUS: (status) => void (this.#status = status & 0xffn),
    GET_STATUS: () => this.#status,

    GET_CONFIG: ({ offset, flags, bytes }) => {
      // QEMU may ask for more than there is, and needs exactly the size that it asked for.
      bytes.fill(0).set(this.#lifecycle.device.config?.subarray(offset, offset + bytes.length) ?? []);
      return { offset, flags, bytes };
    },
    // Front ends disagree on what the flags mean, so they are ignored.
    SET_CONFIG: ({ offset, bytes }) => writeConfig(this.#lifecycle.device, offset, bytes),
    SET_BACKEND_REQ_FD: (_, message) => {
      message.expectFds(1);
      if (getSocketOption(message.fds[0].raw, SO_DOMAIN) !== AF_UNIX) {
        throw new ProtocolError("it is not a Unix socket");
      }
      this.#channel.replace(message.takeFd());
    },
  };

  get closed(): boolean {
    return this.#lifecycle.closed;
  }

  /** Carries out one request in full. Never throws. */
  handle(message: Incoming): Promise<Answer> {
    return this.#dispatcher.dispatch(message);
  }

  #setFeatures(acked: bigint): void {
    const features = this.#negotiation.usableFeatures(acked);
    this.#lifecycle.setFeatures(features);
    // Without this bit, the front end has no SET_VRING_ENABLE.
    if (features & VHOST_USER_F_PROTOCOL_FEATURES) return;
    for (const virtqueue of this.#lifecycle.virtqueues) virtqueue.enable();
  }

  #reset(): void {
    this.#status = 0n;
    this.#lifecycle.reset();
    this.#rings.reset();
    this.#memory.iotlb.clear();
  }

  /**
   * When a device is removed, QEMU keeps the socket open and takes nothing back. The only sign of the next device on that
   * socket is that it claims the connection again.
   */
  #setOwner(): void {
    this.#negotiation.begin();
    const isNewDevice = this.#owned && this.#rings.suspended;
    this.#owned = true;
    if (!isNewDevice) return;
    // A device that has never had memory has had no driver either.
    if (this.#lifecycle.memory.allRegions.length > 0) this.#reset();
    this.#rings[Symbol.dispose]();
    this.#state[Symbol.dispose]();
    this.#memory.forget();
  }

  async #translate(miss: IotlbMiss): Promise<"retry" | "refused" | "pending"> {
    const { iotlb } = this.#memory;
    const { generation } = iotlb;
    const answer = await this.#channel.askForTranslation(miss);
    if (answer === "unknown") return "pending";
    // An update comes before the answer, and has ended the queue's wait. If it was dropped again, it is worth asking anew.
    return answer === "done" && iotlb.generation !== generation ? "retry" : "refused";
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#lifecycle.close(() => {
      for (const part of [this.#channel, this.#state, this.#rings, this.#memory]) part[Symbol.dispose]();
    });
  }
}

async function writeConfig(device: Device, offset: number, bytes: Uint8Array): Promise<void> {
  if (!device.onConfigWrite) throw new Refusal("the configuration space is read-only");
  const inside = bytes.subarray(0, Math.max(0, (device.config?.length ?? 0) - offset));
  if (inside.length === 0) throw new Refusal(`there is nothing at offset ${offset}`);
  try {
    await device.onConfigWrite(offset, inside);
  } catch (cause) {
    throw new Refusal(toError(cause).message, { cause });
  }
}
