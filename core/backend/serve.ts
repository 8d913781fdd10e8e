import type { Fd } from "../../ffi/libc/fd.ts";
import { ignoreInspectorSignal } from "../../ffi/libc/inspector_signal.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { checkType } from "../arguments.ts";
import { Channel } from "../channel.ts";
import type { Connection, Device } from "../device/device.ts";
import { inContext, toError } from "../errors.ts";
import { REQUESTS } from "../protocol/requests.ts";
import { errorReporter, guard } from "../reporting.ts";
import { checkFeatureOptions, type FeatureOptions } from "./offer.ts";
import { Session } from "./session.ts";
import { dial, inherit, listenOn, type SocketSource } from "./socket_source.ts";

/** How often a request that waits for the device checks that its front end is still there. */
const PRESENCE_CHECK_MS = 250;

/** Where and how a device is served. Exactly one of `socketPath` and `fd` is required. */
export interface SocketOptions extends FeatureOptions {
  /** The Unix socket to create. A stale socket there is replaced; a live one or any other file is an error. */
  socketPath?: string;
  /** A Unix socket to take over. If it is connected rather than listening, the server ends when its front end leaves. */
  fd?: number;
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
  /** The socket listens. */
  onListen?(): void;
  /** A front end has connected. */
  onConnect?(): void;
  /** The front end has gone, and all that it shared is released. */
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
  /** Creates the device for a front end that has just connected. */
  device(connection: Connection): Device;
  /** What the devices share, such as a file. It is disposed of before `finished` resolves, or if `serve` throws. */
  resources?: Disposable;
}

/** A served socket. */
export interface Server extends AsyncDisposable {
  /** Resolves once the server has ended and released everything. */
  readonly finished: Promise<void>;
  /** Removes the socket at once and hangs up on the front end. It is safe to repeat, and to call from any callback. */
  shutdown(): Promise<void>;
}

/**
 * Serves a device on a vhost-user socket, to one front end after another. Throws if the socket cannot be set up.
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
  const server = new SocketServer(options);
  setup.move();
  // It is a plain object, so that a device's library can spread it into a server with more members.
  const shutdown = () => server.shutdown();
  return { finished: server.finished, shutdown, [Symbol.asyncDispose]: shutdown };
}

class SocketServer {
  readonly finished: Promise<void>;
  readonly #options: ServeOptions;
  readonly #source: SocketSource;
  readonly #report: (error: Error) => void;
  #stopped = false;
  #hangUp: (() => void) | undefined;
  /** The fds and the timer of the request under way. */
  #request: Disposable | undefined;

  constructor(options: ServeOptions) {
    checkOptions(this.#options = { ...options });
    this.#report = errorReporter(options.onError);
    this.#source = openSocketSource(options, this.#report);
    this.finished = this.#run();
  }

  #tell(name: "onListen" | "onConnect" | "onDisconnect"): void {
    guard(() => this.#options[name]?.(), (error) => this.#report(inContext(`${name} failed`, error)));
  }

  async #run(): Promise<void> {
    const { signal, allowDebugger, resources } = this.#options;
    using _signal = allowDebugger ? undefined : ignoreInspectorSignal();
    using _resources = resources;
    const abort = () => void this.shutdown();
    signal?.addEventListener("abort", abort);
    // No callback runs before `serve` has returned, so each of them can use the server.
    await Promise.resolve();
    if (signal?.aborted) abort();
    if (this.#source.listens && !this.#stopped) this.#tell("onListen");
    while (!this.#stopped) {
      using socket = await this.#source.next();
      if (!socket || this.#stopped) break;
      this.#tell("onConnect");
      if (!this.#stopped) await this.#serve(socket).catch((error) => this.#report(toError(error)));
      socket.close();
      this.#tell("onDisconnect");
    }
    signal?.removeEventListener("abort", abort);
  }

  async #serve(socket: Fd): Promise<void> {
    const { onTrace, device, poll = false } = this.#options;
    const trace = onTrace && ((line: string) => guard(() => onTrace(line), this.#report));
    const over = Promise.withResolvers<void>();
    const hangUp = this.#hangUp = over.resolve;
    using channel = new Channel(socket, REQUESTS, trace);
    await using session = new Session({
      createDevice: device,
      features: this.#options,
      busyPoll: poll,
      report: this.#report,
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
      if (error) this.#report(error);
      if (reply) await channel.reply(message.request, reply.payload, reply.fds);
      if (fatal) return;
    }
  }

  shutdown(): Promise<void> {
    this.#stopped = true;
    this.#source[Symbol.dispose]();
    this.#hangUp?.();
    return this.finished;
  }
}

function checkOptions(options: ServeOptions): void {
  const { device, socketPath = "", fd = 0 } = options;
  checkType("serve", "device", device, typeof device === "function", "a function");
  checkType("serve", "socketPath", socketPath, typeof socketPath === "string", "a string");
  checkType("serve", "fd", fd, Number.isInteger(fd), "a whole number");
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
