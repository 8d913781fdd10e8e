import type { Fd } from "../../ffi/libc/fd.ts";
import { Channel } from "../channel.ts";
import { RefusedError } from "../errors.ts";
import type { IotlbMiss } from "../memory/address_space.ts";
import { VHOST_IOTLB_MISS } from "../protocol/payloads.ts";
import { BACKEND_REQUESTS } from "../protocol/requests.ts";
import { Requester } from "../requester.ts";

/** Each queue waits for one IOTLB miss at most. More than this pile up only under a front end that sends updates and never answers. */
const MAX_PENDING_MISSES = 1024;

/** What the channel needs to know of its session. */
export interface ChannelOwner {
  readonly acks: boolean;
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
      return this.#owner.acks ? "done" : "unknown";
    } catch (error) {
      return error instanceof RefusedError ? "refused" : "unknown";
    } finally {
      this.#pendingMisses--;
    }
  }

  #current(): Requester {
    this.#requester!.acks = this.#owner.acks;
    return this.#requester!;
  }

  [Symbol.dispose](): void {
    this.replace(undefined);
  }
}
