import type { BurstHandler, Chain, Queue } from "../../mod.ts";
import { Burst, BURST_SIZE } from "./burst.ts";
import type { PortCounters } from "./counters.ts";
import { type Format, MAX_HEAD, PortFrame } from "./frame.ts";

const BURSTS_PER_CALL = 4;

const head = new DataView(new ArrayBuffer(MAX_HEAD));

export interface TransmitOwner {
  readonly inFormat: Format;
  readonly counters: PortCounters;
  readonly linkUp: boolean;
  deliver(frames: Burst): void;
}

/** One of a guest's transmit queues, as a source of bursts. A buffer goes back when its frame is released. */
export class TransmitQueue implements BurstHandler {
  readonly discardWhileDisabled = true;
  readonly #owner: TransmitOwner;
  readonly #chains: Chain[] = [];
  readonly #burst = new Burst();
  readonly #all: PortFrame[] = [];
  readonly #free: PortFrame[] = [];
  #freeCount = 0;
  #queue: Queue | undefined;

  constructor(owner: TransmitOwner) {
    this.#owner = owner;
  }

  onAvailable(queue: Queue): void {
    this.#queue = queue;
    for (let bursts = 0; bursts < BURSTS_PER_CALL; bursts++) {
      const count = queue.takeBurst(this.#chains, BURST_SIZE);
      if (count > 0) this.#pass(count);
      if (count < BURST_SIZE) return;
      queue.flush();
    }
  }

  #pass(count: number): void {
    const { inFormat, counters, linkUp } = this.#owner;
    const burst = this.#burst;
    let bytes = 0;
    burst.clear();
    for (let i = 0; i < count; i++) {
      const frame = this.#freeCount > 0 ? this.#free[--this.#freeCount] : this.#newFrame();
      const chain = frame.chain = this.#chains[i];
      const total = chain.readable;
      frame.begin();
      chain.readInto(head, 0, Math.min(total, MAX_HEAD));
      const fault = linkUp ? frame.parse(head, total, inFormat) : "down";
      if (fault === undefined) {
        burst.push(frame);
        bytes += total - inFormat.headerSize;
      } else {
        counters.drops[fault]++;
        frame.release();
      }
    }
    counters.framesIn += burst.length;
    counters.bytesIn += bytes;
    if (burst.length > 0) this.#owner.deliver(burst);
    for (let i = 0; i < burst.length; i++) burst.at(i).release();
  }

  #newFrame(): PortFrame {
    const frame = new PortFrame(this.#recycle);
    this.#all.push(frame);
    return frame;
  }

  readonly #recycle = (frame: PortFrame): void => {
    this.#giveBack(frame);
    this.#free[this.#freeCount++] = frame;
  };

  #giveBack(frame: PortFrame): void {
    if (frame.valid) this.#queue!.complete(frame.chain!);
    frame.valid = false;
  }

  /** Returns the buffers of the frames that are still retained, so that the queue can stop. */
  revoke(): void {
    for (const frame of this.#all) this.#giveBack(frame);
  }
}
