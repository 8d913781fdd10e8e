import { libcrypto } from "../../ffi/libraries/libcrypto.ts";
import {
  checkRange,
  type Device,
  errorReporter,
  type HookResult,
  type Message,
  serve,
  type Server,
  type SocketOptions,
  VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
} from "../../mod.ts";
import { dataQueue } from "./data_queue.ts";
import { refuse } from "./protocol.ts";
import { Sessions } from "./session.ts";
import { SessionMessage, sessionToClose } from "./session_message.ts";

const VIRTIO_ID_CRYPTO = 20;

/** This is the most that QEMU can ask for. It starts only the first. */
const DATA_QUEUES = 64;
export const DEFAULT_MAX_SESSIONS = 1024;
/** The highest value of `maxSessions`. */
export const MOST_SESSIONS = 2 ** 20;

/** Options of {@link serveCrypto}. */
export interface CryptoOptions extends SocketOptions {
  /**
   * How many sessions a guest may have at once. Linux opens two for each key: one to encrypt and one to decrypt.
   * @default 1024
   */
  maxSessions?: number;
}

/**
 * Serves a crypto device for QEMU's cryptodev-vhost-user. Throws if OpenSSL is missing or the socket cannot be set up.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { Frontend } from "@vhostkit/vhostkit";
 * import { serveCrypto } from "@vhostkit/vhostkit/crypto";
 *
 * const socketPath = `/tmp/${crypto.randomUUID()}.sock`;
 * await using server = serveCrypto({ socketPath });
 * using frontend = await Frontend.connect(socketPath);
 * assert.equal(frontend.queueCount, 64);
 * ```
 */
export function serveCrypto(options: CryptoOptions): Server {
  const maxSessions = checkRange("maxSessions", options.maxSessions ?? DEFAULT_MAX_SESSIONS, 1, MOST_SESSIONS);
  // Loading OpenSSL now makes a missing library an error at the start.
  libcrypto();
  const report = errorReporter(options.onError);
  return serve({
    ...options,
    // Keys do not travel with a guest.
    migratable: false,
    device: () => createDevice(new Sessions(maxSessions), report),
  });
}

function createDevice(sessions: Sessions, report: (error: Error) => void): Device {
  function create({ payload }: Message): HookResult {
    const message = new SessionMessage(payload);
    try {
      return { reply: message.reply(sessions.create(message.parse())) };
    } catch (error) {
      return { reply: message.reply(-refuse("create a session", error, report)) };
    }
  }

  function close({ payload }: Message): HookResult {
    const id = sessionToClose(payload);
    try {
      sessions.close(id);
    } catch (error) {
      // A wrong id is the guest's mistake. QEMU expects no reply, so refusing the message would end the connection.
      refuse("close a session", error, report);
    }
    return "handled";
  }

  return {
    deviceId: VIRTIO_ID_CRYPTO,
    queues: new Array(DATA_QUEUES).fill(dataQueue(sessions, report)),
    requiredQueues: 1,
    protocolFeatures: VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
    // QEMU never sends SET_VRING_ENABLE for this device.
    startsEnabled: true,
    beforeMessage(message) {
      if (message.name === "CREATE_CRYPTO_SESSION") return create(message);
      if (message.name === "CLOSE_CRYPTO_SESSION") return close(message);
    },
    // QEMU closes no session when its guest reboots.
    onReset: () => sessions.clear(),
    onClose: () => sessions.clear(),
  };
}
