import { signal } from "../../ffi/kernel/eventfd.ts";
import type { Channel, Incoming } from "../channel.ts";
import type { HostNotifier } from "../device/device.ts";
import { ProtocolError } from "../errors.ts";
import { mappingFault, notifierFault, rangeFault } from "../mapping_checks.ts";
import { VHOST_ACCESS_RO } from "../memory/address_space.ts";
import {
  VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD,
  VHOST_USER_PROTOCOL_F_HOST_NOTIFIER,
  VHOST_USER_PROTOCOL_F_SHMEM,
} from "../protocol/features.ts";
import { VHOST_USER_NEED_REPLY } from "../protocol/header.ts";
import { empty, u64, VHOST_IOTLB_MISS } from "../protocol/payloads.ts";
import { BACKEND_REQUESTS, nameOf, type PayloadOf, type RequestType } from "../protocol/requests.ts";
import type { SharedMapping, SharedRange } from "../protocol/shared_regions.ts";
import { errorReporter } from "../reporting.ts";
import type { FrontendQueue } from "./frontend_queue.ts";

/** What a back end can ask of its front end. A callback that throws refuses the request. An fd lasts until its callback is done. */
export interface BackendListeners {
  /** The configuration space has changed. */
  onConfigChange?(): void | Promise<void>;
  /** The back end needs a translation. Supply it with {@link Frontend.updateIotlb}, or throw. */
  onIotlbMiss?(iova: number, writing: boolean): void | Promise<void>;
  /**
   * Map a file into one of {@link Frontend.sharedRegions}, or throw if a part of the range is taken. The range is whole pages
   * inside the region and the file. Unmap everything when you reset the device.
   */
  onMapShared?(mapping: Required<SharedMapping>): void | Promise<void>;
  /** Unmap a range, or throw unless it is exactly one mapping. */
  onUnmapShared?(range: SharedRange): void | Promise<void>;
  /** Have the guest's kicks of a queue go to `page` until the queue stops, or without one go the usual way again. */
  onHostNotifier?(queueIndex: number, page: HostNotifier | undefined): void | Promise<void>;
}

/** The protocol features that are worth accepting only because of these listeners. */
export function featuresServedBy({ onMapShared, onHostNotifier }: BackendListeners): bigint {
  const features = (onMapShared ? VHOST_USER_PROTOCOL_F_SHMEM : 0n)
    | (onHostNotifier ? VHOST_USER_PROTOCOL_F_HOST_NOTIFIER : 0n);
  return features && features | VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD;
}

/** What the front end has agreed on with its back end. */
interface Agreement {
  readonly protocolFeatures: bigint;
  readonly sharedRegions: readonly number[];
}

type Name = keyof typeof BACKEND_REQUESTS;
type Handlers = { readonly [N in Name]?: (value: PayloadOf<typeof BACKEND_REQUESTS[N]>, message: Incoming) => unknown };

/** Checks the requests that come on the back-end channel, and passes them to the listeners and the queues. */
export class BackendRequests {
  readonly #agreement: Agreement;
  readonly #queues: ReadonlyMap<number, FrontendQueue>;
  readonly #listeners: BackendListeners;

  constructor(agreement: Agreement, queues: ReadonlyMap<number, FrontendQueue>, listeners: BackendListeners) {
    this.#agreement = agreement;
    this.#queues = queues;
    this.#listeners = listeners;
  }

  readonly #handlers: Handlers = {
    BACKEND_CONFIG_CHANGE_MSG: () => this.#listeners.onConfigChange?.(),
    BACKEND_IOTLB_MSG: ({ type, iova, access }) => {
      if (type !== VHOST_IOTLB_MISS) throw unsupported();
      return this.#listener("onIotlbMiss")(Number(iova), access !== VHOST_ACCESS_RO);
    },
    // A notification may cross with the request that stops its queue.
    BACKEND_VRING_CALL: ({ index }) => this.#queues.has(index) && signal(this.#queues.get(index)!.callFd),
    BACKEND_VRING_ERR: ({ index }) => this.#queues.has(index) && signal(this.#queues.get(index)!.errorFd),
    BACKEND_VRING_HOST_NOTIFIER_MSG: ({ index, hasFd, offset, size }, message) => {
      message.expectFds(hasFd ? 1 : 0);
      const page = hasFd ? { fd: message.fds[0].raw, offset, size } : undefined;
      refuseFor(page && notifierFault(page));
      return this.#listener("onHostNotifier")(index, page);
    },
    BACKEND_SHMEM_MAP: (fields, message) => {
      message.expectFds(1);
      const mapping = { fdOffset: 0, writable: false, ...fields, fd: message.fds[0].raw };
      refuseFor(mappingFault(this.#agreement.sharedRegions, mapping));
      return this.#listener("onMapShared")(mapping);
    },
    BACKEND_SHMEM_UNMAP: ({ region, offset, size }) => {
      refuseFor(rangeFault(this.#agreement.sharedRegions, { region, offset, size }));
      return this.#listener("onUnmapShared")({ region, offset, size });
    },
  };

  /** Serves the channel until it closes. A malformed message or a failed call closes it. */
  async serve(channel: Channel): Promise<void> {
    using _ = channel;
    // A listener refuses a request by throwing. This prints only a throw that is a bug, such as a TypeError.
    const report = errorReporter(undefined);
    try {
      while (true) {
        using message = await channel.receive();
        if (!message) return;
        const status = await this.#handle(message).then(() => 0n, (error) => {
          report(error);
          return 1n;
        });
        const { request, flags } = message;
        if (flags & VHOST_USER_NEED_REPLY || request === BACKEND_REQUESTS.BACKEND_SHARED_OBJECT_LOOKUP.code) {
          await channel.reply(request, u64.encode(status));
        }
      }
    } catch {
      // The back end sees that the channel has closed. The main socket is not affected.
    }
  }

  async #handle(message: Incoming): Promise<void> {
    const name = nameOf(BACKEND_REQUESTS, message.request) as Name;
    const handler = this.#handlers[name] as ((value: unknown, message: Incoming) => unknown) | undefined;
    if (!handler) throw unsupported();
    const { needs = 0n, payload }: RequestType = BACKEND_REQUESTS[name];
    if (needs & ~this.#agreement.protocolFeatures) throw unsupported();
    // Whatever comes with a request that needs no payload is ignored.
    await handler(payload === empty ? undefined : payload.decode(message.payload), message);
  }

  #listener<K extends keyof BackendListeners>(name: K): NonNullable<BackendListeners[K]> {
    const listener = this.#listeners[name];
    if (!listener) throw unsupported();
    return listener.bind(this.#listeners) as NonNullable<BackendListeners[K]>;
  }
}

function refuseFor(fault: string | undefined): void {
  if (fault) throw new ProtocolError(fault);
}

function unsupported(): ProtocolError {
  return new ProtocolError("the request is not supported");
}
