/** The console in a browser: a page with noVNC, and the two WebSockets that it opens. */
import { checkRange, checkType, errorReporter, type Fd, inContext, listen } from "../../../../mod.ts";
import { checkConsoleOptions, type ConsoleOptions, type ConsoleServer } from "../options.ts";
import { RfbServer } from "../rfb/server.ts";
import { Socket } from "../socket.ts";
import { admit, newSecret, SECRET } from "./access.ts";
import { loadFiles, type WebFile } from "./files.ts";
import { readRequest, Refusal, respond } from "./http.ts";
import { stateServer } from "./state.ts";
import { WebSocketConnection } from "./websocket.ts";

/** Connections that are not WebSockets. Anyone can open them, so a new one ends the oldest and is never kept out. */
export const MAX_REQUESTS = 64;
/** The time that such a connection has for its request and the response. */
export const REQUEST_TIMEOUT_MS = 30_000;
/** A page has two. */
export const MAX_WEBSOCKETS = 64;

/** Options of {@link serveWeb}. */
export interface WebOptions extends ConsoleOptions {
  /** The TCP port. With 0, the system picks one. */
  port: number;
  /**
   * The address or name to listen on. Nothing is encrypted, so prefer an ssh tunnel to another address.
   * @default "127.0.0.1"
   */
  hostname?: string;
  /** The secret in the URL: 16 to 256 letters, digits, `-` and `_`. By default it is new and random. */
  secret?: string;
  /** Further names that a URL may have, such as a proxy's. IP addresses, `localhost` and `hostname` always work. */
  allowedHosts?: readonly string[];
}

/** A running web console. */
export interface WebServer extends ConsoleServer {
  /** The page. It holds the secret, so whoever has it can use the guest. */
  readonly url: string;
}

/**
 * Shows a GPU's screen in a browser. Its first use fetches noVNC from npm into Deno's cache.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { serveGpu } from "@vhostkit/vhostkit/gpu";
 *
 * await using gpu = serveGpu({ socketPath: `/tmp/${crypto.randomUUID()}.sock` });
 * await using web = await serveWeb({ screen: gpu.screen, port: 0 });
 * assert.match(web.url, /^http:\/\/127\.0\.0\.1:\d+\/\w{32}\/$/);
 * ```
 */
export async function serveWeb(options: WebOptions): Promise<WebServer> {
  const { port, hostname = "127.0.0.1", secret = newSecret(), allowedHosts = [] } = options;
  const action = "serve the web console";
  checkConsoleOptions(action, options);
  checkType(action, "hostname", hostname, typeof hostname === "string" && hostname !== "", "an address or a name");
  const areNames = Array.isArray(allowedHosts) && allowedHosts.every((name) => typeof name === "string");
  checkType(action, "allowedHosts", allowedHosts, areNames, "an array of strings");
  checkRange("port", port, 0, 65535);
  if (typeof secret !== "string" || !SECRET.test(secret)) {
    throw new TypeError(`Cannot ${action}: the secret must be 16 to 256 letters, digits, "-" and "_"`);
  }

  const names = ["localhost", hostname, ...allowedHosts].map((name) => name.toLowerCase());
  const site = new Site(options, await loadFiles(), secret, names);
  const listening = listen({ port, hostname }, (fd, peer) => site.accept(fd, peer), options.onError);
  function shutdown(): Promise<void> {
    listening[Symbol.dispose]();
    return site.close();
  }
  // A wildcard is no address to browse to.
  const address = listening.address.replace(/^0\.0\.0\.0:/, "127.0.0.1:").replace("[::]", "[::1]");
  return { url: `http://${address}/${secret}/`, shutdown, [Symbol.asyncDispose]: shutdown };
}

/** Serves the connections, and bounds their number. */
class Site {
  readonly #screen: ConsoleOptions["screen"];
  readonly #files: ReadonlyMap<string, WebFile>;
  readonly #secret: string;
  readonly #names: readonly string[];
  readonly #report: (error: unknown) => void;
  readonly #serveState: (page: WebSocketConnection) => Promise<void>;
  readonly #rfb: RfbServer;
  /** Each connection, and when it has been cleaned up. */
  readonly #connections = new Map<Socket, Promise<void>>();
  /** The oldest is first. */
  readonly #requests = new Set<Socket>();
  readonly #webSockets = new Set<Socket>();

  constructor(options: ConsoleOptions, files: ReadonlyMap<string, WebFile>, secret: string, names: readonly string[]) {
    const { screen, keyboard, tablet, onConnect, onDisconnect, onError } = options;
    this.#screen = screen;
    this.#files = files;
    this.#secret = secret;
    this.#names = names;
    this.#report = errorReporter(onError);
    this.#serveState = stateServer(options);
    this.#rfb = new RfbServer({ screen, keyboard, tablet, onConnect, onDisconnect, onError });
  }

  accept(fd: Fd, peer: string): void {
    if (this.#requests.size === MAX_REQUESTS) {
      const [oldest] = this.#requests;
      this.#requests.delete(oldest);
      oldest.close();
    }
    const socket = new Socket(fd);
    this.#requests.add(socket);
    const timer = setTimeout(() => this.#requests.has(socket) && socket.close(), REQUEST_TIMEOUT_MS);
    const served = this.#serve(socket, peer).catch(async (error) => {
      this.#report(inContext(`Cannot serve the browser at ${peer}`, error));
      if (error instanceof Refusal) await respond(socket, error.status, "text/plain", `Refused: ${error.message}.\n`);
    }).finally(() => {
      clearTimeout(timer);
      for (const set of [this.#connections, this.#requests, this.#webSockets]) set.delete(socket);
      socket.close();
    });
    this.#connections.set(socket, served);
  }

  async close(): Promise<void> {
    for (const socket of this.#connections.keys()) socket.close();
    await Promise.all(this.#connections.values());
  }

  async #serve(socket: Socket, peer: string): Promise<void> {
    const request = await readRequest(socket);
    if (!request) return;
    const path = admit(request, this.#secret, this.#names);
    const file = this.#files.get(path);
    if (file) return await respond(socket, 200, file.type, file.text);

    const scanout = Number(/^\/rfb\/(\d+)$/.exec(path)?.[1]);
    if (path !== "/state" && !(scanout < this.#screen.scanoutCount)) {
      throw new Refusal(404, path === "" ? "the URL must end with a slash" : "there is no such file or monitor");
    }
    if (this.#webSockets.size === MAX_WEBSOCKETS) throw new Refusal(503, `${MAX_WEBSOCKETS} WebSockets are open`);
    this.#requests.delete(socket);
    this.#webSockets.add(socket);
    const webSocket = await WebSocketConnection.accept(socket, request);
    if (path === "/state") return await this.#serveState(webSocket);
    const transport = { name: peer, send: (bytes: Uint8Array) => webSocket.send(bytes), close: () => socket.close() };
    const viewer = this.#rfb.accept(transport, scanout);
    await webSocket.read((bytes) => viewer.receive(bytes)).finally(() => viewer.close());
  }
}
