/** Making and accepting the host's sockets. */
import { Acceptor } from "../../ffi/libc/acceptor.ts";
import { Errno } from "../../ffi/libc/errno.ts";
import type { Listener } from "../../ffi/libc/listener.ts";
import * as S from "../../ffi/libc/socket.ts";
import { type Fd, getSocketOption, Readiness, SystemError, watch } from "../../mod.ts";
import type { Dialer, Endpoint } from "./endpoint.ts";
import { CONNECT_TIMEOUT_MS, type Quota } from "./limits.ts";
import { UnixMessageSocket, VsockMessageSocket } from "./message_sockets.ts";
import { TYPE_STREAM } from "./packet.ts";
import { type SocketSettings, StreamSocket } from "./socket_endpoint.ts";

const LONGEST_RETRY_MS = 64;
/** The errors of a connect that only mean that nothing of that type listens there. They are not reported. */
const REFUSALS: number[] = [Errno.ENOENT, Errno.ECONNREFUSED, Errno.ECONNRESET, Errno.EPROTOTYPE];

/** What the host's side needs of its guest. */
export interface HostSideContext extends SocketSettings {
  /** Counts the connections that the host has opened. */
  readonly inboundQuota: Quota;
  /** Takes over `endpoint` and asks the guest to accept it. */
  connect(endpoint: Endpoint, guestPort: number, type: number): void;
}

/** The host's sockets for one guest. It accepts the host's clients until it is disposed of. */
export interface HostSide extends Disposable {
  readonly dial: Dialer;
}

/** A dialer for sockets at the address that `locate` gives for a port. */
export function socketDialer(locate: (port: number) => S.SocketAddress, settings: SocketSettings): Dialer {
  // Consecutive connections tend to go to the same port, so its address is kept.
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
    // A Unix listener's backlog is full. The kernel does not signal when it has room again, so retry with back-off.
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
