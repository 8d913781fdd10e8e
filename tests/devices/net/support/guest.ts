/** A network driver on raw rings. */
import assert from "node:assert/strict";
import { Frontend } from "../../../../mod.ts";
import { turns, until } from "../../../support/mod.ts";
import { Ram, RawRing, readable, writable } from "../../../support/raw_ring.ts";
import { featuresFor } from "../../../support/rig.ts";
import { join, netHeader } from "./frames.ts";

/** virtio 1.4, 5.1.3 Feature bits. */
export const F = Object.fromEntries(
  Object.entries({
    CSUM: 0,
    GUEST_CSUM: 1,
    CTRL_GUEST_OFFLOADS: 2,
    MTU: 3,
    MAC: 5,
    GUEST_TSO4: 7,
    GUEST_TSO6: 8,
    GUEST_ECN: 9,
    HOST_TSO4: 11,
    HOST_TSO6: 12,
    HOST_ECN: 13,
    MRG_RXBUF: 15,
    STATUS: 16,
    CTRL_VQ: 17,
    CTRL_RX: 18,
    CTRL_VLAN: 19,
    CTRL_RX_EXTRA: 20,
    GUEST_ANNOUNCE: 21,
    MQ: 22,
    CTRL_MAC_ADDR: 23,
  }).map(([name, bit]) => [name, 1n << BigInt(bit)]),
);
export const SENDS_OFFLOADS = F.CSUM | F.HOST_TSO4 | F.HOST_TSO6 | F.HOST_ECN;
export const TAKES_OFFLOADS = F.GUEST_CSUM | F.GUEST_TSO4 | F.GUEST_TSO6 | F.GUEST_ECN;
/** The control queue and all that needs it, but for MQ. */
export const CONTROLS = F.CTRL_VQ | F.CTRL_GUEST_OFFLOADS | F.CTRL_RX | F.CTRL_VLAN | F.CTRL_RX_EXTRA | F.GUEST_ANNOUNCE
  | F.CTRL_MAC_ADDR;
/** The class and the number of each control command. */
export const CTRL = {
  PROMISC: [0, 0],
  ALLMULTI: [0, 1],
  ALLUNI: [0, 2],
  NOMULTI: [0, 3],
  NOUNI: [0, 4],
  NOBCAST: [0, 5],
  MAC_TABLE_SET: [1, 0],
  MAC_ADDR_SET: [1, 1],
  VLAN_ADD: [2, 0],
  VLAN_DEL: [2, 1],
  ANNOUNCE_ACK: [3, 0],
  VQ_PAIRS_SET: [4, 0],
  GUEST_OFFLOADS_SET: [5, 0],
};
export const SEND_RARP = 19;
export const NET_SET_MTU = 20;

const HEAP = 2 ** 32;
const HEAP_SIZE = 2 ** 26;
/** Fills receive buffers and follows each, so that a byte too few or too many shows. */
const POISON = 0xee;

export class Guest {
  ram = new Ram();
  started = [];
  /** The index of a queue for each signal on its error fd. */
  faults = [];
  #options;
  #heapUsed = 0;
  /** For each ring, the chains in the order that they were added. */
  #chains;
  #seen;

  /**
   * `legacy` leaves VERSION_1 out. `buffers` receive buffers of `room` bytes are posted on each pair. With `control`, a
   * control queue follows the pairs.
   */
  static async attach(path, options = {}) {
    const guest = new Guest({ layout: "split", features: 0n, size: 128, pairs: 1, ...options });
    const { size, pairs, buffers = size, room } = guest.#options;
    await guest.connect(path);
    for (let pair = 0; pair < pairs; pair++) guest.post(buffers, room, pair);
    return guest;
  }

  constructor(options) {
    const { layout, legacy, features } = this.#options = options;
    this.ram.add(HEAP, HEAP_SIZE);
    this.forgetRings();
    this.features = features | (legacy ? 0n : featuresFor(layout));
    this.headerSize = legacy && !(features & F.MRG_RXBUF) ? 10 : 12;
  }

  /** Makes new rings, as a driver does after a reset. */
  forgetRings() {
    const { layout, size, pairs, control } = this.#options;
    this.rings = Array.from(
      { length: 2 * pairs + (control ? 1 : 0) },
      (_, index) => new RawRing(this.ram, layout, size, index),
    );
    this.#chains = this.rings.map(() => []);
    this.#seen = this.rings.map(() => 0);
  }

