/** Non-blocking sockets: addresses, connecting, options. */
import { check, checkReady, Errno, SystemError } from "./errno.ts";
import { Fd, O_CLOEXEC, O_NONBLOCK } from "./fd.ts";
import { cString, errno, libc } from "./libc.ts";

export const AF_UNIX = 1;
const AF_VSOCK = 40;
export const SOCK_STREAM = 1;
export const SOCK_SEQPACKET = 5;
export const SHUT_RD = 0;
export const SHUT_WR = 1;
export const SHUT_RDWR = 2;
export const MSG_PEEK = 0x2;
export const MSG_TRUNC = 0x20;
export const MSG_DONTWAIT = 0x40;
export const MSG_EOR = 0x80;
export const MSG_NOSIGNAL = 0x4000;
export const SOL_SOCKET = 1;
export const SO_TYPE = 3;
export const SO_ERROR = 4;
export const SO_SNDBUF = 7;
export const SO_ACCEPTCONN = 30;
export const SO_DOMAIN = 39;
export const VMADDR_CID_ANY = 0xffffffff;

/** The longest path of a Unix socket, in bytes. */
export const MAX_SOCKET_PATH = 107;
const FIONREAD = 0x541b;

export interface SocketAddress {
  readonly family: number;
  /** A `struct sockaddr`. */
  readonly bytes: Uint8Array;
  /** The address as text, for error messages. */
  readonly name: string;
}

export function unixAddress(path: string): SocketAddress {
  const name = cString(path);
  if (name.length === 1 || name.length > MAX_SOCKET_PATH + 1) {
    throw new RangeError(`Cannot use "${path}" as a socket: its path must be 1 to ${MAX_SOCKET_PATH} bytes long`);
  }
  const bytes = new Uint8Array(2 + name.length);
  bytes[0] = AF_UNIX;
  bytes.set(name, 2);
  return { family: AF_UNIX, bytes, name: path };
}

export function vsockAddress(cid: number, port: number): SocketAddress {
  const bytes = new Uint8Array(Uint32Array.of(AF_VSOCK, port, cid, 0).buffer);
  return { family: AF_VSOCK, bytes, name: `vsock port ${port}${cid === VMADDR_CID_ANY ? "" : ` of CID ${cid}`}` };
}

export function socket(address: Omit<SocketAddress, "bytes">, type: number, protocol = 0): Fd {
  const raw = libc().socket(address.family, type | O_NONBLOCK | O_CLOEXEC, protocol);
  return new Fd(check(raw, `open a socket for ${address.name}`));
}

export function socketPair(type = SOCK_STREAM): [Fd, Fd] {
  const ends = new Int32Array(2);
  check(libc().socketpair(AF_UNIX, type | O_NONBLOCK | O_CLOEXEC, 0, ends), "create a socket pair");
  return [new Fd(ends[0]), new Fd(ends[1])];
}

/**
 * Starts to connect and returns 0 or an error number, since a refusal is an everyday result. EINPROGRESS means that the
 * outcome will be in SO_ERROR once the socket is writable. EAGAIN means that a Unix listener's backlog is full.
 */
export function tryConnect(fd: Fd, address: SocketAddress): number {
  return libc().connect(fd.raw, address.bytes, address.bytes.length) === 0 ? 0 : errno();
}

/** Connects to a Unix socket, which either works at once or fails. */
export function connectUnix(path: string, type = SOCK_STREAM): Fd {
  const address = unixAddress(path);
  const fd = socket(address, type);
  const code = tryConnect(fd, address);
  if (code === 0) return fd;
  fd.close();
  throw new SystemError(`connect to ${path}`, code);
}

/** shutdown(). It does not throw if the peer has already disconnected. */
export function shutdown(fd: Fd, how: number): void {
  if (libc().shutdown(fd.raw, how) === 0) return;
  const code = errno();
  if (code !== Errno.ENOTCONN) throw new SystemError("shut down a socket", code);
}

/** getsockopt(), for an integer option of `SOL_SOCKET`. `name` is the number from Linux's headers. */
export function getSocketOption(fd: number, name: number): number {
  const value = new Int32Array(1);
  check(libc().getsockopt(fd, SOL_SOCKET, name, value, Int32Array.of(4)), `use fd ${fd}`);
  return value[0];
}

/** setsockopt(), for an integer option. `name` and `level` are the numbers from Linux's headers. */
export function setSocketOption(fd: number, name: number, value: number, level: number = SOL_SOCKET): void {
  check(libc().setsockopt(fd, level, name, Int32Array.of(value), 4), "set a socket option");
}

/** How many bytes wait to be received. */
export function unreadBytes(fd: Fd): number {
  const value = new Int32Array(1);
  return libc().ioctl(fd.raw, FIONREAD, value) === 0 ? value[0] : 0;
}

/** Returns the count of bytes sent, or `undefined` if there is no room yet. */
export function send(fd: Fd, bytes: Uint8Array, flags = 0): number | undefined {
  return checkReady(libc().send(fd.raw, bytes, bytes.length, flags | MSG_NOSIGNAL), "send");
}

/** Sends on another thread, on a blocking socket that must stay open meanwhile. Resolves with the count, or -1. */
export function sendBlocking(fd: Fd, bytes: Uint8Array, flags: number): Promise<number> {
  // The callback keeps the bytes alive for as long as the other thread uses them.
  return libc().sendOffThread(fd.raw, bytes, bytes.length, flags | MSG_NOSIGNAL).then((count) =>
    Math.min(count, bytes.length)
  );
}

/** Returns the count of bytes received, 0 at the end, or `undefined` if there are none yet. */
export function receive(fd: Fd, into: Uint8Array, flags = 0): number | undefined {
  return checkReady(libc().recv(fd.raw, into, into.length, flags), "receive");
}
