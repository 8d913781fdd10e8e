import { checkRange, checkType, errorReporter, serve, type Server, type SocketOptions } from "../../mod.ts";
import { forwardingHost } from "./forward.ts";
import { findMember, joinGroups, type VsockGroup } from "./group.ts";
import { Guest } from "./guest.ts";
import type { HostSide } from "./host_sockets.ts";
import { hybridHost } from "./hybrid.ts";
import * as L from "./limits.ts";
import { HOST_CID, TYPE_SEQPACKET, TYPE_STREAM } from "./packet.ts";
import { PortListener, type VsockListener } from "./port_listener.ts";
import { StreamEndpoint, type VsockConnection } from "./stream_endpoint.ts";

/** Options of {@link serveVsock}. With neither `udsPath` nor `forwardCid`, only scripts and siblings reach the guest. */
export interface VsockOptions extends SocketOptions {
  /**
   * The guest's address, from 3 up.
   * @default 3
   */
  guestCid?: number;
  /** A Unix socket to create for the host's connections. The guest's go to this path with `_<port>` added. */
  udsPath?: string;
  /** The CID on the host's own AF_VSOCK to which the guest's connections go, in place of `udsPath`. */
  forwardCid?: number;
  /** With `forwardCid`: ports of the host's AF_VSOCK whose connections go to the same port of the guest. */
  forwardListen?: readonly number[];
  /**
   * The groups whose other members this guest can reach.
   * @default []
   */
  groups?: readonly VsockGroup[];
  /**
   * The most that the guest may have sent on a connection and the host not taken. It is also the longest message.
   * @default 262144
   */
  txBufferSize?: number;
  /**
   * The largest ring to accept.
   * @default 32768
   */
  maxQueueSize?: number;
  /**
   * The most connections that the guest may open, and the most that the host may.
   * @default 16384
   */
  maxConnections?: number;
  /**
   * The memory for each of four kinds of waiting data. Two kinds wait for a reader: the guest's data for the host, and
   * siblings' messages for the guest. A port that holds half of the memory gets no new connections, and when all of it is
   * used, the port that holds the most loses connections. The other two are the guest's unfinished messages, and siblings'
   * data that waits for a receive buffer. At their limit, the connection that brings more is reset.
   * @default 512 MiB
   */
  maxBufferedBytes?: number;
}

/** The kind of a connection. */
export interface VsockPortOptions {
  /**
   * A stream of bytes, or of messages.
   * @default "stream"
   */
  type?: "stream" | "seqpacket";
}

/** A served vsock device, and the host's side of it for scripts. */
export interface VsockServer extends Server {
  /** Resolves when the guest's driver runs, which may be now. Rejects if the server ends first. */
  ready(): Promise<void>;
  /** Accepts the guest's connections to a port of the host. For that port, it overrides `udsPath` and `forwardCid`. */
  listen(port: number, options?: VsockPortOptions): VsockListener;
  /** Connects to a port of the guest. Rejects with `ConnectionRefused` if no guest runs or nothing accepts there. */
  connect(port: number, options?: VsockPortOptions): Promise<VsockConnection>;
}

/**
 * Serves a vsock device for one guest. Throws if the options are wrong or a socket cannot be set up.
 *
 * @example Echo what a guest sends to port 7
 * ```ts
 * import { serveVsock } from "@vhostkit/vhostkit/vsock";
 *
 * await using vsock = serveVsock({ socketPath: `/tmp/${crypto.randomUUID()}.sock`, signal: AbortSignal.timeout(10) });
 * for await (const { readable, writable } of vsock.listen(7)) readable.pipeTo(writable).catch(console.error);
 * ```
 */
