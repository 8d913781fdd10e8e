/**
 * The host side on Unix sockets, as Firecracker and vhost-device-vsock have it. A guest's connection to port P goes to the
 * socket `<path>_P`. A host program connects to `<path>`, sends `CONNECT <port>\n` and reads `OK <port>\n`.
 */
import { Listener } from "../../ffi/libc/listener.ts";
import { MAX_SOCKET_PATH, MSG_PEEK, receive, unixAddress } from "../../ffi/libc/socket.ts";
import { type Fd, Readiness, SystemError, type Watch, watch } from "../../mod.ts";
import { acceptClients, type HostSide, type HostSideContext, socketDialer } from "./host_sockets.ts";
import { TYPE_STREAM } from "./packet.ts";
import { StreamSocket } from "./socket_endpoint.ts";

const MAX_LINE_BYTES = 64;
const NEWLINE = 0x0a;

const scratch = new Uint8Array(new ArrayBuffer(MAX_LINE_BYTES));

export function hybridHost(guest: HostSideContext, path: string): HostSide {
  if (new TextEncoder().encode(`${path}_1`).length > MAX_SOCKET_PATH) {
    throw new RangeError(
      `Cannot use "${path}" for sockets: with a port added it is over ${MAX_SOCKET_PATH} bytes long`,
    );
  }
  const handshakes = new Set<Handshake>();
  const listener = acceptClients(Listener.unix(path), (fd) => {
    if (!guest.inboundQuota.exhausted) return new Handshake(guest, fd, handshakes).read();
    fd.close();
    guest.report(new Error(`Cannot accept a client on ${path}: there are ${guest.inboundQuota.limit} already`));
  }, guest.report);
  return {
    dial: socketDialer((port) => unixAddress(`${path}_${port}`), guest),
    [Symbol.dispose]() {
      listener[Symbol.dispose]();
      for (const handshake of handshakes) handshake.close();
    },
  };
}

/** A host client whose `CONNECT` line is not complete yet. There is no time limit, since a person may be typing it. */
class Handshake {
  readonly #guest: HostSideContext;
  readonly #fd: Fd;
  readonly #all: Set<Handshake>;
  #watch: Watch | undefined;
  #line = "";

  constructor(guest: HostSideContext, fd: Fd, all: Set<Handshake>) {
    this.#guest = guest;
    this.#fd = fd;
    this.#all = all.add(this);
    guest.inboundQuota.charge(1);
  }

  read(): void {
    try {
      // Data may follow the line at once, and must stay in the socket.
      const room = scratch.subarray(this.#line.length);
      const count = receive(this.#fd, room, MSG_PEEK);
      if (count === 0) return this.close();
      const peeked = room.subarray(0, count ?? 0);
      const piece = peeked.includes(NEWLINE) ? peeked.subarray(0, peeked.indexOf(NEWLINE) + 1) : peeked;
      if (count) receive(this.#fd, piece);
      this.#line += String.fromCharCode(...piece);
      if (this.#line.endsWith("\n") || this.#line.length === MAX_LINE_BYTES) return this.#connect();
      this.#watch ??= watch(this.#fd.raw, () => this.read(), this.#guest.report);
      this.#watch.want(Readiness.READABLE);
    } catch (error) {
      this.close();
      if (!SystemError.is(error, "ECONNRESET")) this.#guest.report(error as Error);
    }
  }

  #connect(): void {
    const port = Number(/^\s*connect\s+(\d+)\s*\n$/i.exec(this.#line)?.[1]);
    if (!(port <= 0xffffffff)) {
      throw new SyntaxError(
        `Cannot connect a host client: it sent ${JSON.stringify(this.#line)}, not "CONNECT <port>\\n"`,
      );
    }
    this.#unregister();
    const endpoint = new StreamSocket(this.#fd, this.#guest);
    endpoint.acceptReply = new TextEncoder().encode(`OK ${port}\n`);
    this.#guest.connect(endpoint, port, TYPE_STREAM);
  }

  #unregister(): void {
    this.#watch?.[Symbol.dispose]();
    if (this.#all.delete(this)) this.#guest.inboundQuota.charge(-1);
  }

  close(): void {
    this.#unregister();
    this.#fd.close();
  }
}