  /** Without `bases` the rings are said to be new, whatever they have been through. `state` is loaded first. */
  async connect(path, { bases, state } = {}) {
    this.frontend?.[Symbol.dispose]();
    this.frontend = await Frontend.connect(path, this.#options.frontend);
    if (state) await this.frontend.loadState(state);
    // As a driver that is new does.
    else if (this.#options.control && !this.started.length) await this.frontend.readConfig(0, 12);
    await this.start(bases);
  }

  /** Stops every queue, and returns their positions. */
  stop() {
    return Array.fromAsync(this.rings.keys(), (index) => this.frontend.stopQueue(index));
  }

  async start(bases = []) {
    await this.frontend.setFeatures(this.features);
    await this.frontend.setMemory(this.ram.regions);
    for (const index of this.rings.keys()) await this.startQueue(index, bases[index]);
  }

  async startQueue(index, base) {
    const onError = () => this.faults.push(index);
    this.started[index] = await this.frontend.startQueue(index, { ...this.rings[index].setup, base, onError });
  }

  #place(bytes) {
    const address = HEAP + this.#heapUsed;
    const heap = this.ram.regions[1].bytes;
    heap.set(bytes, this.#heapUsed);
    this.#heapUsed += bytes.length;
    heap[this.#heapUsed++] = POISON;
    return address;
  }

  /** Adds receive buffers and kicks. `room` is a length, or one for each descriptor. */
  post(count, room = 1600, pair = 0) {
    const blanks = [room].flat().map((length) => new Uint8Array(length).fill(POISON));
    while (count-- > 0) {
      const chain = blanks.map((blank) => writable(this.#place(blank), blank.length));
      this.#chains[2 * pair].push({ id: this.rings[2 * pair].add(...chain), chain });
    }
    this.started[2 * pair].kick();
  }

  /** Adds a frame, as bytes or as `{ bytes, header, raw, cuts, indirect, pair }`. Descriptors end at `cuts`. */
  add(frame) {
    const { bytes, header, raw, cuts = [], indirect, pair = 0 } = frame instanceof Uint8Array
      ? { bytes: frame }
      : frame;
    const whole = raw ?? join(netHeader(header).subarray(0, this.headerSize), bytes);
    const parts = [0, ...cuts].map((start, i) => whole.subarray(start, cuts[i]));
    const chain = parts.map((part) => readable(this.#place(part), part.length));
    const ring = this.rings[2 * pair + 1];
    const id = indirect
      ? ring.add(ring.table(this.#place(new Uint8Array(16 * chain.length)), chain))
      : ring.add(...chain);
    this.#chains[2 * pair + 1].push({ id, chain });
  }

  /** Sends a control command with each part in a descriptor of its own, as Linux does. Returns the device's answer. */
  async command(...parts) {
    const index = this.rings.length - 1;
    const ring = this.rings[index];
    const count = ring.used.length;
    const answer = this.#place([POISON]);
    ring.add(...parts.map((part) => readable(this.#place(part), part.length)), writable(answer, 1));
    this.started[index].kick();
    assert.equal((await ring.untilUsed(count + 1))[count].length, 1);
    return this.ram.read(answer, 1)[0];
  }

  /** Sends a control command that must succeed. */
  async set(...parts) {
    assert.equal(await this.command(...parts), 0);
  }

  kick() {
    for (let index = 1; index < this.rings.length; index += 2) this.started[index].kick();
  }

  /** Sends frames as one burst, and waits until their buffers are back, in order and unwritten. */
  async send(...frames) {
    for (const frame of frames) this.add(frame);
    this.kick();
    for (let index = 1; index < this.rings.length; index += 2) {
      const chains = this.#chains[index];
      const used = await this.rings[index].untilUsed(chains.length);
      const from = this.#seen[index];
      assert.deepEqual(used.slice(from), chains.slice(from).map(({ id }) => ({ id, length: 0 })));
      this.#seen[index] = chains.length;
    }
  }

  /** What has come since the last call, each with its virtio header and the used lengths of its buffers. */
  collect(pair = 0) {
    const index = 2 * pair;
    const { used } = this.rings[index];
    const nextBuffer = () => {
      const { id, chain } = this.#chains[index][this.#seen[index]];
      const entry = used[this.#seen[index]++];
      assert.equal(entry?.id, id);
      for (const { address, length } of chain) assert.equal(this.ram.read(address + length, 1)[0], POISON);
      return join(...chain.map(({ address, length }) => this.ram.read(address, length))).subarray(0, entry.length);
    };
    const frames = [];
    while (this.#seen[index] < used.length) {
      const buffers = [nextBuffer()];
      while (this.features & F.MRG_RXBUF && buffers.length < (buffers[0][10] | buffers[0][11] << 8)) {
        buffers.push(nextBuffer());
      }
      const whole = join(...buffers);
      const lengths = buffers.map(({ length }) => length);
      frames.push({ header: whole.slice(0, this.headerSize), bytes: whole.slice(this.headerSize), lengths });
    }
    return frames;
  }

  /** Waits for at least `count` frames. */
  async receive(count = 1, pair = 0) {
    const frames = [];
    await until(() => frames.push(...this.collect(pair)) >= count);
    return frames;
  }

  /** Checks that exactly these frames have come, with no offloads. */
  async expect(...frames) {
    if (frames.length === 0) await turns();
    const received = await this.receive(frames.length);
    assert.deepEqual(received.map(({ bytes }) => bytes.toHex()), frames.map((bytes) => bytes.toHex()));
    for (const { header, lengths } of received) {
      assert.deepEqual(header, netHeader({ buffers: lengths.length }).slice(0, this.headerSize));
    }
  }

  [Symbol.dispose]() {
    this.frontend[Symbol.dispose]();
    this.ram[Symbol.dispose]();
  }
}
