/**
 * A back end from its start to its end.
 *
 * ```text
 * starting → serving   `start` is over: the pidfile is written, the tasks begin and each socket logs its greeting
 * starting → stopping  `start` has failed, or a signal has come
 * serving  → stopping  a signal, `stop()`, a task that has failed, or the end of the last server
 * ```
 */
import { checkType } from "../../core/arguments.ts";
import { reactor } from "../../core/reactor.ts";
import { DeviceLostError } from "../../core/vduse/vduse_service.ts";
import { ignoreInspectorSignal } from "../../ffi/libc/inspector_signal.ts";
import { getenv } from "../../ffi/libc/libc.ts";
import {
  checkRange,
  type Server,
  type SocketOptions,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../../mod.ts";
import { UsageError } from "./args.ts";
import type { Backend, BackendOptions, BackendSocket } from "./backend.ts";
import { type CommonValues, SOCKET_SWITCHES } from "./common_flags.ts";
import type { Flags } from "./flags.ts";
import { greeting } from "./greeting.ts";
import { type Log, LOG_LEVELS, type LogLevel, printLine, RateLimitedLog, STDOUT } from "./log.ts";
import { writePidfile } from "./pidfile.ts";

type Options = Pick<BackendOptions<Flags>, "name" | "vduse" | "qemuDevice" | "clientWarning" | "maxBlockingWaitMs"> & {
  readonly positionals?: readonly string[];
};

export class RunningBackend implements Backend {
  readonly #options: Options;
  readonly #flags: CommonValues;
  readonly #resources = new AsyncDisposableStack();
  readonly #served: { socket: BackendSocket; log: Log; server: Server }[] = [];
  readonly #tasks: (() => void | Promise<void>)[] = [];
  readonly #logs = new Map<string, RateLimitedLog>();
  readonly #ended = Promise.withResolvers<void>();
  #state: "starting" | "serving" | "stopping" = "starting";
  #handlesSignals = false;
  #hasLostDevice = false;

  constructor(options: Options, flags: CommonValues) {
    this.#options = options;
    this.#flags = flags;
  }

  /** Settles once the program has ended and everything is disposed of. */
  async run(start: (backend: Backend) => void | Promise<void>): Promise<void> {
    await using _resources = this.#resources;
    this.#start(start).catch(this.#ended.reject);
    try {
      await this.#ended.promise;
    } catch (error) {
      if (this.#flags["log-level"] === "debug" && error instanceof Error) this.log().write("debug", `${error.stack}`);
      throw error;
    } finally {
      this.#state = "stopping";
    }
  }

  async #start(start: (backend: Backend) => void | Promise<void>): Promise<void> {
    // After a synchronous start, no server gets to run before the pidfile is written.
    const starting = start(this);
    if (starting) await starting;
    if (this.#state === "stopping") return;
    if (this.#served.length === 0) throw new TypeError("Cannot run a back end: `start` has not called `backend.serve`");
    this.#refuseUnusedSwitches();
    this.#state = "serving";
    const { pidfile, client } = this.#flags;
    if (pidfile !== undefined) this.use(writePidfile(pidfile));
    for (const task of this.#tasks) this.#runTask(task);
    for (const { socket, log } of this.#served) {
      if (client && socket.vduse === undefined && this.#options.clientWarning) {
        log.write("warn", this.#options.clientWarning);
      }
      log.write("info", greeting(socket, client));
    }
    await Promise.all(this.#served.map(({ server }) => server.finished));
    if (this.#hasLostDevice) throw new Error("No device is left to serve");
    this.stop();
  }

  /** A program that names its own VDUSE devices may have sockets beside them, and only its `start` shows whether it does. */
  #refuseUnusedSwitches(): void {
    if (this.#served.some(({ socket }) => socket.vduse === undefined)) return;
    const given = SOCKET_SWITCHES.find((name) => this.#flags[name]);
    if (given) throw new UsageError(`--${given} cannot be used with VDUSE alone: it is for sockets`);
  }

  #runTask(task: () => void | Promise<void>): void {
    Promise.resolve(task()).catch(this.#ended.reject);
  }

  /** Until the program has something to clean up, a signal ends it at once, even inside a call that blocks. */
  #handleSignals(): void {
    if (this.#handlesSignals) return;
    this.#handlesSignals = true;
    for (const signal of ["SIGTERM", "SIGINT"] as const) Deno.addSignalListener(signal, () => this.stop());
    // A file that reaches `ulimit -f` then fails its write, as on a full disk, instead of ending the process.
    Deno.addSignalListener("SIGXFSZ", () => {});
    ignoreInspectorSignal();
  }

  serve<S extends Server>(createServer: (options: SocketOptions, log: Log) => S, given: BackendSocket = {}): S {
    checkType("serve", "createServer", createServer, typeof createServer === "function", "a function");
    checkType(
      "serve",
      "socket",
      given,
      typeof given === "object" && given !== null,
      "an object such as { socketPath }",
    );
    if (this.#state !== "starting") throw new TypeError("Cannot serve: `start` is over");
    const isNamed = (given.socketPath ?? given.fd ?? given.vduse) !== undefined;
    const { socketPath, fd, vduse } = isNamed ? given : this.#socketFromFlags();
    const { trace } = this.#flags;
    const { client = false, iommu, postcopy, xen }: Partial<CommonValues> = vduse === undefined ? this.#flags : {};
    const log = this.log(socketPath ?? vduse ?? `fd ${fd}`);
    const [connected, disconnected] = vduse === undefined
      ? ["A front end has connected", "The front end has left"]
      : ["A driver is using the device", "The driver is no longer served"];
    this.#handleSignals();
    if (this.#options.maxBlockingWaitMs) reactor().maxBlockingWaitMs = this.#options.maxBlockingWaitMs;
    const server = createServer({
      ...socketPath !== undefined && { socketPath },
      ...fd !== undefined && { fd },
      ...vduse !== undefined && { vduse },
      client,
      enableFeatures: iommu ? VIRTIO_F_ACCESS_PLATFORM : 0n,
      enableProtocolFeatures: (postcopy ? VHOST_USER_PROTOCOL_F_PAGEFAULT : 0n)
        | (xen ? VHOST_USER_PROTOCOL_F_XEN_MMAP : 0n),
      onConnect: () => log.write("info", connected),
      onDisconnect: () => log.write("info", disconnected),
      onError: (error) => {
        this.#hasLostDevice ||= error instanceof DeviceLostError;
        log.write("error", log.enabled("debug") && error.stack || error.message);
      },
      onTrace: trace || log.enabled("trace") ? (line) => log.writeAlways("trace", line) : undefined,
    }, log);
    checkType("serve", "createServer(options)", server, server?.finished instanceof Promise, "a server");
    const qemuDevice = given.qemuDevice ?? this.#options.qemuDevice;
    this.#served.push({ socket: { socketPath, vduse, chardevId: given.chardevId, qemuDevice }, log, server });
    return this.use(server);
  }

  #socketFromFlags(): BackendSocket {
    const { "socket-path": socketPath, fd, vduse } = this.#flags;
    if (this.#options.vduse && typeof vduse === "string") return { vduse };
    if (Array.isArray(socketPath) || Array.isArray(fd)) {
      throw new TypeError("Cannot serve: --socket-path or --fd is repeatable, so `socket` must name one socket");
    }
    if (fd !== undefined) return { fd };
    if (socketPath !== undefined) return { socketPath };
    const missing = this.#options.positionals?.includes("socket-path") ? "SOCKET" : "One of --socket-path and --fd";
    throw new UsageError(`${missing} is required${this.#options.vduse ? ", or else --vduse" : ""}. See --help`);
  }

  numberedSockets(count: number): BackendSocket[] {
    checkRange("socket count", count, 1, 2 ** 31 - 1);
    const socket = this.#socketFromFlags();
    const { socketPath, fd } = socket;
    if (socketPath !== undefined) return Array.from({ length: count }, (_, i) => ({ socketPath: `${socketPath}${i}` }));
    if (count === 1) return [socket];
    const given = fd === undefined ? "--vduse is one device" : "--fd is one socket";
    throw new UsageError(`${given}, and ${count} are needed. Use --socket-path`);
  }

  use<R extends Disposable | AsyncDisposable>(resource: R): R {
    const isDisposable = Symbol.dispose in Object(resource) || Symbol.asyncDispose in Object(resource);
    checkType("use a resource", "resource", resource, isDisposable, "disposable");
    this.#handleSignals();
    return this.#resources.use(resource);
  }

  onReady(task: () => void | Promise<void>): void {
    checkType("add a task", "task", task, typeof task === "function", "a function");
    if (this.#state === "starting") this.#tasks.push(task);
    if (this.#state === "serving") this.#runTask(task);
  }

  log(source: string = this.#options.name): RateLimitedLog {
    checkType("open a log", "source", source, typeof source === "string", "a string");
    const create = () => new RateLimitedLog(this.#flags["log-level"] ?? levelFromEnvironment(), source);
    return this.#logs.getOrInsertComputed(source, create);
  }

  print(line: string): void {
    checkType("print", "line", line, typeof line === "string", "a string");
    printLine(line, STDOUT);
  }

  stop(): void {
    this.#state = "stopping";
    this.#ended.resolve();
  }
}

/** Of a filter such as `warn,vhost_device_vsock=debug`, the most verbose level counts. */
function levelFromEnvironment(): LogLevel {
  const named = getenv("RUST_LOG")?.toLowerCase().split(/[,=]/) ?? [];
  return LOG_LEVELS.findLast((level) => named.includes(level)) ?? "info";
}
