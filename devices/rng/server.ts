/** virtio 1.4, 5.4 Entropy Device. */
import {
  checkRange,
  checkType,
  type Connection,
  type Device,
  errorReporter,
  guarded,
  serve,
  type Server,
  type SocketOptions,
} from "../../mod.ts";
import type { EntropySource } from "./source.ts";
import { Supply } from "./supply.ts";

const VIRTIO_ID_RNG = 4;
/** As in QEMU and rust-vmm. */
export const MAX_PERIOD_MS = 65536;
/** How many requests are handled before other queues get their turn. */
const BURST = 64;

const SYSTEM_SOURCE: EntropySource = { read: (length) => crypto.getRandomValues(new Uint8Array(length)) };

/** Options of {@link serveRng}. */
export interface RngOptions extends SocketOptions {
  /** Where the bytes come from, by default `crypto.getRandomValues`. The server does not close it. */
  source?: EntropySource;
  /** The most that the guest gets in each period. By default there is no limit. */
  maxBytes?: number;
  /**
   * The length of that period, from 1 to 65536.
   * @default 65536
   */
  periodMs?: number;
}

/** Serves an entropy device. Throws if an option is wrong or the socket cannot be set up. */
export function serveRng(options: RngOptions): Server {
  const { source = SYSTEM_SOURCE, maxBytes = Number.MAX_SAFE_INTEGER, periodMs = MAX_PERIOD_MS } = options;
  checkType("serve entropy", "source", source, typeof source?.read === "function", "an EntropyFile or have `read`");
  checkRange("maxBytes", maxBytes, 1, Number.MAX_SAFE_INTEGER);
  checkRange("periodMs", periodMs, 1, MAX_PERIOD_MS);
  // The source is the program's own, so its failure is printed if there is no `onError`.
  const report = guarded((error: unknown) => {
    throw error;
  }, errorReporter(options.onError));
  const supply = new Supply(source, { maxBytes, periodMs }, report);
  return serve({ ...options, resources: supply, device: (connection) => createDevice(connection, supply) });
}

/** A request stays on the ring until there are bytes for it, so a slow source never holds up a pause. */
function createDevice(connection: Connection, supply: Supply): Device {
  supply.onReady = () => connection.queues[0].wake();
  return {
    deviceId: VIRTIO_ID_RNG,
    queues: [{
      onAvailable(queue) {
        for (let left = BURST, request; left > 0 && (request = queue.take()); left--) {
          if (request.writable > 0 && !supply.fill(request)) return queue.putBack(request);
          queue.complete(request);
        }
      },
    }],
    onClose: () => void (supply.onReady = undefined),
  };
}
