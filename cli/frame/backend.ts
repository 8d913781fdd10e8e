/** What every back end does (vhost-user, "Backend program conventions"): its sockets, its log and its end. */
import { reactor } from "../../core/reactor.ts";
import { isInherited } from "../../ffi/libc/fd.ts";
import { ignoreInspectorSignal } from "../../ffi/libc/inspector_signal.ts";
import { getenv } from "../../ffi/libc/libc.ts";
import {
  type Server,
  type SocketOptions,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../../mod.ts";
import { type Args, type Flags, parseChoice, parseInteger, UsageError } from "./args.ts";
import { Log, LOG_LEVELS, type LogLevel, STDERR, STDOUT } from "./log.ts";
import { writePidfile } from "./pidfile.ts";
import type { Program } from "./program.ts";

/** Sparse traffic then wakes one thread instead of two. The row of the benchmark with a light load shows it. */
const LONG_NAP_MS = 8;

const FLAGS: Flags = {
  "socket-path": { value: "PATH", help: "The vhost-user socket to create" },
  "fd": { value: "N", help: "An inherited vhost-user socket, connected or listening" },
  "client": { help: "Connect to a monitor that listens on the socket, and reconnect" },
  "iommu": { help: "Serve guests behind a virtual IOMMU too" },
  "postcopy": { help: "Allow postcopy migration, which needs userfaultfd" },
  "pidfile": { value: "PATH", help: "Write the process id here once the sockets are ready" },
  "log-level": { value: "LEVEL", help: `${LOG_LEVELS.join(", ")} (default: RUST_LOG, or info)` },
  "trace": { help: "Log every vhost-user message, decoded" },
  "print-capabilities": { help: "Print the capabilities as JSON" },
};

export type SocketAddress = { socketPath: string; fd?: undefined } | { fd: number; socketPath?: undefined };

/** What messages call a socket. */
export function addressName({ socketPath, fd }: SocketAddress): string {
  return socketPath ?? `fd ${fd}`;
}

/** One socket that a back end is going to serve. */
export interface Service {
  readonly address: SocketAddress;
  /** What follows `-chardev` on QEMU's command line, given the chardev's id. */
  qemuDevice(chardev: string): string;
  serve(options: SocketOptions): Server;
}

export interface Backend extends Omit<Program, "run"> {
  readonly capabilities: object;
  /** What QEMU does if this back end calls it again after a restart. With `--client` it is logged at the start. */
  readonly reconnectHazard?: string;
  /** Checks the flags, with no effect on anything. */
  plan(args: Args): Plan | Promise<Plan>;
}

/** What a back end is going to do. */
export interface Plan {
  readonly services: readonly Service[];
  /** Opens what the services share, before they are served. If it returns a function, that is called after. */
  start?(running: AsyncDisposableStack, logFor: (source: string) => Log): (() => void) | void;
}

/** The socket that `--socket-path` or `--fd` names, if either does. `pathFlag` is another name for the first. */
export function addressFrom(args: Args, pathFlag: string): SocketAddress | undefined {
  args.exclude("fd", ["socket-path", pathFlag, "client"]);
  args.exclude("socket-path", [pathFlag]);
  const socketPath = args.get("socket-path") ?? args.get(pathFlag);
  if (socketPath !== undefined) return { socketPath };
  return args.has("fd") ? inheritedAddress(args.get("fd")!) : undefined;
}

export function requireAddress(args: Args): SocketAddress {
  const address = addressFrom(args, "socket");
  if (!address) throw new UsageError("One of --socket-path and --fd is required. See --help");
  return address;
}

/** PATH0, PATH1 and so on, as rust-vmm's programs name their sockets even when there is only one. */
export function numberedAddresses(args: Args, count: number): SocketAddress[] {
  const address = requireAddress(args);
  if (address.fd === undefined) {
    return Array.from({ length: count }, (_, i) => ({ socketPath: `${address.socketPath}${i}` }));
  }
  if (count > 1) throw new UsageError(`--fd is one socket, and ${count} are needed. Use --socket-path`);
  return [address];
}

/** The socket that a value of `--fd` names. */
export function inheritedAddress(text: string): SocketAddress {
  const fd = parseInteger("--fd", text, 0, 2 ** 31 - 1);
  if (fd === STDOUT || fd === STDERR) throw new UsageError(`--fd ${fd} is for output, which would go to the front end`);
  // Any other would be one of Deno's own sockets, or soon one of ours.
  if (!isInherited(fd)) throw new UsageError(`--fd ${fd} is not an fd that this process inherited`);
  return { fd };
}

export function backendProgram(backend: Backend): Program {
  return { ...backend, flags: { ...backend.flags, ...FLAGS, ...backend.flags }, run: (args) => run(backend, args) };
}

async function run(backend: Backend, args: Args): Promise<void> {
  const { services, start } = await backend.plan(args);
  const level = logLevel(args);
  reactor().maxBlockingWaitMs = LONG_NAP_MS;
  const stop = Promise.withResolvers<void>();
  for (const signal of ["SIGTERM", "SIGINT"] as const) Deno.addSignalListener(signal, stop.resolve);
  // A file that reaches `ulimit -f` then fails its write, as on a full disk, instead of ending the process.
  Deno.addSignalListener("SIGXFSZ", () => {});
  ignoreInspectorSignal();

  // If a later socket fails, the earlier ones are removed again.
  await using running = new AsyncDisposableStack();
  const finishStart = start?.(running, (source) => new Log(level, source));
  const started = services.map((service) => {
    const log = new Log(level, addressName(service.address));
    const tracing = args.has("trace") || log.enabled("trace");
    const server = running.use(service.serve({
      ...service.address,
      client: args.has("client"),
      enableFeatures: args.has("iommu") ? VIRTIO_F_ACCESS_PLATFORM : 0n,
      enableProtocolFeatures: args.has("postcopy") ? VHOST_USER_PROTOCOL_F_PAGEFAULT : 0n,
      onConnect: () => log.write("info", "A front end has connected"),
      onDisconnect: () => log.write("info", "The front end has left"),
      onError: (error) => log.write("error", log.enabled("debug") && error.stack || error.message),
      onTrace: tracing ? (line) => log.writeAlways("trace", line) : undefined,
    }));
    return { service, log, server };
  });
  if (args.has("pidfile")) running.use(writePidfile(args.get("pidfile")!));
  finishStart?.();
  for (const { service, log } of started) {
    if (args.has("client") && backend.reconnectHazard) log.write("warn", reconnectWarning(backend.reconnectHazard));
    log.write("info", greeting(service, args.has("client")));
  }
  await Promise.race([stop.promise, Promise.all(started.map(({ server }) => server.finished))]);
}

function logLevel(args: Args): LogLevel {
  if (args.has("log-level")) return parseChoice("--log-level", args.get("log-level")!, LOG_LEVELS);
  // Of a filter such as `warn,vhost_device_vsock=debug`, the most talkative level counts.
  const named = getenv("RUST_LOG")?.toLowerCase().split(/[,=]/) ?? [];
  return LOG_LEVELS.findLast((level) => named.includes(level)) ?? "info";
}

/** A process cannot tell that a QEMU has had a back end before until it has connected, and by then the harm is done. */
function reconnectWarning(hazard: string): string {
  return `With --client, do not restart this back end while its VM runs: ${hazard}. See docs/restarts.md`;
}

function greeting({ address: { socketPath }, qemuDevice }: Service, client: boolean): string {
  if (socketPath === undefined) return "Serving";
  return `${client ? "Calling the front end" : "Listening"}. Attach a guest with: ${
    qemuArguments(socketPath, qemuDevice, client)
  }`;
}

/** The arguments that give a guest shared memory and the device, quoted for a shell. */
function qemuArguments(socketPath: string, device: Service["qemuDevice"], listens: boolean): string {
  const chardev = `socket,id=vhost,path=${socketPath.replaceAll(",", ",,")}${listens ? ",server=on" : ""}`;
  const quoted = /^[\w,=./:@+-]*$/.test(chardev) ? chardev : `'${chardev.replaceAll("'", "'\\''")}'`;
  return "-m 1G -object memory-backend-memfd,id=ram,size=1G,share=on -machine memory-backend=ram"
    + ` -chardev ${quoted} ${device("vhost")}`;
}
