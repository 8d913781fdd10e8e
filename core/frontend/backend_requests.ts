import type { Channel, Incoming } from "../channel.ts";
import { ProtocolError } from "../errors.ts";
import { VHOST_ACCESS_RO } from "../memory/address_space.ts";
import { VHOST_USER_NEED_REPLY } from "../protocol/header.ts";
import { iotlbMessage, u64, VHOST_IOTLB_MISS } from "../protocol/payloads.ts";
import { BACKEND_REQUESTS } from "../protocol/requests.ts";
import { errorReporter } from "../reporting.ts";

/** What a back end can ask of its front end. A callback that throws refuses the request. */
export interface BackendListeners {
  /** The configuration space has changed. */
  onConfigChange?(): void | Promise<void>;
  /** The back end needs a translation. Supply it with {@link Frontend.updateIotlb}, or throw. */
  onIotlbMiss?(iova: number, writing: boolean): void | Promise<void>;
}

/** Serves the back-end channel until it closes. A malformed message or a failed call closes it. */
export async function answerBackend(channel: Channel, listeners: BackendListeners): Promise<void> {
  using _ = channel;
  // A listener refuses a request by throwing. This prints only a throw that is a bug, such as a TypeError.
  const report = errorReporter(undefined);
  try {
    while (true) {
      using message = await channel.receive();
      if (!message) return;
      const status = await handle(message, listeners).then(() => 0n, (error) => {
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

async function handle({ request, payload }: Incoming, listeners: BackendListeners): Promise<void> {
  if (request === BACKEND_REQUESTS.BACKEND_CONFIG_CHANGE_MSG.code) return await listeners.onConfigChange?.();
  if (request === BACKEND_REQUESTS.BACKEND_IOTLB_MSG.code && listeners.onIotlbMiss) {
    const { type, iova, access } = iotlbMessage.decode(payload);
    if (type === VHOST_IOTLB_MISS) return await listeners.onIotlbMiss(Number(iova), access !== VHOST_ACCESS_RO);
  }
  throw new ProtocolError("the request is not supported");
}