export function serveVsock(options: VsockOptions): VsockServer {
  const { groups = [], udsPath, forwardCid, forwardListen = [] } = options;
  checkList("groups", groups);
  checkList("forwardListen", forwardListen);
  checkType("serve vsock", "udsPath", udsPath, udsPath === undefined || typeof udsPath === "string", "a string");
  if (udsPath !== undefined && forwardCid !== undefined) throw new TypeError("Cannot use both udsPath and forwardCid");
  if (forwardListen.length > 0 && forwardCid === undefined) {
    throw new TypeError("Cannot use forwardListen without forwardCid");
  }
  if (forwardCid !== undefined) checkRange("forward CID", forwardCid, 0, L.MAX_ADDRESS);
  for (const port of forwardListen) checkRange("port", port, 0, L.MAX_ADDRESS);

  const listeners = new Map<number, PortListener>();
  let nextReady: PromiseWithResolvers<void> | undefined;
  const guest = new Guest({
    cid: checkRange("guest CID", options.guestCid ?? 3, 3, L.MAX_ADDRESS),
    bufferSize: checkRange("buffer size", options.txBufferSize ?? L.DEFAULT_BUFFER_SIZE, 1, L.MAX_BUFFER_SIZE),
    queueSize: checkRange("queue size", options.maxQueueSize ?? L.MAX_QUEUE_SIZE, 1, L.MAX_QUEUE_SIZE),
    maxConnections: checkRange("connection limit", options.maxConnections ?? L.DEFAULT_MAX_CONNECTIONS, 1, 2 ** 24),
    maxBufferedBytes: checkRange("memory limit", options.maxBufferedBytes ?? L.DEFAULT_MAX_BUFFERED_BYTES, 1, 2 ** 48),
    findSibling: (cid) => findMember(groups, cid),
    findDialer({ peerCid, peerPort }) {
      if (peerCid === HOST_CID) return (listeners.get(peerPort) ?? host)?.dial;
      // Forwarding takes the other CIDs too, because a Nitro enclave reaches its parent at CID 3.
      return forwardCid === undefined ? undefined : host?.dial;
    },
    onRunning() {
      nextReady?.resolve();
      nextReady = undefined;
    },
    report: errorReporter(options.onError),
  });

  using setup = new DisposableStack();
  setup.use(joinGroups(guest, groups));
  let host: HostSide | undefined;
  if (udsPath !== undefined) host = setup.use(hybridHost(guest, udsPath));
  if (forwardCid !== undefined) host = setup.use(forwardingHost(guest, forwardCid, forwardListen));
  const resources = setup.move();
  const server = serve({ ...options, resources, device: (connection) => guest.createDevice(connection) });

  const ended = () => new Deno.errors.BadResource("Cannot reach the guest: the server has ended");
  const finished = server.finished.then(async () => {
    for (const listener of listeners.values()) listener.close();
    nextReady?.reject(ended());
    await guest.drain();
    options.signal?.removeEventListener("abort", shutdown);
  });
  const shutdown = () => {
    // The host's new connections are refused at once, even while the front end is still being disconnected.
    resources.dispose();
    server.shutdown().then(() => guest.close());
    return finished;
  };
  options.signal?.addEventListener("abort", shutdown);
  return {
    finished,
    shutdown,
    [Symbol.asyncDispose]: shutdown,
    async ready() {
      if (resources.disposed) throw ended();
      if (!guest.running) await (nextReady ??= Promise.withResolvers()).promise;
    },
    listen(port, kind) {
      if (resources.disposed) throw ended();
      if (listeners.has(checkRange("port", port, 0, L.MAX_ADDRESS))) {
        throw new Deno.errors.AddrInUse(`Cannot listen on port ${port}: it has a listener already`);
      }
      const listener = new PortListener(typeOf(kind), () => listeners.delete(port));
      listeners.set(port, listener);
      return listener;
    },
    connect: (port, kind) =>
      new Promise((resolve, reject) => {
        const type = typeOf(kind);
        const endpoint = new StreamEndpoint(checkRange("port", port, 0, L.MAX_ADDRESS), type === TYPE_SEQPACKET);
        const refusal = guest.inboundQuota.exhausted ? "there are too many connections" : "nothing accepted";
        endpoint.onAccepted = () => {
          endpoint.onClosed = undefined;
          resolve(endpoint.connection);
        };
        endpoint.onClosed = () => {
          const reason = guest.running ? refusal : "the guest is not running";
          reject(new Deno.errors.ConnectionRefused(`Cannot connect to port ${port} of CID ${guest.cid}: ${reason}`));
        };
        guest.connect(endpoint, port, type);
      }),
  };
}

function checkList(name: string, value: unknown): void {
  checkType("serve vsock", name, value, typeof value === "object" && Symbol.iterator in Object(value), "an array");
}

function typeOf({ type = "stream" }: VsockPortOptions = {}): number {
  if (type !== "stream" && type !== "seqpacket") {
    throw new TypeError(`Cannot use type ${type}: it is not "stream" or "seqpacket"`);
  }
  return type === "stream" ? TYPE_STREAM : TYPE_SEQPACKET;
}
