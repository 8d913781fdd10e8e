import { checkRange, checkType, errorReporter, guarded, serve, type Server, type SocketOptions } from "../../mod.ts";
import { ConsoleDevice } from "./device.ts";
import { type ConsolePort, Port } from "./port.ts";

/** A device has at most 256 queues. Each port takes two, and so does the control channel. */
export const MAX_PORTS = 127;
/** udev makes a file name of a port's name. */
const MAX_NAME_BYTES = 255;

/** What the guest is told of one port. */
export interface PortOptions {
  /** The name by which the guest finds it, as in `/dev/virtio-ports/NAME`. */
  name?: string;
  /**
   * Make it a terminal, such as `/dev/hvc0`, instead of a plain stream of bytes.
   * @default false
   */
  console?: boolean;
}

/** Options of {@link serveConsole}. */
export interface ConsoleOptions extends SocketOptions {
  /**
   * From 1 to 127 ports.
   * @default [{ console: true }]
   */
  ports?: readonly PortOptions[];
  /**
   * Send a console's rows before its columns. The specification has them the other way, but older Linux reads them so.
   * @default false
   */
  rowsFirst?: boolean;
  /**
   * The largest ring to accept.
   * @default 32768
   */
  maxQueueSize?: number;
  /** The guest has opened or closed a port: see its `openInGuest`. The last output may still be on its way after a close. */
  onGuestChange?(port: ConsolePort): void;
}

/** A served console device. */
export interface ConsoleServer extends Server {
  /** One for each of {@link ConsoleOptions.ports}. They last from one front end to the next. */
  readonly ports: readonly ConsolePort[];
}

/** Serves a console device. Throws if an option is wrong or the socket cannot be set up. */
export function serveConsole(options: ConsoleOptions): ConsoleServer {
  const { ports: wanted = [{ console: true }], rowsFirst, maxQueueSize, onGuestChange = () => {} } = options;
  checkPorts(wanted);
  if (maxQueueSize !== undefined) checkRange("maxQueueSize", maxQueueSize, 1, 32768);
  checkType("serve a console", "onGuestChange", onGuestChange, typeof onGuestChange === "function", "a function");
  const tell = guarded(onGuestChange, errorReporter(options.onError));
  const ports = wanted.map(({ name, console = false }) => new Port(name, console, tell));
  const server = serve({
    ...options,
    // The ports' state does not travel with a guest.
    migratable: false,
    resources: { [Symbol.dispose]: () => ports.forEach((port) => port.end()) },
    device: (connection) => new ConsoleDevice(connection, ports, { rowsFirst, maxQueueSize }),
  });
  return { ...server, ports: [...ports] };
}

/** Throws unless a device can have these ports. */
export function checkPorts(ports: readonly PortOptions[]): void {
  const areObjects = Array.isArray(ports) && ports.every((port) => typeof port === "object" && port !== null);
  checkType("serve a console", "ports", ports, areObjects, "an array of objects such as { name }");
  checkRange("port count", ports.length, 1, MAX_PORTS);
  const names = ports.map(({ name }) => name);
  for (const [id, name] of names.entries()) {
    if (name === undefined) continue;
    const fits = typeof name === "string" && /^[^\0]+$/.test(name)
      && new TextEncoder().encode(name).length <= MAX_NAME_BYTES;
    checkType("add a port", "name", name, fits, `a string of 1 to ${MAX_NAME_BYTES} bytes with no NUL`);
    if (names.indexOf(name) < id) {
      throw new TypeError(`Cannot add a port: the name ${JSON.stringify(name)} is used twice`);
    }
  }
}
