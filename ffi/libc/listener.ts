import { EPOLLIN, pollNow } from "../kernel/epoll.ts";
import { eventfd } from "../kernel/eventfd.ts";
import { check, Errno, SystemError } from "./errno.ts";
import { Fd, O_CLOEXEC, O_NONBLOCK } from "./fd.ts";
import { OwnedPath, statPath, unlink } from "./file.ts";
import { errno, libc } from "./libc.ts";
import { setSocketOption, SOCK_STREAM, socket, type SocketAddress, tryConnect, unixAddress } from "./socket.ts";

/** Linux lowers this to `net.core.somaxconn`. */
const BACKLOG = 4096;
const SOCK_DGRAM = 2;
const SO_REUSEADDR = 2;

/**
 * A spare fd that all listeners share. When the process runs out of fds, closing it makes room to accept a waiting
 * client and close it, so that the client does not hang.
 */
let spareFd: Fd | undefined;

function openSpareFd(): void {
  try {
    spareFd ??= eventfd();
  } catch {
    // Another thread has taken the free fd, or the limit has been lowered. The next accept() tries again.
  }
}

/** A listening socket, and the file that it created if there is one. */
export class Listener implements Disposable {
  readonly fd: Fd;
  #file: OwnedPath | undefined;

  /** Takes over a non-blocking socket that already listens. */
  constructor(fd: Fd) {
    this.fd = fd;
    openSpareFd();
  }

  static bind(address: SocketAddress, type = SOCK_STREAM): Listener {
    using stack = new DisposableStack();
    const listener = new Listener(stack.use(socket(address, type)));
    // Without this, a TCP port cannot be used again for a minute after a restart. Other families ignore it.
    setSocketOption(listener.fd.raw, SO_REUSEADDR, 1);
    check(libc().bind(listener.fd.raw, address.bytes, address.bytes.length), `listen on ${address.name}`);
    check(libc().listen(listener.fd.raw, BACKLOG), `listen on ${address.name}`);
    stack.move();
    return listener;
  }

  /** Replaces a socket file that nobody uses. Any other file at `path` is an error. */
  static unix(path: string, type = SOCK_STREAM): Listener {
    const address = unixAddress(path);
    removeStaleSocket(address);
    const listener = Listener.bind(address, type);
    listener.#file = new OwnedPath(path);
    return listener;
  }

  /** Returns `undefined` if no client is waiting. If the process is out of fds, this closes the client and throws. */
  accept(): Fd | undefined {
    const raw = this.#accept();
    const code = errno();
    if (raw >= 0) {
      openSpareFd();
      return new Fd(raw);
    }
    if (code === Errno.EAGAIN || code === Errno.EINTR || code === Errno.ECONNABORTED) return undefined;
    // Linux reports EMFILE even when no client is waiting, because it allocates the fd first.
    if (!pollNow(this.fd.raw, EPOLLIN)) return undefined;
    if (code === Errno.EMFILE || code === Errno.ENFILE) {
      spareFd?.close();
      spareFd = undefined;
      new Fd(this.#accept()).close();
      openSpareFd();
    }
    throw new SystemError("accept a connection", code);
  }

  #accept(): number {
    return libc().accept4(this.fd.raw, null, null, O_NONBLOCK | O_CLOEXEC);
  }

  [Symbol.dispose](): void {
    this.#file?.[Symbol.dispose]();
    this.fd.close();
  }
}

function removeStaleSocket(address: SocketAddress): void {
  const action = `listen on ${address.name}`;
  const file = statPath(address.name);
  if (!file) return;
  if (file.kind !== "socket") throw new Deno.errors.AlreadyExists(`Cannot ${action}: it exists and is not a socket`);
  // A live listener answers a datagram socket with EPROTOTYPE, and so never sees this probe as a client.
  using probe = socket(address, SOCK_DGRAM);
  const code = tryConnect(probe, address);
  if (code === 0 || code === Errno.EPROTOTYPE) {
    throw new Deno.errors.AddrInUse(`Cannot ${action}: another process or device is listening there`);
  }
  if (code !== Errno.ECONNREFUSED) throw new SystemError(action, code);
  unlink(address.name);
}
