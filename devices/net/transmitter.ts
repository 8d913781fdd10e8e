import type { BurstHandler, Chain, Queue } from "../../mod.ts";
import { Burst, BURST_SIZE } from "./burst.ts";
import type { PortCounters } from "./counters.ts";
import { type Format, MAX_HEAD, PortFrame } from "./frame.ts";

const BURSTS_PER_CALL = 2;

const head = new DataView(new ArrayBuffer(MAX_HEAD));

export interface TransmitOwner {
  readonly inFormat: Format;
  readonly counters: PortCounters;
  readonly linkUp: boolean;
  /** The guest has sent `frames` on this pair of queues. Does not throw. */
  deliver(frames: Burst, pair: number): void;
}

/** A guest's transmit queues, as a source of bursts. No buffer is held past its burst. */
export class Transmitter implements BurstHandler {
  readonly discardWhileDisabled = true;
  readonly #owner: TransmitOwner;
  readonly #chains: Chain[] = [];
  /** It always holds the same frames, and only its length changes. */
  readonly #burst = new Burst();

  constructor(owner: TransmitOwner) {
    this.#owner = owner;
    for (let i = 0; i < BURST_SIZE; i++) this.#burst.push(new PortFrame());
  }

  onAvailable(queue: Queue): void {
    for (let bursts = 0; bursts < BURSTS_PER_CALL && (this.#passDirect(queue) || this.#passChains(queue)); bursts++);
  }

  /** Frames that are in one piece. Returns whether there were any. */
  #passDirect(queue: Queue): boolean {
    const buffers = queue.peek(BURST_SIZE, false);
    const { count, offsets, lengths } = buffers;
    if (count === 0) return false;
    const { inFormat, counters } = this.#owner;
    const burst = this.#burst;
    let length = 0;
    let bytes = 0;
    buffers.prefetch(inFormat.headerSize);
    for (let i = 0; i < count; i++) {
      const frame = burst.at(length);
      const fault = frame.parse(buffers.view(i), offsets[i], lengths[i], inFormat);
      if (fault === undefined) {
        frame.setDirect(buffers, i);
        bytes += lengths[i];
        length++;
      } else {
        counters.drops[fault]++;
      }
    }
    this.#deliver(queue, length, bytes);
    queue.consume(count);
    return true;
  }

  #passChains(queue: Queue): boolean {
    const { inFormat, counters } = this.#owner;
    let count = 0;
    let length = 0;
    let bytes = 0;
    for (let chain; count < BURST_SIZE && (chain = queue.take());) {
      this.#chains[count++] = chain;
      const frame = this.#burst.at(length);
      const total = chain.readable;
      chain.readInto(head, 0, Math.min(total, MAX_HEAD));
      const fault = frame.parse(head, 0, total, inFormat);
      if (fault === undefined) {
        frame.setChain(chain);
        bytes += total;
        length++;
      } else {
        counters.drops[fault]++;
      }
    }
    this.#deliver(queue, length, bytes);
    for (let i = 0; i < count; i++) queue.complete(this.#chains[i]);
    queue.flush();
    return count === BURST_SIZE;
  }

  /** `bytes` includes the virtio headers. */
  #deliver(queue: Queue, length: number, bytes: number): void {
    const { inFormat, counters, linkUp } = this.#owner;
    if (length === 0) return;
    if (!linkUp) return void (counters.drops.down += length);
    counters.framesIn += length;
    counters.bytesIn += bytes - length * inFormat.headerSize;
    this.#burst.length = length;
    this.#owner.deliver(this.#burst, queue.index >> 1);
  }
}
