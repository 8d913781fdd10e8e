/** vhost-user-i2c, which takes the flags of vhost-device-i2c. */
import { MAX_ADDRESS } from "../devices/i2c/bus.ts";
import { I2cBus, serveI2c } from "../devices/i2c/mod.ts";
import { NUMBERED_SOCKET_PATH, restartWarning, SHARED_OPTIONS, SOCKET_COUNT } from "./common/options.ts";
import { type BackendOptions, type Flags, runBackend, UsageError } from "./frame/mod.ts";

const FLAGS = {
  "socket-path": NUMBERED_SOCKET_PATH,
  "socket-count": { ...SOCKET_COUNT, default: 1, help: "How many sockets, all on one bus" },
  "device-list": {
    short: "l",
    value: "LIST",
    required: true,
    help: "The host's adapters, by number or name, each with the addresses that guests may use",
  },
} as const satisfies Flags;

export const i2c: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-i2c",
  summary: "A vhost-user back end for virtio-i2c: chosen chips on the host's I2C adapters.",
  usage: ["--socket-path PATH [--socket-count N] --device-list ADAPTER:ADDRESS[:ADDRESS...][,...] [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-i2c --socket-path /tmp/i2c.sock --device-list 1:0x48:0x50,3:32",
  capabilities: { type: "i2c" },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  qemuDevice: (chardev) => `-device vhost-user-i2c-pci,chardev=${chardev}`,
  start(flags, backend) {
    const adapters = parseAdapters(flags["device-list"]);
    const sockets = backend.numberedSockets(flags["socket-count"]);
    const bus = new I2cBus();
    for (const [adapter, addresses] of adapters) backend.use(bus.passThrough(adapter, addresses));
    for (const socket of sockets) backend.serve((options) => serveI2c({ ...options, bus }), socket);
  },
};

/** The addresses of each adapter, which is a number, a name or a path. */
export function parseAdapters(list: string): Map<number | string, number[]> {
  const adapters = new Map<number | string, number[]>();
  const taken = new Set<number>();
  for (const entry of list.split(",")) {
    const [name, ...words] = entry.split(":").map((word) => word.trim());
    if (!name || words.length === 0) {
      throw new UsageError(`--device-list has "${entry}". Write an adapter and its addresses, as in 1:0x48:0x50`);
    }
    // "i2c-1" is a name, as it is for vhost-device-i2c. An adapter of that name need not have the number 1.
    const adapter = /^\d+$/.test(name) ? Number(name) : name;
    if (adapters.has(adapter)) throw new UsageError(`--device-list names the adapter ${name} twice`);
    const addresses = words.map(parseAddress);
    for (const [i, address] of addresses.entries()) {
      if (taken.has(address)) throw new UsageError(`--device-list has the address ${words[i]} twice`);
      taken.add(address);
    }
    adapters.set(adapter, addresses);
  }
  return adapters;
}

/** A leading zero is refused, because sysfs writes 0x48 as 0048, and a guess could reach the wrong chip. */
function parseAddress(word: string): number {
  if (/^(0|[1-9]\d*|0x[\da-f]+)$/i.test(word) && Number(word) <= MAX_ADDRESS) return Number(word);
  throw new UsageError(`--device-list has the address "${word}". Write a 7-bit address, as in 72 or 0x48`);
}

if (import.meta.main) await runBackend(i2c);
