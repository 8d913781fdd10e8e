import type { Fd } from "../../ffi/fd.ts";
import { Listener } from "../../ffi/listener.ts";
import { Channel } from "../channel.ts";
import { guard, inContext, toError } from "../errors.ts";
import { REQUESTS } from "../protocol/requests.ts";
import type { Connection, Device } from "./device.ts";
import { dispatch } from "./dispatch.ts";
import { checkFeatureOptions, type FeatureOptions } from "./offer.ts";
import { Session } from "./session.ts";
import { dial, inherit, listenOn, type Transport } from "./transport.ts";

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
  /** Shuts the server down. */
  signal?: AbortSignal;
  /** The socket listens. */
  onListen?(): void;
  /** A front end has connected. */
  onConnect?(): void;
  /** The front end has gone, and all that it shared is released. */
  onDisconnect?(): void;
  /** Something went wrong that the server survives. Without this callback nothing is printed. */
  onError?(error: Error): void;
  /** Gets each message as a line of text, `<-` for one received and `->` for one sent. The wording may change. */
  onTrace?(line: string): void;
}

/** Options of {@link serve}. */
export interface ServeOptions extends SocketOptions {
  /** Creates the device for a front end that has just connected. */
  device(connection: Connection): Device;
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
  return new SocketServer(options);
}

class SocketServer implements Server {
  readonly finished: Promise<void>;
  readonly #options: ServeOptions;
  readonly #transport: Transport;
  #stopped = false;
  #hangUp: (() => void) | undefined;
  /** What the request under way holds. */
  #request: Disposable | undefined;

  constructor(options: ServeOptions) {
    if (typeof options.device !== "function") throw new TypeError("Cannot serve: `device` must be a function");
    checkFeatureOptions(this.#options = { ...options });
    this.#transport = openTransport(options, this.#report);
    this.finished = this.#run();
  }

  readonly #report = (error: Error): void => {
    // An error handler that throws is the program's own bug, and there is nobody left to tell.
    guard(() => this.#options.onError?.(error), reportError);
  };

  #tell(name: "onListen" | "onConnect" | "onDisconnect"): void {
    guard(() => this.#options[name]?.(), (error) => this.#report(inContext(`${name} failed`, error)));
  }

  async #run(): Promise<void> {
    const { signal } = this.#options;
    const abort = () => void this.shutdown();
    signal?.addEventListener("abort", abort);
    // No callback runs before `serve` has returned, so each of them can use the server.
    await Promise.resolve();
    if (signal?.aborted) abort();
    if (this.#transport.listens && !this.#stopped) this.#tell("onListen");
    while (!this.#stopped) {
      using socket = await this.#transport.next();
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
      poll,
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

  /** Strictly one at a time: without acks, QEMU takes any reply as proof that all earlier requests have had their effect. */
  async #answerRequests(channel: Channel, session: Session): Promise<void> {
    while (true) {
      using message = await channel.receive();
      if (!message || session.closed) return;
      using request = this.#request = new DisposableStack();
      request.use(message);
      request.adopt(setInterval(() => channel.peerHasLeft() && this.#hangUp!(), PRESENCE_CHECK_MS), clearInterval);
      const { reply, error, fatal } = await dispatch(session, message);
      if (session.closed) return;
      if (error) this.#report(error);
      if (reply) await channel.reply(message.request, reply.payload, reply.fds);
      if (fatal) return;
    }
  }

  shutdown(): Promise<void> {
    this.#stopped = true;
    this.#transport[Symbol.dispose]();
    this.#hangUp?.();
    return this.finished;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}

function openTransport({ socketPath, fd, client }: SocketOptions, report: (error: Error) => void): Transport {
  if (socketPath !== undefined && fd === undefined) {
    return client ? dial(socketPath, report) : listenOn(Listener.unix(socketPath), report);
  }
  if (socketPath !== undefined || fd === undefined) {
    throw new TypeError("Cannot serve: exactly one of `socketPath` and `fd` is required");
  }
  if (client) throw new TypeError("Cannot serve: `client` needs `socketPath`, not `fd`");
  return inherit(fd, report);
}
