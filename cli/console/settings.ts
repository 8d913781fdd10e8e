/** vhost-user-console's flags, which are those of vhost-device-console and a few more. */
import { checkPorts, type PortOptions } from "../../devices/console/server.ts";
import type { ListenAddress } from "../../mod.ts";
import { collectPairs, splitPairs, within } from "../common/key_values.ts";
import { NUMBERED_SOCKET_PATH, SOCKET_COUNT } from "../common/options.ts";
import { parseInteger, parseSwitch } from "../frame/args.ts";
import { type BackendFlags, type Flags, UsageError } from "../frame/mod.ts";

const MAX_TCP_PORT = 65535;

export const FLAGS = {
  "socket-path": NUMBERED_SOCKET_PATH,
  "socket-count": { ...SOCKET_COUNT, default: 1, help: "How many guests" },
  "backend": {
    short: "b",
    value: "KIND",
    choices: ["nested", "network"],
    help: "Where the console is: nested for this terminal (the default), or network for a TCP port with no password",
  },
  "tcp-port": {
    short: "p",
    value: "PORT",
    range: [0, MAX_TCP_PORT],
    default: 12345,
    help: "With network, the first guest's port on 127.0.0.1, or 0 for any free ones",
  },
  "uds-path": { value: "PATH", excludes: ["backend", "tcp-port"], help: "Put the console on this Unix socket" },
  "port": {
    value: "KEY=VALUE,...",
    repeatable: true,
    help: "One more port: uds-path=PATH or tcp-port=PORT, and optionally name=NAME and console=on",
  },
  "rows-first": { help: "Send a size with its rows before its columns, as older Linux reads it" },
  "max-queue-size": { short: "q", value: "N", range: [1, 32768], default: 32768, help: "The largest ring to accept" },
  "postcopy": { help: "Not supported: a guest with this device cannot migrate" },
} as const satisfies Flags;

/** One port, and where its host end is. */
export interface PortSettings extends PortOptions {
  readonly host: "terminal" | ListenAddress;
}

/** The ports of each guest. */
export function readGuests(flags: BackendFlags<typeof FLAGS>): PortSettings[][] {
  const { "socket-count": count, "tcp-port": first, "uds-path": path, "max-queue-size": queueSize } = flags;
  if (queueSize & (queueSize - 1)) throw new UsageError(`--max-queue-size must be a power of two, not ${queueSize}`);
  const others = flags.port.map((text) => within(`--port ${text}`, () => readPort(text)));
  try {
    checkPorts([{}, ...others]);
  } catch (error) {
    throw new UsageError(`--port: ${(error as Error).message}`);
  }
  if (count > 1 && others.length > 0) throw new UsageError(`--port is for one guest, but --socket-count is ${count}`);

  if (flags.backend === "network") {
    if (first + count - 1 > MAX_TCP_PORT) {
      throw new UsageError(`--tcp-port ${first} leaves no room for ${count} guests`);
    }
    return Array.from({ length: count }, (_, i) => [{ console: true, host: { port: first && first + i } }, ...others]);
  }
  if (count > 1) throw new UsageError(`--socket-count ${count} needs --backend network`);
  if (path === undefined && flags.fd === 0) throw new UsageError("--fd 0 is the console's input. Use another fd");
  return [[{ console: true, host: path === undefined ? "terminal" : { path } }, ...others]];
}

function readPort(text: string): PortSettings {
  const values = collectPairs(splitPairs(text), ["name", "console", "uds-path", "tcp-port"]);
  const [path, port] = [values.get("uds-path"), values.get("tcp-port")];
  if ((path === undefined) === (port === undefined)) throw new UsageError("Give one of uds-path and tcp-port");
  return {
    name: values.get("name"),
    console: parseSwitch("console", values.get("console") ?? "off"),
    host: port === undefined ? { path } : { port: parseInteger("tcp-port", port, 0, MAX_TCP_PORT) },
  };
}
