/** A small driver on /dev/vhost-vdpa-N, in the place of a monitor. Its calls block until the device's process answers. */
import assert from "node:assert/strict";
import { drain, eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import { check } from "../../../ffi/libc/errno.ts";
import { O_RDWR, open } from "../../../ffi/libc/file.ts";
import { libc } from "../../../ffi/libc/libc.ts";
import { Mapping, memfd } from "../../../ffi/libc/mapping.ts";
import { bytes, le16, le32, le64, struct, u8, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_VERSION_1 } from "../../../mod.ts";
import { until } from "../harness/wait.ts";

const REQUESTS = {
  SET_FEATURES: 0x4008af00,
  SET_OWNER: 0xaf01,
  SET_VRING_NUM: 0x4008af10,
  SET_VRING_ADDR: 0x4028af11,
  GET_VRING_BASE: 0xc008af12,
  SET_VRING_KICK: 0x4008af20,
  SET_VRING_CALL: 0x4008af21,
  SET_STATUS: 0x4001af72,
  SET_VRING_ENABLE: 0x4008af75,
};
const IotlbMessage = struct({
  ...{ version: le32, asid: le32, iova: le64, size: le64, address: le64 },
  ...{ access: u8, type: u8, padding: bytes(38) },
});
const VringAddress = struct({ index: le32, flags: le32, descriptors: le64, used: le64, available: le64, log: le64 });
const Descriptor = struct({ address: le64, length: le32, flags: le16, next: le16 });

/** Each piece of memory has this size. A queue has one for its ring, and one for its buffers. */
const PIECE = 0x100000;
const RING_SIZE = 32;
const [AVAILABLE, USED] = [0x1000, 0x2000];
/** Each descriptor has this much room among the buffers. */
const SLOT = 0x2000;

export class VhostDriver implements Disposable {
  readonly #owned = new DisposableStack();
  readonly #fd;
  readonly #mapped = new Set<number>();

  constructor(name: string) {
    const node = Deno.readDirSync(`/sys/bus/vdpa/devices/${name}`).find(({ name }) => name.startsWith("vhost-vdpa"));
    this.#fd = this.#owned.use(open(`/dev/${node.name}`, O_RDWR));
    this.call("SET_OWNER", null);
  }

  call(name: keyof typeof REQUESTS, argument) {
    check(libc().ioctl(this.#fd.raw, REQUESTS[name], argument), name);
    return argument;
  }

  setStatus(status: number): void {
    this.call("SET_STATUS", Uint8Array.of(status));
  }

  /** Resets the device, and starts it with two queues, of which only the first is enabled. */
  start(): VhostQueue[] {
    for (const status of [0, 1, 3]) this.setStatus(status);
    this.call("SET_FEATURES", BigUint64Array.of(VIRTIO_F_VERSION_1 | VIRTIO_F_ACCESS_PLATFORM));
    this.setStatus(11);
    const queues = [0, 1].map((index) => this.#owned.use(new VhostQueue(this, index)));
    queues[0].enable();
    this.setStatus(15);
    return queues;
  }

  /** Puts new memory at `iova`, in place of whatever was there. */
  map(iova: number, { contents = new Uint8Array(), access = 3 } = {}): Uint8Array {
    using file = memfd("driver", PIECE);
    const { address, buffer } = this.#owned.use(new Mapping(file.raw, 0, PIECE));
    const memory = new Uint8Array(buffer);
    memory.set(contents);
    if (this.#mapped.has(iova)) this.#fd.write(IotlbMessage.encode({ version: 2, iova, size: PIECE, type: 3 }));
    this.#mapped.add(iova);
    this.#fd.write(IotlbMessage.encode({ version: 2, iova, size: PIECE, address, access, type: 2 }));
    return memory;
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}

class VhostQueue implements Disposable {
  buffers: Uint8Array;
  readonly #driver: VhostDriver;
  readonly #index: number;
  readonly #iova: number;
  readonly #ring: Uint8Array;
  readonly #words: Uint16Array;
  readonly #kick = eventfd();
  readonly #call = eventfd();
  #sent = 0;
  #received = 0;

  constructor(driver: VhostDriver, index: number) {
    this.#driver = driver;
    this.#index = index;
    const iova = this.#iova = 2 ** 32 + 2 * index * PIECE;
    this.#ring = driver.map(iova);
    this.#words = new Uint16Array(this.#ring.buffer);
    this.buffers = driver.map(iova + PIECE);
    driver.call("SET_VRING_NUM", Uint32Array.of(index, RING_SIZE));
    const parts = { descriptors: iova, available: iova + AVAILABLE, used: iova + USED };
    driver.call("SET_VRING_ADDR", VringAddress.encode({ index, ...parts }));
    driver.call("SET_VRING_KICK", Uint32Array.of(index, this.#kick.raw));
    driver.call("SET_VRING_CALL", Uint32Array.of(index, this.#call.raw));
  }

  enable(): void {
    this.#driver.call("SET_VRING_ENABLE", Uint32Array.of(this.#index, 1));
  }

  /** Moves the buffers to other pages at the same addresses. */
  moveBuffers(access = 3): void {
    this.buffers = this.#driver.map(this.#iova + PIECE, { contents: this.buffers, access });
  }

  get usedIndex(): number {
    return Atomics.load(this.#words, USED / 2 + 1);
  }

  get base(): number {
    return this.#driver.call("GET_VRING_BASE", Uint32Array.of(this.#index, 0))[1];
  }

  send(request: Uint8Array, replyLength: number): void {
    const head = 2 * this.#sent % RING_SIZE;
    const address = this.#iova + PIECE + head * SLOT;
    this.buffers.set(request, head * SLOT);
    this.#ring.set(Descriptor.encode({ address, length: request.length, flags: 1, next: head + 1 }), 16 * head);
    this.#ring.set(Descriptor.encode({ address: address + SLOT, length: replyLength, flags: 2 }), 16 * (head + 1));
    this.#words[AVAILABLE / 2 + 2 + this.#sent % RING_SIZE] = head;
    Atomics.store(this.#words, AVAILABLE / 2 + 1, ++this.#sent);
    signal(this.#kick.raw);
  }

  /** The answers to all that has been sent. They must come in order, each once, and be followed by an interrupt. */
  async receive(): Promise<Uint8Array[]> {
    await until("the answers", () => this.usedIndex >= this.#sent);
    await until("an interrupt", () => drain(this.#call.raw));
    assert.equal(this.usedIndex, this.#sent);
    const answers = [];
    for (; this.#received < this.#sent; this.#received++) {
      const [head, length] = new Uint32Array(this.#ring.buffer, USED + 4 + 8 * (this.#received % RING_SIZE), 2);
      assert.equal(head, 2 * this.#received % RING_SIZE);
      answers.push(this.buffers.slice((head + 1) * SLOT, (head + 1) * SLOT + length));
    }
    return answers;
  }

  [Symbol.dispose](): void {
    this.#kick.close();
    this.#call.close();
  }
}
