import type { Fd } from "../../ffi/libc/fd.ts";
import { ignoreInspectorSignal } from "../../ffi/libc/inspector_signal.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { checkType } from "../arguments.ts";
import { Channel } from "../channel.ts";
import type { Connection, Device } from "../device/device.ts";
import { inContext, toError } from "../errors.ts";
import { REQUESTS } from "../protocol/requests.ts";
import { errorReporter, guard } from "../reporting.ts";
import { refuseSocketOptions } from "../vduse/description.ts";
import { VduseService } from "../vduse/vduse_service.ts";
import { checkFeatureOptions, type FeatureOptions, withoutDirtyLog } from "./offer.ts";
import { Session } from "./session.ts";
import { dial, inherit, listenOn, type SocketSource } from "./socket_source.ts";

/** How often a request that waits for the device checks that its front end is still there. */
const PRESENCE_CHECK_MS = 250;

/** Where and how a device is served. Exactly one of `socketPath`, `fd` and `vduse` is required. */
export interface SocketOptions extends FeatureOptions {
  /** The Unix socket to create. A stale socket there is replaced; a live one or any other file is an error. */
  socketPath?: string;
  /** A Unix socket to take over. If it is connected rather than listening, the server ends when its front end leaves. */
  fd?: number;
  /**
   * Serve the kernel that this process runs on, as the VDUSE device of this name, in place of a socket. One that an
   * earlier process has left is taken over. The device is created before `serve` returns, needs a `deviceId`, and
   * serves one driver after another. It cannot be used with `client` or `enableProtocolFeatures`.
   */
  vduse?: string;
  /**
   * Connect to a front end that listens on `socketPath`. The server retries until it is there, and again after it leaves.
   * @default false
   */
  client?: boolean;
  /**
   * Spin on the rings of a running device instead of sleeping, so that the driver never has to kick. This takes a core.
   * @default false
   */
  poll?: boolean;
  /**
   * On SIGUSR1, Deno opens its debugger to every local user. So while a server runs, the process ignores that signal, and
   * the program's own listeners do not get it either. Set this to leave the signal alone. The end of
   * the main thread's last server restores the signal, even if a Worker is still serving.
   * @default false
   */
  allowDebugger?: boolean;
  /** Shuts the server down. */
  signal?: AbortSignal;
  /** The socket listens, or the VDUSE device exists. */
  onListen?(): void;
  /** A front end has connected, or a driver has started the VDUSE device. */
  onConnect?(): void;
  /** The front end or that driver has gone, and all that it shared is released. */
  onDisconnect?(): void;
  /**
   * Something went wrong that the server survives. Without this callback, what the program's own handlers and callbacks
   * throw is printed on standard error, and the faults of guests and front ends are not.
   */
  onError?(error: Error): void;
  /** Gets each message as a line of text, `<-` for one received and `->` for one sent. The wording may change. */
  onTrace?(line: string): void;
}

/** Options of {@link serve}. */
export interface ServeOptions extends SocketOptions {
  /** Creates the device for a front end that has just connected, or once for VDUSE. */
  device(connection: Connection): Device;
  /** What the devices share, such as a file. It is disposed of before `finished` resolves, or if `serve` throws. */
  resources?: Disposable;
  /**
   * Set this to `false` if the device has state that cannot travel with a guest. The socket then offers no dirty log,
   * without which a monitor refuses to migrate the guest.
   * @default true
   */
  migratable?: boolean;
}

/** A served socket. */
export interface Server extends AsyncDisposable {
  /** Resolves once the server has ended and released everything. */
  readonly finished: Promise<void>;
  /** Removes the socket at once and hangs up on the front end. It is safe to repeat, and to call from any callback. */
  shutdown(): Promise<void>;
}

/**
 * Serves a device on a vhost-user socket, to one front end after another, or through VDUSE. Throws if that cannot be set up.
 *
 * @example An entropy device, with the built-in driver in place of a VM
 * ```ts
 * import assert from "node:assert/strict";
 * import { Driver, serve } from "@vhostkit/vhostkit";
 *
 * const socketPath = `/tmp/${crypto.randomUUID()}.sock`;
 * await using server = serve({
 *   socketPath,
 *   device: () => ({
 *     queues: [(request) => request.write(crypto.getRandomValues(new Uint8Array(Math.min(request.writable, 4096))))],
 *   }),
 * });
 * await using driver = await Driver.attach(socketPath);
 * assert.equal((await driver.queues[0].request([], 16)).length, 16);
 * ```
 */
export function serve(options: ServeOptions): Server {
  using setup = new DisposableStack();
  setup.use(options.resources);
  options = { ...options, ...options.migratable === false && withoutDirtyLog(options) };
  checkOptions(options);
  const service = openService(options);
  setup.move();
  const finished = runService(service, options);
  const shutdown = () => {
    service.stop();
    return finished;
  };
  // It is a plain object, so that a device's library can spread it into a server with more members.
  return { finished, shutdown, [Symbol.asyncDispose]: shutdown };
}

