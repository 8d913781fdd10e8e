/** A stand-in for a guest's vsock stack, which the demo, the tests and the benchmarks attach to a back end. */
import type { FlowAddress } from "../flow.ts";
import * as P from "../packet.ts";
import { GuestSocket } from "./guest_socket.ts";
import { VsockWire, type WireOptions } from "./wire.ts";

export type { GuestSocket };

/** Linux's default. */
const DEFAULT_CREDIT = 256 * 1024;
const FIRST_EPHEMERAL_PORT = 50_000;

export interface VsockGuestOptions extends WireOptions {
  /** The receive buffer of each connection. */
  credit?: number;
}

export class VsockGuest implements AsyncDisposable {
  readonly wire: VsockWire;
  readonly #credit: number;
  /** The open connections, by the peer's CID and then by {@link portsKey}. */
  readonly #sockets = new Map<number, Map<number, GuestSocket>>();
  readonly #listeners = new Map<number, { type: number; onConnection(socket: GuestSocket): void }>();
  #nextPort = FIRST_EPHEMERAL_PORT;

  private constructor(wire: VsockWire, credit: number) {
    this.wire = wire;
    this.#credit = credit;
    wire.onPacket = (header, payload) => this.#receive(header, payload);
    wire.driver.frontend.closed.then(() => this.#forgetSockets());
  }

  static async attach(socket: string | number, options: VsockGuestOptions = {}): Promise<VsockGuest> {
    return new VsockGuest(await VsockWire.attach(socket, options), options.credit ?? DEFAULT_CREDIT);
  }

  listen(port: number, onConnection: (socket: GuestSocket) => void, type = P.TYPE_STREAM): void {
    this.#listeners.set(port, { type, onConnection });
  }

  async connect(port: number, { cid = P.HOST_CID, type = P.TYPE_STREAM } = {}): Promise<GuestSocket> {
    const socket = this.#create({ guestPort: this.#nextPort++, peerCid: cid, peerPort: port, type });
    socket.sendPacket(P.OP_REQUEST);
    if (await socket.opened) return socket;
    throw new Deno.errors.ConnectionRefused(`Cannot connect to port ${port} of CID ${cid}: it was refused`);
  }

  #create(address: FlowAddress): GuestSocket {
    const sockets = this.#sockets.getOrInsertComputed(address.peerCid, () => new Map());
    const key = portsKey(address.guestPort, address.peerPort);
    const socket: GuestSocket = new GuestSocket(this.wire, address, this.#credit, () => {
      if (sockets.get(key) === socket) sockets.delete(key);
    });
    sockets.set(key, socket);
    return socket;
  }

  #receive(header: P.Header, payload: Uint8Array): void {
    const { srcCid, srcPort, dstPort, type, op } = header;
    const known = this.#sockets.get(srcCid)?.get(portsKey(dstPort, srcPort));
    if (known) return known.receivePacket(header, payload);
    if (op === P.OP_RST) return;
    const socket = this.#create({ guestPort: dstPort, peerCid: srcCid, peerPort: srcPort, type });
    const listener = this.#listeners.get(dstPort);
    if (op !== P.OP_REQUEST || listener?.type !== type) return socket.reset();
    socket.receivePacket(header, payload);
    listener.onConnection(socket);
  }

  /** Resets the device and drops all connections. Listeners stay. */
  async reboot(): Promise<void> {
    await this.wire.reboot();
    this.#forgetSockets();
  }

  #forgetSockets(): void {
    for (const sockets of this.#sockets.values()) for (const socket of sockets.values()) socket.forget();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.wire[Symbol.asyncDispose]();
  }
}

/** The key is exact for guest ports below 2^21, which is enough for the guest's first two million connections. */
function portsKey(guestPort: number, peerPort: number): number {
  return guestPort * 2 ** 32 + peerPort;
}
