import { libcrypto } from "../../ffi/libraries/libcrypto.ts";
import {
  checkRange,
  type Device,
  errorReporter,
  type HookResult,
  type Message,
  ProtocolError,
  serve,
  type Server,
  type SocketOptions,
  VHOST_F_LOG_ALL,
  VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
  VHOST_USER_PROTOCOL_F_LOG_SHMFD,
} from "../../mod.ts";
import { dataQueue } from "./data_queue.ts";
import { refuse } from "./protocol.ts";
import { Sessions } from "./session.ts";
import { SessionMessage } from "./session_message.ts";

/** As many as QEMU asks for at most, though it starts only the first. */
const DATA_QUEUES = 64;
export const DEFAULT_MAX_SESSIONS = 1024;
export const MOST_SESSIONS = 2 ** 20;

/** Options of {@link serveCrypto}. */
export interface CryptoOptions extends SocketOptions {
  /**
   * How many keys a guest may have here at once. Linux takes two for each of its own.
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
  libcrypto();
  return serve({
    ...options,
    // Keys do not travel with a guest. Without the dirty log a monitor refuses to migrate it.
    disableFeatures: (options.disableFeatures ?? 0n) | VHOST_F_LOG_ALL,
    disableProtocolFeatures: (options.disableProtocolFeatures ?? 0n) | VHOST_USER_PROTOCOL_F_LOG_SHMFD,
    device: () => createDevice(new Sessions(maxSessions), errorReporter(options.onError)),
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
    if (payload.length !== 8) throw new ProtocolError(`it has ${payload.length} bytes instead of 8`);
    try {
      sessions.close(Number(new DataView(payload.buffer, payload.byteOffset).getBigUint64(0, true)));
    } catch (error) {
      // The guest chose the id, and QEMU waits for no answer, so a refusal would only end the connection.
      refuse("close a session", error, report);
    }
    return "handled";
  }

  return {
    queues: new Array(DATA_QUEUES).fill(dataQueue(sessions, report)),
    requiredQueues: 1,
    protocolFeatures: VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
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
