/** vhost-user-crypto, for QEMU's cryptodev-vhost-user. */
import { serveCrypto } from "../devices/crypto/mod.ts";
import { DEFAULT_MAX_SESSIONS, MOST_SESSIONS } from "../devices/crypto/server.ts";
import { restartWarning, SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, type Flags, runBackend, UsageError } from "./frame/mod.ts";

const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
  "max-sessions": {
    value: "N",
    range: [1, MOST_SESSIONS],
    default: DEFAULT_MAX_SESSIONS,
    help: "How many keys a guest may have at once",
  },
  "postcopy": { help: "Not supported: keys do not migrate" },
} as const satisfies Flags;

export const crypto: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-crypto",
  summary: "A vhost-user back end for virtio-crypto: AES and HMAC by the host's OpenSSL.",
  usage: ["--socket-path PATH [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-crypto --socket-path /tmp/crypto.sock",
  capabilities: { type: "crypto" },
  clientWarning: restartWarning("QEMU 7.2 crashes at the next pause or reboot"),
  qemuDevice: (chardev) =>
    `-object cryptodev-vhost-user,id=crypto,chardev=${chardev} -device virtio-crypto-pci,cryptodev=crypto`,
  start(flags, backend) {
    if (flags.postcopy) throw new UsageError("--postcopy is not supported: keys do not migrate");
    backend.serve((options) => serveCrypto({ ...options, maxSessions: flags["max-sessions"] }));
  },
};

if (import.meta.main) await runBackend(crypto);
