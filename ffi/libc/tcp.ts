/** The addresses and options of TCP sockets. */
import { check } from "./errno.ts";
import type { Fd } from "./fd.ts";
import { cString, libc } from "./libc.ts";
import { setSocketOption, SOCK_STREAM, type SocketAddress } from "./socket.ts";

const SO_KEEPALIVE = 9;
const IPPROTO_TCP = 6;
const TCP_NODELAY = 1;
const TCP_KEEPIDLE = 4;
const TCP_KEEPINTVL = 5;
/** A peer whose network has gone is noticed after ten such intervals. */
const KEEPALIVE_SECONDS = 10;
const NI_NUMERICHOST = 1;
const NI_NUMERICSERV = 2;
/** The size of `struct addrinfo`, and the offsets of its fields. */
const ADDRINFO = { size: 48, ai_family: 4, ai_socktype: 8, ai_addrlen: 16, ai_addr: 24 };
const SOCKADDR_STORAGE_BYTES = 128;

/** The first address of a host, which is a name or a number. Looking up a name can block. */
export function tcpAddress(hostname: string, port: number): SocketAddress {
  const hints = new DataView(new ArrayBuffer(ADDRINFO.size));
  hints.setInt32(ADDRINFO.ai_socktype, SOCK_STREAM, true);
  const list = new BigUint64Array(1);
  const code = libc().getaddrinfo(cString(hostname), cString(`${port}`), new Uint8Array(hints.buffer), list);
  if (code !== 0) {
    const reason = Deno.UnsafePointerView.getCString(libc().gai_strerror(code)!);
    throw new Deno.errors.NotFound(`Cannot find the host ${JSON.stringify(hostname)}: ${reason}`);
  }
  const first = new Deno.UnsafePointerView(Deno.UnsafePointer.create(list[0])!);
  const family = first.getInt32(ADDRINFO.ai_family);
  const bytes = new Uint8Array(first.getUint32(ADDRINFO.ai_addrlen));
  Deno.UnsafePointerView.copyInto(first.getPointer(ADDRINFO.ai_addr)!, bytes);
  libc().freeaddrinfo(first.pointer);
  return { family, bytes, name: nameOf(bytes) };
}

/** Makes a connection send small writes at once, and notice a peer that has vanished. */
export function setUpConnection({ raw }: Fd): void {
  setSocketOption(raw, TCP_NODELAY, 1, IPPROTO_TCP);
  setSocketOption(raw, SO_KEEPALIVE, 1);
  for (const name of [TCP_KEEPIDLE, TCP_KEEPINTVL]) setSocketOption(raw, name, KEEPALIVE_SECONDS, IPPROTO_TCP);
}

/** One end of a TCP socket, as `127.0.0.1:5900` or `[::1]:5900`. */
export function endpointOf(fd: Fd, end: "local" | "peer"): string {
  const bytes = new Uint8Array(SOCKADDR_STORAGE_BYTES);
  const length = Uint32Array.of(bytes.length);
  check(
    libc()[end === "local" ? "getsockname" : "getpeername"](fd.raw, bytes, length),
    `find a socket's ${end} address`,
  );
  return nameOf(bytes.subarray(0, length[0]));
}

function nameOf(address: Uint8Array): string {
  const texts = [new Uint8Array(64), new Uint8Array(8)] as const;
  const flags = NI_NUMERICHOST | NI_NUMERICSERV;
  libc().getnameinfo(address, address.length, texts[0], texts[0].length, texts[1], texts[1].length, flags);
  const [host, port] = texts.map((text) => String.fromCharCode(...text.subarray(0, text.indexOf(0))));
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}