/** The part of a server that depends on its transport. */
interface Service {
  /** Serves until `stop`, which may have come already, and then releases everything. It calls `onListen` if that applies. */
  run(): Promise<void>;
  stop(): void;
}

/** What a service is given for the program's callbacks. None of them throws. */
interface Callbacks {
  readonly report: (error: Error) => void;
  readonly trace?: (line: string) => void;
  readonly tell: (name: "onListen" | "onConnect" | "onDisconnect") => void;
}

function openService(options: ServeOptions): Service {
  const { vduse, device, poll = false, onTrace } = options;
  const report = errorReporter(options.onError);
  const callbacks: Callbacks = {
    report,
    trace: onTrace && ((line) => guard(() => onTrace(line), report)),
    tell: (name) => guard(() => options[name]?.(), (error) => report(inContext(`${name} failed`, error))),
  };
  if (vduse === undefined) return new SocketService(options, callbacks);
  return new VduseService({ ...callbacks, name: vduse, createDevice: device, features: options, busyPoll: poll });
}

async function runService(service: Service, { signal, allowDebugger, resources }: ServeOptions): Promise<void> {
  using _signal = allowDebugger ? undefined : ignoreInspectorSignal();
  using _resources = resources;
  const abort = () => service.stop();
  signal?.addEventListener("abort", abort);
  // No callback runs before `serve` has returned, so each of them can use the server.
  await Promise.resolve();
  if (signal?.aborted) abort();
  await service.run();
  signal?.removeEventListener("abort", abort);
}

class SocketService implements Service {
  readonly #options: ServeOptions;
  readonly #callbacks: Callbacks;
  readonly #source: SocketSource;
  #stopped = false;
  #hangUp: (() => void) | undefined;
  /** The fds and the timer of the request under way. */
  #request: Disposable | undefined;

  constructor(options: ServeOptions, callbacks: Callbacks) {
    this.#options = options;
    this.#callbacks = callbacks;
    this.#source = openSocketSource(options, callbacks.report);
  }

  async run(): Promise<void> {
    const { tell, report } = this.#callbacks;
    if (this.#source.listens && !this.#stopped) tell("onListen");
    while (!this.#stopped) {
      using socket = await this.#source.next();
      if (!socket || this.#stopped) break;
      tell("onConnect");
      if (!this.#stopped) await this.#serve(socket).catch((error) => report(toError(error)));
      socket.close();
      tell("onDisconnect");
    }
  }

  async #serve(socket: Fd): Promise<void> {
    const { device, poll = false } = this.#options;
    const { report, trace } = this.#callbacks;
    const over = Promise.withResolvers<void>();
    const hangUp = this.#hangUp = over.resolve;
    using channel = new Channel(socket, REQUESTS, trace);
    await using session = new Session({
      createDevice: device,
      features: this.#options,
      busyPoll: poll,
      report,
      trace,
      hangUp,
    });
    // A hang-up does not wait for a request that is under way, which might be waiting for the device.
    this.#answerRequests(channel, session).then(over.resolve, over.reject);
    try {
      await over.promise;
    } finally {
      this.#request?.[Symbol.dispose]();
    }
  }

  /** Requests are handled one at a time. Without acks, QEMU takes any reply as proof that all earlier requests have had their effect. */
  async #answerRequests(channel: Channel, session: Session): Promise<void> {
    while (true) {
      using message = await channel.receive();
      if (!message || session.closed) return;
      using request = this.#request = new DisposableStack();
      request.use(message);
      request.adopt(setInterval(() => channel.peerHasLeft() && this.#hangUp!(), PRESENCE_CHECK_MS), clearInterval);
      const { reply, error, fatal } = await session.handle(message);
      if (session.closed) return;
      if (error) this.#callbacks.report(error);
      if (reply) await channel.reply(message.request, reply.payload, reply.fds);
      if (fatal) return;
    }
  }

  stop(): void {
    this.#stopped = true;
    this.#source[Symbol.dispose]();
    this.#hangUp?.();
  }
}

function checkOptions(options: ServeOptions): void {
  const { device, socketPath = "", fd = 0 } = options;
  checkType("serve", "device", device, typeof device === "function", "a function");
  checkType("serve", "socketPath", socketPath, typeof socketPath === "string", "a string");
  checkType("serve", "fd", fd, Number.isInteger(fd), "a whole number");
  if (options.vduse !== undefined) refuseSocketOptions(options);
  checkFeatureOptions(options);
}

function openSocketSource({ socketPath, fd, client }: SocketOptions, report: (error: Error) => void): SocketSource {
  if (socketPath !== undefined && fd === undefined) {
    return client ? dial(socketPath, report) : listenOn(Listener.unix(socketPath), report);
  }
  if (socketPath !== undefined || fd === undefined) {
    throw new TypeError("Cannot serve: exactly one of `socketPath` and `fd` is required");
  }
  if (client) throw new TypeError("Cannot serve: `client` needs `socketPath`, not `fd`");
  return inherit(fd, report);
}
