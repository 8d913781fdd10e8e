/** Making and accepting the host's sockets. */
import { Acceptor } from "../../ffi/libc/acceptor.ts";
import { Errno } from "../../ffi/libc/errno.ts";
import type { Listener } from "../../ffi/libc/listener.ts";
import * as S from "../../ffi/libc/socket.ts";
import { type Fd, getSocketOption, Readiness, SystemError, watch } from "../../mod.ts";
import type { Dialer, Endpoint } from "./endpoint.ts";
import { CONNECT_TIMEOUT_MS } from "./limits.ts";
import { UnixMessageSocket, VsockMessageSocket } from "./message_sockets.ts";
import { TYPE_STREAM } from "./packet.ts";
import { type SocketSettings, StreamSocket } from "./socket_endpoint.ts";

const LONGEST_RETRY_MS = 64;
/** The ways in which a connect says that nothing of the kind listens there. */
const REFUSALS: number[] = [Errno.ENOENT, Errno.ECONNREFUSED, Errno.ECONNRESET, Errno.EPROTOTYPE];

/** How a guest reaches the host, and the host the guest. */
export interface HostSide extends Disposable {
  readonly dial: Dialer;
}

/** A dialer for sockets at the address that `locate` gives for a port. */
export function socketDialer(locate: (port: number) => S.SocketAddress, settings: SocketSettings): Dialer {
  // Connections tend to come in runs for one port.
  let last: { port: number; address: S.SocketAddress } | undefined;
  return ({ peerPort, type }, done) => {
    try {
      if (last?.port !== peerPort) last = { port: peerPort, address: locate(peerPort) };
      const { address } = last;
      const fd = S.socket(address, type === TYPE_STREAM ? S.SOCK_STREAM : S.SOCK_SEQPACKET);
      return connect(fd, address, settings, (code) => {
        let endpoint: Endpoint | undefined;
        if (code !== 0) fd.close();
        else if (type === TYPE_STREAM) endpoint = new StreamSocket(fd, settings);
        else endpoint = new (address.family === S.AF_UNIX ? UnixMessageSocket : VsockMessageSocket)(fd, settings);
        if (code !== 0 && !REFUSALS.includes(code)) {
          settings.report(new SystemError(`connect to ${address.name}`, code));
        }
        done(endpoint);
      });
    } catch (error) {
      settings.report(error as Error);
      done(undefined);
    }
  };
}

/** Calls `done` with 0 or an error number, and never blocks. Disposing of the result before then closes `fd`. */
function connect(
  fd: Fd,
  address: S.SocketAddress,
  { report }: SocketSettings,
  done: (code: number) => void,
): Disposable | void {
  const first = S.tryConnect(fd, address);
  if (first !== Errno.EAGAIN && first !== Errno.EINPROGRESS) return done(first);

  using waiting = new DisposableStack();
  let finished = false;
  waiting.defer(() => finished || fd.close());
  const finish = (code: number) => {
    finished = true;
    attempt.dispose();
    done(code);
  };
  waiting.adopt(setTimeout(finish, CONNECT_TIMEOUT_MS, Errno.ETIMEDOUT), clearTimeout);
  if (first === Errno.EINPROGRESS) {
    waiting.use(watch(fd.raw, () => finish(getSocketOption(fd.raw, S.SO_ERROR)), report)).want(Readiness.WRITABLE);
  } else {
    // A Unix listener's backlog is full, and nothing signals when that ends.
    const retry = (delayMs: number) => {
      const code = S.tryConnect(fd, address);
      if (code === Errno.EAGAIN) timer = setTimeout(retry, delayMs, Math.min(2 * delayMs, LONGEST_RETRY_MS));
      else finish(code);
    };
    let timer = setTimeout(retry, 1, 2);
    waiting.defer(() => clearTimeout(timer));
  }
  const attempt = waiting.move();
  return attempt;
}

/** Takes over `listener` and hands each client to `onClient`, until disposed of. */
export function acceptClients(
  listener: Listener,
  onClient: (fd: Fd) => void,
  onError: (error: Error) => void,
): Disposable {
  using stack = new DisposableStack();
  stack.use(new Acceptor(listener, { watch, onClient, onError })).start();
  return stack.move();
}
