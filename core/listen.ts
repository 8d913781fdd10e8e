/** A listening socket for the host side of a device. It is served by the reactor, and needs no permission but FFI. */
import { Acceptor } from "../ffi/libc/acceptor.ts";
import type { Fd } from "../ffi/libc/fd.ts";
import { Listener } from "../ffi/libc/listener.ts";
import { endpointOf, setUpConnection, tcpAddress } from "../ffi/libc/tcp.ts";
import { checkRange } from "./arguments.ts";
import { watch } from "./reactor.ts";
import { errorReporter } from "./reporting.ts";

/** Where to listen. Give exactly one of `path` and `port`. */
export interface ListenAddress {
  /** The Unix socket to create. A stale socket there is replaced; a live one or any other file is an error. */
  path?: string;
  /** The TCP port, or 0 for any free one. */
  port?: number;
  /**
   * The name or the address of the TCP host.
   * @default "127.0.0.1"
   */
  hostname?: string;
}

/** A socket that {@link listen} has opened. Disposing of it leaves the clients connected. */
export interface Listening extends Disposable {
  /** The socket's path, or `HOST:PORT`. */
  readonly address: string;
}

/**
 * Accepts clients on a stream socket. Throws if the socket cannot be set up.
 *
 * @param onClient Gets each client's non-blocking fd, and owns it unless it throws. `peer` is a TCP client's
 * `HOST:PORT`, and otherwise the socket's path. A TCP client has `TCP_NODELAY` and keep-alive probes.
 * @param onError Gets what `onClient` throws, and why a client could not be accepted.
 */
export function listen(
  { path, port, hostname = "127.0.0.1" }: ListenAddress,
  onClient: (client: Fd, peer: string) => void,
  onError?: (error: Error) => void,
): Listening {
  if ((path === undefined) === (port === undefined)) throw new TypeError("Cannot listen: give one of path and port");
  const report = errorReporter(onError);
  const listener = path === undefined
    ? Listener.bind(tcpAddress(hostname, checkRange("port", port!, 0, 0xffff)))
    : Listener.unix(path);
  const acceptor = new Acceptor(listener, {
    watch,
    onClient(client) {
      try {
        if (path === undefined) setUpConnection(client);
        onClient(client, path ?? endpointOf(client, "peer"));
      } catch (error) {
        client.close();
        report(error);
      }
    },
    onError: report,
  });
  acceptor.start();
  return { address: path ?? endpointOf(listener.fd, "local"), [Symbol.dispose]: () => acceptor[Symbol.dispose]() };
}
