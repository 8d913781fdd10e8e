/** vhost-user-crypto, for QEMU's cryptodev-vhost-user. */
import { serveCrypto } from "../devices/crypto/mod.ts";
import { DEFAULT_MAX_SESSIONS, MOST_SESSIONS } from "../devices/crypto/server.ts";
import { UsageError } from "./frame/args.ts";
import { backendProgram, requireAddress } from "./frame/backend.ts";
import { type Program, runProgram } from "./frame/program.ts";

export const crypto: Program = backendProgram({
  name: "vhost-user-crypto",
  summary: "A vhost-user back end for virtio-crypto: AES and HMAC by the host's OpenSSL.",
  usage: ["--socket-path PATH [FLAGS]"],
  flags: {
    "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
    "max-sessions": { value: "N", help: `How many keys a guest may have at once (default: ${DEFAULT_MAX_SESSIONS})` },
    "postcopy": { help: "Not supported: keys do not migrate" },
  },
  example: "  vhost-user-crypto --socket-path /tmp/crypto.sock",
  capabilities: { type: "crypto" },
  reconnectHazard: "QEMU 7.2 crashes at the next pause or reboot",
  plan(args) {
    if (args.has("postcopy")) throw new UsageError("--postcopy is not supported: keys do not migrate");
    const maxSessions = args.integer("max-sessions", 1, MOST_SESSIONS);
    return {
      services: [{
        address: requireAddress(args),
        qemuDevice: (chardev) =>
          `-object cryptodev-vhost-user,id=crypto,chardev=${chardev} -device virtio-crypto-pci,cryptodev=crypto`,
        serve: (options) => serveCrypto({ ...options, maxSessions }),
      }],
    };
  },
});

if (import.meta.main) await runProgram(crypto, Deno.args);
