/** vhost-user-rng, which takes the flags of vhost-device-rng. */
import { EntropyFile, serveRng } from "../devices/rng/mod.ts";
import { MAX_PERIOD_MS } from "../devices/rng/server.ts";
import { NUMBERED_SOCKET_PATH, restartWarning, SOCKET_COUNT, VERSION } from "./common/options.ts";
import { parseInteger } from "./frame/args.ts";
import { type BackendOptions, type Flags, runBackend, UsageError } from "./frame/mod.ts";

const FLAGS = {
  "socket-path": NUMBERED_SOCKET_PATH,
  "socket-count": { ...SOCKET_COUNT, default: 1, help: "How many guests" },
  "rng-source": { short: "f", value: "FILE", default: "/dev/urandom", help: "A file, FIFO or device to read" },
  "max-bytes": {
    short: "m",
    value: "BYTES",
    help: "The most bytes in each period, divided equally among the guests (default: no limit)",
  },
  "period": { short: "p", value: "MS", range: [1, MAX_PERIOD_MS], default: MAX_PERIOD_MS, help: "That period" },
} as const satisfies Flags;

export const rng: BackendOptions<typeof FLAGS> = {
  name: "vhost-user-rng",
  version: VERSION,
  summary: "A vhost-user back end for virtio-rng: entropy from a file or device, at a limited rate.",
  flags: FLAGS,
  example: "vhost-user-rng --socket-path /tmp/rng.sock --max-bytes 512 --period 1000",
  capabilities: { type: "rng" },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  qemuDevice: (chardev) => `-device vhost-user-rng-pci,chardev=${chardev}`,
  start(flags, backend) {
    const { "socket-count": count, "max-bytes": total, period: periodMs } = flags;
    const maxBytes = total === undefined ? undefined : Math.floor(parseMaxBytes(total) / count);
    if (maxBytes === 0) throw new UsageError(`--max-bytes ${total} is less than a byte for each of ${count} guests`);
    const sockets = backend.numberedSockets(count);
    const source = backend.use(new EntropyFile(flags["rng-source"]));
    for (const socket of sockets) {
      backend.serve((options) => serveRng({ ...options, source, maxBytes, periodMs }), socket);
    }
  },
};

/** rust-vmm writes "no limit" as 2^64 - 1, which is too large to count in a `number`. */
function parseMaxBytes(text: string): number {
  const most = Number.MAX_SAFE_INTEGER;
  return /^\d+$/.test(text) && Number(text) > most ? most : parseInteger("--max-bytes", text, 1, most);
}

if (import.meta.main) await runBackend(rng);
