/** vhost-user-gpio, which takes the flags of vhost-device-gpio. */
import { GpioLine, serveGpio } from "../devices/gpio/mod.ts";
import { MAX_LINES } from "../devices/gpio/protocol.ts";
import { NUMBERED_SOCKET_PATH, restartWarning, SHARED_OPTIONS, SOCKET_COUNT } from "./common/options.ts";
import { type BackendOptions, type Flags, type Log, runBackend, UsageError } from "./frame/mod.ts";

const FLAGS = {
  "socket-path": NUMBERED_SOCKET_PATH,
  "socket-count": { ...SOCKET_COUNT, help: "How many sockets (default: one for each chip)" },
  "device-list": {
    short: "l",
    value: "CHIPS",
    required: true,
    help: "A chip for each socket, with colons between: 2 is /dev/gpiochip2, and s8 is 8 virtual lines",
  },
} as const satisfies Flags;

export const gpio: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-gpio",
  summary: "A vhost-user back end for virtio-gpio: the host's GPIO chips, or virtual lines.",
  usage: ["--socket-path PATH [--socket-count N] --device-list CHIP[:CHIP...] [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-gpio --socket-path /tmp/gpio.sock --device-list 0:s8",
  capabilities: { type: "gpio" },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  qemuDevice: (chardev) => `-device vhost-user-gpio-pci,chardev=${chardev}`,
  start(flags, backend) {
    const chips = parseChips(flags["device-list"]);
    const count = flags["socket-count"] ?? chips.length;
    if (count !== chips.length) {
      throw new UsageError(
        `--socket-count is ${count}, but --device-list names ${chips.length}. Give one for each socket`,
      );
    }
    backend.numberedSockets(count).forEach((socket, i) => {
      const chip = chips[i];
      backend.serve(
        (options, log) =>
          serveGpio({ ...options, ...typeof chip === "string" ? { chip } : { lines: loggedLines(chip, log) } }),
        socket,
      );
    });
  },
};

/** For each socket, the path of a host's chip or a count of virtual lines. */
export function parseChips(list: string): (string | number)[] {
  const chips = list.split(":").map((entry) => {
    const [, prefix, digits] = /^(s|gpiochip|)(\d+)$/.exec(entry) ?? [];
    if (prefix === "s") {
      if (Number(digits) >= 1 && Number(digits) <= MAX_LINES) return Number(digits);
      throw new UsageError(`--device-list has "${entry}", but a chip has from 1 to ${MAX_LINES} lines`);
    }
    if (digits) return `/dev/gpiochip${Number(digits)}`;
    if (entry.startsWith("/")) return entry;
    throw new UsageError(
      `--device-list has "${entry}", which is not a chip. Write 2, gpiochip2, /dev/gpiochip2 or s8, with colons between`,
    );
  });
  const repeated = chips.find((chip, i) => typeof chip === "string" && chips.indexOf(chip) !== i);
  if (repeated) throw new UsageError(`--device-list names ${repeated} twice`);
  return chips;
}

/** The names are those that vhost-device-gpio gives its simulated lines. */
function loggedLines(count: number, log: Log): Record<string, GpioLine> {
  return Object.fromEntries(Array.from({ length: count }, (_, offset) => {
    const [name, line] = [`dummy${offset}`, new GpioLine()];
    line.onChange((value) => log.write("info", `${name} is ${value ? "high" : "low"}`));
    return [name, line];
  }));
}

if (import.meta.main) await runBackend(gpio);
