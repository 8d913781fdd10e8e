/** The ways to get a connected socket: listening, inheriting and dialling. A socket serves one front end at a time. */
import { Acceptor } from "../../ffi/libc/acceptor.ts";
import { SystemError } from "../../ffi/libc/errno.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import {
  AF_UNIX,
  connectUnix,
  getSocketOption,
  SO_ACCEPTCONN,
  SO_DOMAIN,
  SO_TYPE,
  SOCK_STREAM,
  unixAddress,
} from "../../ffi/libc/socket.ts";
import { toError } from "../errors.ts";
import { watch } from "../reactor.ts";

const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 1000;

export interface SocketSource extends Disposable {
  /** Whether it waits for front ends, as opposed to calling them or having one already. */
  readonly listens: boolean;
  /** The next front end, or `undefined` if there will be none. */
  next(): Promise<Fd | undefined>;
}

export function listenOn(listener: Listener, report: (error: Error) => void): SocketSource {
  let deliver: ((socket: Fd | undefined) => void) | undefined;
  const acceptor = new Acceptor(listener, {
    watch,
    onClient(socket) {
      acceptor.stop();
      deliver!(socket);
    },
    onError: report,
  });
  return {
    listens: true,
    next() {
      acceptor.start();
      return new Promise((resolve) => deliver = resolve);
    },
    [Symbol.dispose]() {
      acceptor[Symbol.dispose]();
      deliver?.(undefined);
    },
  };
}

/** libvirt passes a connected socket and systemd a listening one, so the socket is asked which it is. */
export function inherit(raw: number, report: (error: Error) => void): SocketSource {
  if (getSocketOption(raw, SO_DOMAIN) !== AF_UNIX || getSocketOption(raw, SO_TYPE) !== SOCK_STREAM) {
    throw new TypeError(`Cannot use fd ${raw}: it is not a Unix stream socket`);
  }
  let socket: Fd | undefined = new Fd(raw);
  socket.setNonblocking();
  if (getSocketOption(raw, SO_ACCEPTCONN)) return listenOn(new Listener(socket), report);
  return {
    listens: false,
    next() {
      const only = socket;
      socket = undefined;
      return Promise.resolve(only);
    },
    [Symbol.dispose]: () => socket?.close(),
  };
}

/** Keeps calling a front end that listens. Its absence is normal; any other failure is reported once in a row. */
export function dial(path: string, report: (error: Error) => void): SocketSource {
  unixAddress(path);
  let disposed = false;
  let interrupt = () => {};
  let connectedAt = -Infinity;
  let delayMs = 0;
  return {
    listens: false,
    async next() {
      // A front end that hangs up at once is not called again at once.
      if (performance.now() - connectedAt > LONGEST_RETRY_MS) delayMs = 0;
      for (let lastFailure = ""; !disposed;) {
        await new Promise<void>((resolve) => {
          const timer = setTimeout(resolve, delayMs);
          interrupt = () => resolve(clearTimeout(timer));
        });
        if (disposed) break;
        delayMs = Math.min(Math.max(2 * delayMs, FIRST_RETRY_MS), LONGEST_RETRY_MS);
        try {
          const socket = connectUnix(path);
          connectedAt = performance.now();
          return socket;
        } catch (thrown) {
          const error = toError(thrown);
          const normal = SystemError.is(thrown, "ENOENT", "ECONNREFUSED", "EAGAIN");
          if (!normal && error.message !== lastFailure) report(error);
          lastFailure = error.message;
        }
      }
    },
    [Symbol.dispose]() {
      disposed = true;
      interrupt();
    },
  };
}
