import type { Device, GuestMappings, HostNotifier } from "../device/device.ts";
import { mappingFault, notifierFault, rangeFault } from "../mapping_checks.ts";
import { BACKEND_REQUESTS } from "../protocol/requests.ts";
import type { SharedMapping, SharedRange } from "../protocol/shared_regions.ts";
import type { BackendChannel } from "./backend_channel.ts";
import type { Handlers } from "./handlers.ts";

/** The requests by which a device's own files appear in the guest: in shared memory regions, or as host notifiers. */
export class MappingRequests implements GuestMappings {
  /** A device without regions leaves GET_SHMEM_CONFIG to its hooks. */
  readonly handlers: Handlers;
  readonly #channel: Pick<BackendChannel, "request">;
  /** A copy, since the sizes must not change while the connection lasts. */
  readonly #sizes: readonly number[];
  readonly #queueCount: number;

  constructor({ sharedRegions, queues }: Device, channel: Pick<BackendChannel, "request">) {
    this.#channel = channel;
    this.#sizes = [...sharedRegions ?? []];
    this.#queueCount = queues.length;
    this.handlers = sharedRegions ? { GET_SHMEM_CONFIG: () => this.#sizes } : {};
  }

  async mapShared(mapping: SharedMapping): Promise<void> {
    const fault = mappingFault(this.#sizes, mapping);
    if (fault) throw new RangeError(`Cannot map shared memory: ${fault}`);
    await this.#channel.request(BACKEND_REQUESTS.BACKEND_SHMEM_MAP, mapping, mapping.fd);
  }

  async unmapShared({ region, offset, size }: SharedRange): Promise<void> {
    const fault = rangeFault(this.#sizes, { region, offset, size });
    if (fault) throw new RangeError(`Cannot unmap shared memory: ${fault}`);
    await this.#channel.request(BACKEND_REQUESTS.BACKEND_SHMEM_UNMAP, { region, offset, size });
  }

  async setHostNotifier(index: number, page?: HostNotifier): Promise<void> {
    const exists = Number.isInteger(index) && index >= 0 && index < this.#queueCount;
    const fault = exists ? page && notifierFault(page) : `there is no queue ${index}`;
    if (fault) throw new RangeError(`Cannot set a host notifier: ${fault}`);
    await this.#channel.request(BACKEND_REQUESTS.BACKEND_VRING_HOST_NOTIFIER_MSG, {
      ...{ index, hasFd: page !== undefined },
      ...{ size: page?.size ?? 0, offset: page?.offset ?? 0 },
    }, page?.fd);
  }
}
