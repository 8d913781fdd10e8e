/** vhost-user-can's flags, which are those of vhost-device-can and a few more. */
import { NUMBERED_SOCKET_PATH, SOCKET_COUNT } from "../common/options.ts";
import { type BackendFlags, type Flags, UsageError } from "../frame/mod.ts";

export const FLAGS = {
  "socket-path": NUMBERED_SOCKET_PATH,
  "socket-count": { ...SOCKET_COUNT, help: "How many sockets (default: one for each interface, or 1)" },
  "can-devices": { short: "d", value: "NAMES", help: "A SocketCAN interface for each socket, with spaces between" },
  "virtual-bus": { excludes: ["can-devices"], help: "Join all the sockets on one bus inside this process" },
  "dump": { help: "Print the traffic in candump's log format" },
} as const satisfies Flags;

/** The host's interface for each socket, or `undefined` for a socket on the virtual bus. */
export function readInterfaces(flags: BackendFlags<typeof FLAGS>): (string | undefined)[] {
  const names = flags["can-devices"]?.split(/\s+/).filter(Boolean);
  if (!names?.length && !flags["virtual-bus"]) {
    throw new UsageError("One of --can-devices and --virtual-bus is required. See --help");
  }
  const count = flags["socket-count"] ?? names?.length ?? 1;
  if (names && names.length !== count) {
    throw new UsageError(
      `--socket-count is ${count}, but --can-devices names ${names.length}. Give one for each socket`,
    );
  }
  return names ?? Array.from({ length: count });
}
