import type { Chain, Queue } from "../../mod.ts";
import type { Frames } from "./burst.ts";
import type { Drops, PortCounters } from "./counters.ts";
import { flowHash } from "./flow_hash.ts";
import { type Format, MAX_HEAD, NET_HEADER, NUM_BUFFERS, type PortFrame } from "./frame.ts";
import { Finisher } from "./software_offload.ts";

const head = new DataView(new ArrayBuffer(MAX_HEAD));
const finisher = new Finisher();

/** Why a frame did not go out. After "full" it may be offered again. */
type Outcome = keyof Drops | undefined;

/** Writes frames into a guest's receive queues. It holds no buffer between calls. */
export class ReceiveQueues {
  readonly format: Format;
  mergeable = false;
  /** Those that are enabled. */
  queues: Queue[] = [];
  readonly #counters: PortCounters;
  /** The buffers that the frame in hand has taken. */
  readonly #taken: Chain[] = [];
  #takenCount = 0;
  /** A frame that was being cut when the guest's buffers ran out, and its next segment. */
  #cutFrame: PortFrame | undefined;
  #cutGeneration = 0;
  #cutIndex = 0;

  constructor(counters: PortCounters, mtu: number) {
    this.#counters = counters;
    this.format = { headerSize: NET_HEADER, offloads: 0, mtu };
  }

  /** Returns the index of the first frame for which there was no room, or the length of `frames`. */
  give(frames: Frames, stripTag: boolean): number {
    // A malformed buffer disables its queue in the middle of this, which replaces the array.
    const { queues } = this;
    let index = 0;
    for (; index < frames.length; index++) {
      const outcome = this.#giveOne(queues, frames.at(index) as PortFrame, stripTag);
      if (outcome === "full") break;
      if (outcome !== undefined) this.#counters.drops[outcome]++;
    }
    for (let i = 0; i < queues.length; i++) queues[i].flush();
    return index;
  }

  #giveOne(queues: readonly Queue[], frame: PortFrame, stripTag: boolean): Outcome {
    if (!frame.valid || queues.length === 0) return "down";
    let queue = queues[0];
    try {
      if (queues.length > 1) queue = queues[flowHash(frame) % queues.length];
      if (frame.offloads & ~this.format.offloads) return this.#finish(queue, frame, stripTag);
      return this.#write(queue, frame, stripTag);
    } catch {
      // The sender's memory was removed while the frame waited. That must not cost this guest its buffers.
      return this.#putBack(queue, "down");
    }
  }

  #finish(queue: Queue, frame: PortFrame, stripTag: boolean): Outcome {
    if (!finisher.load(frame)) return "offload";
    const resumes = frame === this.#cutFrame && frame.generation === this.#cutGeneration;
    this.#cutFrame = undefined;
    for (let index = resumes ? this.#cutIndex : 0; index < finisher.count; index++) {
      const outcome = this.#write(queue, finisher.frameAt(index), stripTag);
      if (outcome === undefined) continue;
      if (outcome === "full") this.#cutFrame = frame;
      this.#cutGeneration = frame.generation;
      this.#cutIndex = index;
      return outcome;
    }
  }

  #write(queue: Queue, frame: PortFrame, stripTag: boolean): Outcome {
    const { headerSize, mtu } = this.format;
    if (frame.packetSize > mtu) return "oversized";
    const first = queue.take();
    if (first === undefined) return "full";
    this.#taken[0] = first;
    this.#takenCount = 1;
    const headLength = frame.writeHead(head, headerSize, stripTag);
    const total = headLength + frame.bodyLength;
    if (total <= first.writable) {
      first.write(head, 0, headLength);
      frame.copyBody(first, 0, frame.bodyLength);
      queue.complete(first);
    } else {
      const outcome = this.#merge(queue, frame, headLength);
      if (outcome !== undefined) return this.#putBack(queue, outcome);
    }
    this.#takenCount = 0;
    this.#counters.framesOut++;
    this.#counters.bytesOut += total - headerSize;
  }

  /** Every buffer but the last is filled, and the driver sees them all at once or none. */
  #merge(queue: Queue, frame: PortFrame, headLength: number): Outcome {
    if (!this.mergeable) return "oversized";
    const taken = this.#taken;
    for (let room = taken[0].writable; room < headLength + frame.bodyLength;) {
      const next = queue.take();
      if (next === undefined) return this.#takenCount === queue.size ? "oversized" : "full";
      taken[this.#takenCount++] = next;
      room += next.writable;
    }
    head.setUint16(NUM_BUFFERS, this.#takenCount, true);
    for (let i = 0, headAt = 0, bodyAt = 0; i < this.#takenCount; i++) {
      const chain = taken[i];
      chain.write(head, headAt, headAt = Math.min(headLength, headAt + chain.writable));
      const span = Math.min(frame.bodyLength - bodyAt, chain.writable);
      frame.copyBody(chain, bodyAt, span);
      bodyAt += span;
    }
    for (let i = 0; i < this.#takenCount; i++) queue.complete(taken[i]);
  }

  #putBack(queue: Queue, outcome: Outcome): Outcome {
    while (this.#takenCount > 0) queue.putBack(this.#taken[--this.#takenCount]);
    return outcome;
  }
}
