/** One end of a vhost-user socket, written from the specification with none of core's code. It sends anything. */
import assert from "node:assert/strict";
import { SystemError } from "../../ffi/libc/errno.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import { connectUnix } from "../../ffi/libc/socket.ts";
import { receiveMessage, sendMessage } from "../../ffi/libc/socket_message.ts";
import type { MemoryRegion } from "../../mod.ts";
import { cat, u32, u64 } from "./bytes.ts";
import type { Ram, RawRing } from "./raw_ring.ts";
import { until } from "./wait.ts";

export const GET_FEATURES = 1;
export const SET_FEATURES = 2;
export const SET_OWNER = 3;
export const RESET_OWNER = 4;
export const SET_MEM_TABLE = 5;
export const SET_LOG_BASE = 6;
export const SET_VRING_NUM = 8;
export const SET_VRING_ADDR = 9;
export const SET_VRING_BASE = 10;
export const GET_VRING_BASE = 11;
export const SET_VRING_KICK = 12;
export const SET_VRING_CALL = 13;
export const SET_VRING_ERR = 14;
export const GET_PROTOCOL_FEATURES = 15;
export const SET_PROTOCOL_FEATURES = 16;
export const SET_VRING_ENABLE = 18;
export const SET_BACKEND_REQ_FD = 21;
export const IOTLB_MSG = 22;
export const GET_CONFIG = 24;
export const SET_CONFIG = 25;
export const GET_INFLIGHT_FD = 31;
export const SET_INFLIGHT_FD = 32;
export const RESET_DEVICE = 34;
export const ADD_MEM_REG = 37;
export const REM_MEM_REG = 38;
export const SET_DEVICE_STATE_FD = 42;

/** Header flags: version 1 alone, with "reply", and with "need reply". */
export const PLAIN = 0x1;
export const REPLY = 0x5;
export const NEED_REPLY = 0x9;
export const NOTHING = new Uint8Array();

export interface RawMessage {
  request: number;
  flags: number;
  payload: Uint8Array;
  /** They are closed with the client. */
  fds: Fd[];
}

export function frame(request: number, payload: Uint8Array = NOTHING, flags = PLAIN): Uint8Array {
  return cat(u32(request, flags, payload.length), payload);
}

export function regionBytes({ guestAddress, size, userAddress, offset }: MemoryRegion): Uint8Array {
  return u64(guestAddress, size, userAddress, offset);
}

export class RawClient implements Disposable {
  readonly socket: Fd;
  readonly #owned = new DisposableStack();

  constructor(socket: string | Fd) {
    this.socket = this.#owned.use(typeof socket === "string" ? connectUnix(socket) : socket);
    this.socket.setNonblocking();
  }

  /** Negotiates REPLY_ACK and no other protocol feature. */
  static withAcks(path: string): RawClient {
    const client = new RawClient(path);
    client.send(SET_PROTOCOL_FEATURES, u64(1 << 3));
    return client;
  }

  write(bytes: Uint8Array, fds: number[] = []): void {
    assert.equal(sendMessage(this.socket, bytes, fds), bytes.length);
  }

  send(request: number, payload: Uint8Array = NOTHING, fds: number[] = [], flags = PLAIN): void {
    this.write(frame(request, payload, flags), fds);
  }

  /** Returns `undefined` if the other end has hung up. */
  async receive(): Promise<RawMessage | undefined> {
    const fds: Fd[] = [];
    const header = await this.#read(12, fds);
    if (!header) return undefined;
    const [request, flags, size] = new Uint32Array(header.buffer);
    return { request, flags, payload: (await this.#read(size, fds))!, fds };
  }

  async #read(size: number, fds: Fd[]): Promise<Uint8Array | undefined> {
    const bytes = new Uint8Array(size);
    try {
      for (let at = 0; at < size;) {
        const received = await until(() => receiveMessage(this.socket, bytes.subarray(at)));
        if (received.length === 0) return undefined;
        fds.push(...received.fds.map((fd) => this.#owned.use(fd)));
        at += received.length;
      }
    } catch (error) {
      if (SystemError.is(error, "ECONNRESET")) return undefined;
      throw error;
    }
    return bytes;
  }

  /** Returns the payload of the reply, whose header must be exactly what QEMU accepts. */
  async ask(request: number, payload?: Uint8Array, fds?: number[], flags = PLAIN): Promise<Uint8Array> {
    this.send(request, payload, fds, flags);
    const reply = await this.receive();
    assert.deepEqual([reply?.request, reply?.flags], [request, REPLY]);
    return reply!.payload;
  }

  /** Asks for an ack, and returns whether it means success. */
  async acked(request: number, payload?: Uint8Array, fds?: number[]): Promise<boolean> {
    const ack = await this.ask(request, payload, fds, NEED_REPLY);
    assert.equal(ack.length, 8);
    return ack.every((byte) => byte === 0);
  }

  /** Shows that the connection lives, that all earlier requests are done, and that no stray reply came. */
  async barrier(): Promise<void> {
    await this.ask(GET_FEATURES);
  }

  shareMemory(regions: MemoryRegion[]): void {
    this.send(SET_MEM_TABLE, cat(u32(regions.length, 0), ...regions.map(regionBytes)), regions.map(({ fd }) => fd));
  }

  /** Sends the size, base and addresses of queue 0. */
  describeRing({ setup }: RawRing, ram: Ram, base = 0, log = { flags: 0, address: 0n }): void {
    const { userAddress } = ram.regions[0];
    const addresses = [setup.descriptors, setup.device, setup.driver].map((address) => userAddress + address);
    this.send(SET_VRING_NUM, u32(0, setup.size));
    this.send(SET_VRING_BASE, u32(0, base));
    this.send(SET_VRING_ADDR, cat(u32(0, log.flags), u64(...addresses, log.address)));
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}
