/** Reads frames from a guest's transmit queues. */
import type { BurstHandler, Chain, Queue } from "../../mod.ts";
import { Burst, BURST_SIZE } from "./burst.ts";
import type { PortCounters } from "./counters.ts";
import { type Format, MAX_HEADERS, NET_HEADER, PortFrame } from "./frame.ts";

/** After this many bursts, other queues are served first. */
const BURSTS_PER_CALL = 2;

const headers = new DataView(new ArrayBuffer(MAX_HEADERS));

export interface BurstSink {
  /** The guest has sent `frames` on this pair of queues. This does not throw. */
  deliver(frames: Burst, pair: number): void;
}

/** Hands what the guest sends to a sink, in bursts. Each buffer goes back to the guest at the end of its burst. */
export class Transmitter implements BurstHandler {
  readonly discardWhileDisabled = true;
  readonly format: Format;
  /** While the link is down, frames are dropped. */
  linkUp = true;
  readonly #counters: PortCounters;
  readonly #sink: BurstSink;
  readonly #chains: Chain[] = [];
  /** Every burst reuses the same frame objects, so only the length of this list changes. */
  readonly #burst = new Burst();

  constructor(counters: PortCounters, mtu: number, sink: BurstSink) {
    this.format = { headerSize: NET_HEADER, offloads: 0, mtu };
    this.#counters = counters;
    this.#sink = sink;
    for (let i = 0; i < BURST_SIZE; i++) this.#burst.push(new PortFrame());
  }

  onAvailable(queue: Queue): void {
    for (let bursts = 0; bursts < BURSTS_PER_CALL && (this.#readDirect(queue) || this.#readChains(queue)); bursts++);
  }

  /** The fast path, for frames that are each in one piece of memory. Returns whether there were any. */
  #readDirect(queue: Queue): boolean {
    const buffers = queue.peek(BURST_SIZE, false);
    const { count, offsets, lengths } = buffers;
    if (count === 0) return false;
    const { format } = this;
    const counters = this.#counters;
    const burst = this.#burst;
    let length = 0;
    let bytes = 0;
    buffers.prefetch(format.headerSize);
    for (let i = 0; i < count; i++) {
      const frame = burst.at(length);
      const dropCause = frame.parse(buffers.view(i), offsets[i], lengths[i], format);
      if (dropCause === undefined) {
        frame.setDirect(buffers, i);
        bytes += lengths[i];
        length++;
      } else {
        counters.drops[dropCause]++;
      }
    }
    this.#deliver(queue, length, bytes);
    queue.consume(count);
    return true;
  }

  /** The general path. Returns whether the burst was full, in which case more frames may follow. */
  #readChains(queue: Queue): boolean {
    const { format } = this;
    const counters = this.#counters;
    let count = 0;
    let length = 0;
    let bytes = 0;
    for (let chain; count < BURST_SIZE && (chain = queue.take());) {
      this.#chains[count++] = chain;
      const frame = this.#burst.at(length);
      const total = chain.readable;
      chain.readInto(headers, 0, Math.min(total, MAX_HEADERS));
      const dropCause = frame.parse(headers, 0, total, format);
      if (dropCause === undefined) {
        frame.setChain(chain);
        bytes += total;
        length++;
      } else {
        counters.drops[dropCause]++;
      }
    }
    this.#deliver(queue, length, bytes);
    for (let i = 0; i < count; i++) queue.complete(this.#chains[i]);
    queue.flush();
    return count === BURST_SIZE;
  }

  /** Delivers the first `length` frames of the burst. They have `bytes` bytes, with their virtio headers. */
  #deliver(queue: Queue, length: number, bytes: number): void {
    const { format, linkUp } = this;
    const counters = this.#counters;
    if (length === 0) return;
    if (!linkUp) return void (counters.drops.down += length);
    counters.framesIn += length;
    counters.bytesIn += bytes - length * format.headerSize;
    this.#burst.length = length;
    this.#sink.deliver(this.#burst, queue.index >> 1);
  }
}
