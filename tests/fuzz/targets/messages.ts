/** The message parser and dispatcher: a front end's usual start, with messages left out, added and spoilt. */
import assert from "node:assert/strict";
import { eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import { SystemError } from "../../../ffi/libc/errno.ts";
import { pipe } from "../../../ffi/libc/fd.ts";
import { memfd } from "../../../ffi/libc/mapping.ts";
import { SHUT_WR, shutdown, socketPair } from "../../../ffi/libc/socket.ts";
import { VHOST_F_LOG_ALL, VHOST_USER_F_PROTOCOL_FEATURES, VIRTIO_F_ACCESS_PLATFORM } from "../../../mod.ts";
import { cat, u16, u32, u64 } from "../../support/mod.ts";
import * as C from "../../support/raw_client.ts";
import { DATA, LAYOUTS, Ram, RAM_END, RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor } from "../../support/rig.ts";
import { WHOLE } from "../support/guest.ts";
import type { Random } from "../support/random.ts";
import { Scene, type Serve } from "../support/scene.ts";

const [SEND_RARP, NET_SET_MTU, CREATE_SESSION, CLOSE_SESSION, GPU_SET_SOCKET] = [19, 20, 26, 27, 33];
const [SET_STATUS, CHECK_DEVICE_STATE] = [39, 43];
const CONNECTIONS = 6;

type Message = [request: number, payload?: Uint8Array, fds?: number[]];

/** One front end's files and rings, and the messages that tell of them. */
class Script extends DisposableStack {
  readonly #random: Random;
  readonly #ram = this.use(new Ram());
  readonly #rings: RawRing[];
  readonly #features: bigint;
  readonly #kick = this.use(eventfd()).raw;
  readonly #call = this.use(eventfd()).raw;
  readonly #inflight = this.use(memfd("inflight", 0x2000)).raw;
  readonly #log = this.use(memfd("log", 0x1000)).raw;

  constructor(random: Random, offered: bigint) {
    super();
    const layout = random.pick(LAYOUTS);
    const optional = [VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM].map((bit) => random.oneIn(3) ? bit : 0n);
    this.#random = random;
    this.#features = (featuresFor(layout) | VHOST_USER_F_PROTOCOL_FEATURES | optional[0] | optional[1]) & offered;
    this.#rings = random.list(2, (index) => new RawRing(this.#ram, layout, 8, index));
    this.#ram.add(RAM_END, 0x1000);
  }

  /** The other end is closed, so a transfer of state ends at once. */
  #pipeEnd(which: number): number {
    const ends = pipe();
    ends[1 - which].close();
    return this.use(ends[which]).raw;
  }

  #socket(): number {
    const [ours, theirs] = socketPair().map((fd) => this.use(fd));
    if (this.#random.oneIn(2)) ours.write(this.#random.spoil(C.frame(1, u64(0), C.REPLY)));
    if (this.#random.oneIn(3)) ours.close();
    return theirs.raw;
  }

  anyFd(): number {
    const random = this.#random;
    if (random.oneIn(2)) return random.pick([this.#kick, this.#call, this.#inflight, this.#log]);
    return random.oneIn(2) ? this.#socket() : this.#pipeEnd(random.below(2));
  }

  #memory(): Message[] {
    const { regions } = this.#ram;
    return [
      [C.SET_MEM_TABLE, cat(u32(2, 0), ...regions.map(C.regionBytes)), regions.map(({ fd }) => fd)],
      [C.IOTLB_MSG, cat(u64(0, RAM_END, regions[0].userAddress), u16(0x203, 0, 0, 0))],
    ].slice(0, this.#features & VIRTIO_F_ACCESS_PLATFORM ? 2 : 1);
  }

  #ring(index: number): Message[] {
    const { setup, packed } = this.#rings[index];
    const origin = this.#features & VIRTIO_F_ACCESS_PLATFORM ? 0 : this.#ram.regions[0].userAddress;
    const addresses = [setup.descriptors, setup.device, setup.driver].map((address) => origin + address);
    return [
      [C.SET_VRING_NUM, u32(index, setup.size)],
      [C.SET_VRING_BASE, u32(index, packed ? 0x80008000 : 0)],
      [C.SET_VRING_ADDR, cat(u32(index, 1), u64(...addresses, setup.device))],
      [C.SET_VRING_CALL, u64(index), [this.#call]],
      [C.SET_VRING_ERR, u64(index), [this.#call]],
      this.#random.oneIn(8) ? [C.SET_VRING_KICK, u64(index | 0x100)] : [C.SET_VRING_KICK, u64(index), [this.#kick]],
      [C.SET_VRING_ENABLE, u32(index, 1)],
    ];
  }

  start(): Message[] {
    const shape = cat(u64(0x2000, 0), u16(2, 8, 0, 0));
    return [
      [C.SET_PROTOCOL_FEATURES, u64(this.#random.oneIn(5) ? 0 : 0xffffff)],
      [C.SET_FEATURES, u64(this.#features)],
      [C.SET_BACKEND_REQ_FD, C.NOTHING, [this.#socket()]],
      [C.SET_LOG_BASE, u64(0x1000, 0), [this.#log]],
      this.#random.pick([[C.SET_OWNER], [C.GET_INFLIGHT_FD, shape], [C.SET_INFLIGHT_FD, shape, [this.#inflight]]]),
      ...this.#memory(),
      ...this.#ring(0),
      ...this.#ring(1),
    ];
  }

  /** What might come at any later time. */
  next(): Message[] {
    const random = this.#random;
    const index = random.below(2);
    const region = this.#ram.regions[index];
    const single = cat(u64(0), C.regionBytes(region));
    const length = random.below(40);
    return random.pick([
      () => [random.pick(this.start())],
      () => [random.pick(this.#ring(index))],
      () => [[C.GET_VRING_BASE, u32(index, 0)], ...random.oneIn(2) ? this.#ring(index) : []],
      () => [[C.GET_VRING_BASE, u32(0, 0)], [C.GET_VRING_BASE, u32(1, 0)], ...this.#transfer(index), ...this.start()],
      () => [[C.RESET_DEVICE], ...random.oneIn(2) ? this.start() : []],
      () => this.#memory(),
      () => [[C.REM_MEM_REG, single], ...random.oneIn(4) ? [] : [[C.ADD_MEM_REG, single, [region.fd]]]],
      () => [[C.SET_VRING_ENABLE, u32(index, random.below(2))]],
      () => [[C.SET_FEATURES, u64(this.#features ^ 1n << BigInt(random.pick([26, 29, 30, 32, 34, 35])))]],
      () => [[C.IOTLB_MSG, cat(u64(random.edge(), random.edge(), region.userAddress), u16(0x303, 0, 0, 0))]],
      () => [[random.pick([C.GET_CONFIG, C.SET_CONFIG]), cat(u32(random.below(20), length, 0), random.bytes(length))]],
      () => [[random.pick([SEND_RARP, NET_SET_MTU, CLOSE_SESSION, SET_STATUS]), u64(random.edge())]],
      () => [random.pick([[GPU_SET_SOCKET, C.NOTHING, [this.#socket()]], [CREATE_SESSION, random.bytes(632)]])],
      () => [[random.pick([C.RESET_OWNER, 17, 36, 40, random.below(50)])]],
    ])();
  }

  #transfer(direction: number): Message[] {
    return [[C.SET_DEVICE_STATE_FD, u32(direction, 0), [this.#pipeEnd(1 - direction)]], [CHECK_DEVICE_STATE]];
  }

  /** Gives the back end something to be doing. */
  addRequest(): void {
    const parts = [readable(DATA, 64), writable(RAM_END - 32, 64)];
    this.#random.pick(this.#rings).add(...this.#random.pick([parts, parts.slice(0, 1), parts.slice(1)]));
    signal(this.#kick);
  }
}

/** Sends a message in pieces. Returns `false` if the back end has hung up. */
function write(client: C.RawClient, bytes: Uint8Array, fds: number[], cut: number): boolean {
  try {
    client.write(bytes.subarray(0, cut), fds);
    if (cut < bytes.length) client.write(bytes.subarray(cut));
    return true;
  } catch (error) {
    if (SystemError.is(error, "EPIPE", "ECONNRESET")) return false;
    throw error;
  }
}

/** Returns the count of messages sent. */
async function converse(path: string, random: Random): Promise<number> {
  using client = new C.RawClient(path);
  const [offered] = new BigUint64Array((await client.ask(C.GET_FEATURES)).buffer);
  using script = new Script(random, offered);
  const rarity = random.pick([8, 30, 100]);
  const messages = [...script.start(), ...random.list(20, () => script.next()).flat()];
  let count = 0;
  // A transfer of state on an fd that never ends is given half a minute.
  let transferMayStall = false;
  for (let [request, payload = C.NOTHING, fds = []] of messages) {
    if (random.oneIn(2 * rarity) || (request === CHECK_DEVICE_STATE && transferMayStall)) continue;
    if (random.oneIn(3)) script.addRequest();
    const spoilt = random.oneIn(rarity);
    if (spoilt && random.oneIn(4)) fds = random.list(random.pick([0, 1, 1, 1, 2, 32]), () => script.anyFd());
    else if (spoilt) payload = random.mutate(payload);
    transferMayStall ||= spoilt && request === C.SET_DEVICE_STATE_FD;
    let bytes = C.frame(request, payload, random.oneIn(4) ? C.PLAIN : C.NEED_REPLY);
    const garbled = random.oneIn(8 * rarity) && !transferMayStall;
    if (garbled) bytes = cat(random.mutate(bytes, 12), random.bytes(1));
    count++;
    if (!write(client, bytes, fds, random.oneIn(5) ? 1 + random.below(bytes.length) : bytes.length)) break;
    if (garbled) {
      shutdown(client.socket, SHUT_WR);
      while (await client.receive());
      break;
    }

    // There is at most one reply, and it comes before that to the next request.
    const barrier = request === C.GET_FEATURES ? C.GET_PROTOCOL_FEATURES : C.GET_FEATURES;
    if (!write(client, C.frame(barrier), [], 12)) break;
    let reply = await client.receive();
    if (reply?.request === request) {
      assert.equal(reply.flags, C.REPLY);
      reply = await client.receive();
    }
    if (!reply) break;
    assert.equal(reply.request, barrier);
  }
  return count;
}

/** Returns the count of messages. */
export async function fuzzMessages(serve: Serve, seed: number): Promise<number> {
  await using scene = new Scene(seed);
  const subject = serve(scene);
  let count = 0;
  for (let i = 0; i < CONNECTIONS; i++) count += await converse(subject.ports[0].path, scene.random);
  await subject.probe(await scene.attach(subject, WHOLE));
  await scene.disposeAsync();
  scene.checkReports();
  return count;
}
