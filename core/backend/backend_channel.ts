import { Fd } from "../../ffi/libc/fd.ts";
import { Channel } from "../channel.ts";
import { ProtocolError, RefusedError } from "../errors.ts";
import type { IotlbMiss } from "../memory/address_space.ts";
import { ACKED_CHANNEL, nameBits, PROTOCOL_FEATURE_NAMES } from "../protocol/features.ts";
import { VHOST_IOTLB_MISS } from "../protocol/payloads.ts";
import { BACKEND_REQUESTS, nameOf, type PayloadOf, type RequestType } from "../protocol/requests.ts";
import { Requester } from "../requester.ts";
import type { Negotiation } from "./negotiation.ts";

/** Each queue waits for one IOTLB miss at most. More than this pile up only under a front end that sends updates and never answers. */
const MAX_PENDING_MISSES = 1024;
/** How many of a device's requests may wait for the front end at once. Each may hold an fd. */
const MAX_PENDING_REQUESTS = 256;

/** What the channel needs to know of its session. */
export interface ChannelOwner {
  readonly negotiation: Negotiation;
  /** All rings are stopped, and so the back end must send nothing. */
  readonly suspended: boolean;
  readonly trace?: (line: string) => void;
  report(error: Error): void;
}

/** The back end's own requests. Nothing waits on them: the front end may need the main socket before it answers. */
export class BackendChannel implements Disposable {
  readonly #owner: ChannelOwner;
  #requester: Requester | undefined;
  #configChanged = false;
  #notifying = false;
  #pendingMisses = 0;
  #pendingRequests = 0;

  constructor(owner: ChannelOwner) {
    this.#owner = owner;
  }

  /** Takes over `socket`. */
  replace(socket: Fd | undefined): void {
    this.#requester?.[Symbol.dispose]();
    this.#requester = socket && new Requester(new Channel(socket, BACKEND_REQUESTS, this.#owner.trace));
    this.resume();
  }

  notifyConfigChange(): void {
    this.#configChanged = true;
    this.resume();
  }

  /** Sends a notification that had to wait. All changes that come while one is unanswered share the next one. */
  async resume(): Promise<void> {
    if (this.#notifying) return;
    this.#notifying = true;
    while (this.#configChanged && this.#requester && !this.#owner.suspended) {
      this.#configChanged = false;
      await this.#current().call(BACKEND_REQUESTS.BACKEND_CONFIG_CHANGE_MSG, undefined).catch((error) => {
        if (this.#requester) this.#owner.report(error);
      });
    }
    this.#notifying = false;
  }

  /** "done" means that the front end has sent whatever it is going to. Without acks that is never known. */
  async askForTranslation({ iova, access }: IotlbMiss): Promise<"done" | "refused" | "unknown"> {
    if (!this.#requester) return "unknown";
    if (this.#pendingMisses >= MAX_PENDING_MISSES) return "refused";
    const miss = { type: VHOST_IOTLB_MISS, iova: BigInt(iova), size: 0n, userAddress: 0n, access };
    this.#pendingMisses++;
    try {
      await this.#current().call(BACKEND_REQUESTS.BACKEND_IOTLB_MSG, miss);
      return this.#owner.negotiation.acks ? "done" : "unknown";
    } catch (error) {
      return error instanceof RefusedError ? "refused" : "unknown";
    } finally {
      this.#pendingMisses--;
    }
  }

  /** Sends a request on the device's behalf, and waits for its ack. `fd` stays the caller's, who may close it at once. */
  async request<R extends RequestType>(type: R, value: PayloadOf<R>, fd?: number): Promise<void> {
    const obstacle = this.#obstacle(type);
    if (obstacle) throw new ProtocolError(`Cannot send ${nameOf(BACKEND_REQUESTS, type.code)}: ${obstacle}`);
    using copy = fd === undefined ? undefined : Fd.duplicate(fd);
    this.#pendingRequests++;
    await this.#current().call(type, value, copy && [copy.raw]).finally(() => this.#pendingRequests--);
  }

  #obstacle({ needs = 0n }: RequestType): string | undefined {
    const [missing] = nameBits(this.#owner.negotiation.lacking(needs | ACKED_CHANNEL), PROTOCOL_FEATURE_NAMES);
    if (missing) return `${missing} was not negotiated`;
    if (!this.#requester) return "the front end has no channel open for it";
    if (this.#owner.suspended) return "all queues are stopped";
    if (this.#pendingRequests >= MAX_PENDING_REQUESTS) return `${MAX_PENDING_REQUESTS} requests are unanswered`;
  }

  /** Sends an in-band call or error for a queue, if there is a channel. */
  async notify(
    type: typeof BACKEND_REQUESTS["BACKEND_VRING_CALL" | "BACKEND_VRING_ERR"],
    index: number,
  ): Promise<void> {
    if (this.#requester) await this.#current().call(type, { index, num: 0 });
  }

  #current(): Requester {
    this.#requester!.acks = this.#owner.negotiation.acks;
    return this.#requester!;
  }

  [Symbol.dispose](): void {
    this.replace(undefined);
  }
}
