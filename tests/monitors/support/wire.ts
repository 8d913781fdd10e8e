/** The messages of a front end, one method each. A reply is held to what the strictest of the monitors accepts. */
import assert from "node:assert/strict";
import type { Fd } from "../../../ffi/libc/fd.ts";
import { sendMessage } from "../../../ffi/libc/socket_message.ts";
import type { MemoryRegion } from "../../../mod.ts";
import { cat, u16, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import type { Virtqueue } from "./virtqueue.ts";

const GET_QUEUE_NUM = 17;
const CHECK_DEVICE_STATE = 43;
const VHOST_VRING_F_LOG = 1;
const NO_FD = 0x100n;

export const bits = (...numbers: number[]) => numbers.reduce((all, number) => all | 1n << BigInt(number), 0n);

/** Features. */
export const F = {
  LOG_ALL: bits(26),
  INDIRECT_DESC: bits(28),
  EVENT_IDX: bits(29),
  PROTOCOL_FEATURES: bits(30),
  VERSION_1: bits(32),
  ACCESS_PLATFORM: bits(33),
  RING_PACKED: bits(34),
  IN_ORDER: bits(35),
  ORDER_PLATFORM: bits(36),
  NOTIFICATION_DATA: bits(38),
  SUSPEND: bits(43),
  /** The bits to which each type of device gives its own meaning. */
  DEVICE_SPECIFIC: 0xfffc_0000_00ff_ffffn,
};

/** Protocol features. */
export const P = {
  MQ: bits(0),
  LOG_SHMFD: bits(1),
  REPLY_ACK: bits(3),
  BACKEND_REQ: bits(5),
  CONFIG: bits(9),
  INFLIGHT_SHMFD: bits(12),
  INBAND_NOTIFICATIONS: bits(14),
  CONFIGURE_MEM_SLOTS: bits(15),
  DEVICE_STATE: bits(19),
};

export interface Inflight {
  description: Uint8Array;
  fd: Fd;
}

export class Wire implements Disposable {
  /** Which requests have the need-reply flag: none, all, or those with no reply of their own. */
  needReply: "never" | "always" | "for acks" = "never";
  readonly #client: R.RawClient;
  #region: MemoryRegion;

  constructor(path: string) {
    this.#client = new R.RawClient(path);
  }

  /** A monitor that waits for no ack can fill the socket, and then waits for room. */
  async #send(request: number, payload?: Uint8Array, fds?: number[], flags?: number): Promise<void> {
    const bytes = R.frame(request, payload, flags);
    assert.equal(await until(() => sendMessage(this.#client.socket, bytes, fds)), bytes.length);
  }

  async #tell(request: number, payload?: Uint8Array, fds?: number[]): Promise<void> {
    if (this.needReply === "never") await this.#send(request, payload, fds);
    else assert.ok(await this.#client.acked(request, payload, fds), `The back end refused request ${request}`);
  }

  async #ask(request: number, replySize: number, payload?: Uint8Array, fds?: number[], replyFds = 0) {
    await this.#send(request, payload, fds, this.needReply === "always" ? R.NEED_REPLY : R.PLAIN);
    const reply = await this.#client.receive();
    assert.ok(reply, `The back end hung up at or before request ${request}`);
    assert.deepEqual(
      { request: reply.request, flags: reply.flags, size: reply.payload.length, fds: reply.fds.length },
      { request, flags: R.REPLY, size: replySize, fds: replyFds },
    );
    return { ...reply, view: new DataView(reply.payload.buffer) };
  }

  async #askU64(request: number, payload?: Uint8Array, fds?: number[]): Promise<bigint> {
    return (await this.#ask(request, 8, payload, fds)).view.getBigUint64(0, true);
  }

  setOwner = () => this.#tell(R.SET_OWNER);
  getFeatures = () => this.#askU64(R.GET_FEATURES);
  setFeatures = (features: bigint) => this.#tell(R.SET_FEATURES, u64(features));
  getProtocolFeatures = () => this.#askU64(R.GET_PROTOCOL_FEATURES);
  setProtocolFeatures = (features: bigint) => this.#tell(R.SET_PROTOCOL_FEATURES, u64(features));
  getQueueNum = async () => Number(await this.#askU64(GET_QUEUE_NUM));
  setBackendReqFd = (fd: Fd) => this.#tell(R.SET_BACKEND_REQ_FD, R.NOTHING, [fd.raw]);
  setVringNum = (index: number, size: number) => this.#tell(R.SET_VRING_NUM, u32(index, size));
  setVringBase = (index: number, base: number) => this.#tell(R.SET_VRING_BASE, u32(index, base));
  setVringKick = (index: number, fd: Fd) => this.#tell(R.SET_VRING_KICK, u64(index), [fd.raw]);
  setVringCall = (index: number, fd: Fd) => this.#tell(R.SET_VRING_CALL, u64(index), [fd.raw]);
  setVringEnable = (index: number, enable: 0 | 1) => this.#tell(R.SET_VRING_ENABLE, u32(index, enable));
  setInflightFd = ({ description, fd }: Inflight) => this.#tell(R.SET_INFLIGHT_FD, description, [fd.raw]);

  /** With `slots`, the payload has room for more regions than it holds. */
  setMemTable(region: MemoryRegion, slots = 1): Promise<void> {
    this.#region = region;
    const payload = cat(u32(1, 0), R.regionBytes(region), new Uint8Array(32 * (slots - 1)));
    return this.#tell(R.SET_MEM_TABLE, payload, [region.fd]);
  }

  setVringAddr(
    { index, descriptors, device, driver }: Pick<Virtqueue, "index" | "descriptors" | "device" | "driver">,
    { logged = false, logAddress = 0 } = {},
  ): Promise<void> {
    const { userAddress, guestAddress } = this.#region;
    const addresses = [descriptors, device, driver].map((address) => userAddress + address - guestAddress);
    return this.#tell(R.SET_VRING_ADDR, cat(u32(index, logged ? VHOST_VRING_F_LOG : 0), u64(...addresses, logAddress)));
  }

  async getVringBase(index: number): Promise<number> {
    return (await this.#ask(R.GET_VRING_BASE, 8, u32(index, 0))).view.getUint32(4, true);
  }

  async getConfig(offset: number, size: number, flags: number): Promise<Uint8Array> {
    const request = cat(u32(offset, size, flags), new Uint8Array(size));
    const { payload } = await this.#ask(R.GET_CONFIG, request.length, request);
    assert.deepEqual(payload.subarray(0, 8), u32(offset, size));
    return payload.slice(12);
  }

  setConfig(offset: number, bytes: Uint8Array, flags: number): Promise<void> {
    return this.#tell(R.SET_CONFIG, cat(u32(offset, bytes.length, flags), bytes));
  }

  /** The fd is closed with the connection. */
  async getInflightFd(queueCount: number, queueSize: number): Promise<Inflight> {
    const request = cat(u64(0, 0), u16(queueCount, queueSize, 0, 0));
    const { payload, view, fds } = await this.#ask(R.GET_INFLIGHT_FD, request.length, request, [], 1);
    assert.ok(view.getBigUint64(0, true) > 0n && view.getUint16(16, true) > 0 && view.getUint16(18, true) > 0);
    return { description: payload, fd: fds[0] };
  }

  async setLogBase({ size, fd }: MemoryRegion): Promise<void> {
    const { view } = await this.#ask(R.SET_LOG_BASE, 16, u64(size, 0), [fd]);
    assert.ok(view.getBigUint64(0, true) > 0n);
  }

  /** SET_DEVICE_STATE_FD, the transfer and CHECK_DEVICE_STATE. It closes the two ends of the channel. */
  async saveState([reader, writer]: [Fd, Fd]): Promise<Uint8Array> {
    using _reader = reader, _writer = writer;
    assert.equal(await this.#askU64(R.SET_DEVICE_STATE_FD, u32(0, 0), [writer.raw]), NO_FD);
    writer.close();
    reader.setNonblocking();
    const pieces = [];
    await until(() => {
      const piece = new Uint8Array(65536);
      const length = reader.read(piece);
      if (length) pieces.push(piece.subarray(0, length));
      return length === 0;
    });
    assert.equal(await this.#askU64(CHECK_DEVICE_STATE), 0n);
    return cat(...pieces);
  }

  /** The same in the other direction. */
  async loadState([reader, writer]: [Fd, Fd], state: Uint8Array): Promise<void> {
    using _reader = reader, _writer = writer;
    assert.equal(await this.#askU64(R.SET_DEVICE_STATE_FD, u32(1, 0), [reader.raw]), NO_FD);
    writer.setNonblocking();
    let written = 0;
    await until(() =>
      written === state.length || (written += writer.write(state.subarray(written)) ?? 0) === state.length
    );
    writer.close();
    assert.equal(await this.#askU64(CHECK_DEVICE_STATE), 0n);
  }

  [Symbol.dispose](): void {
    this.#client[Symbol.dispose]();
  }
}
