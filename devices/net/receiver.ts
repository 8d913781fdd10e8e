import type { Chain, Queue } from "../../mod.ts";
import { BURST_SIZE, type Frames } from "./burst.ts";
import type { Drops, PortCounters } from "./counters.ts";
import { FlowTable } from "./flow_table.ts";
import { type Format, MAX_HEAD, NET_HEADER, NUM_BUFFERS, type PortFrame } from "./frame.ts";
import type { ReceiveFilter } from "./receive_filter.ts";
import { Finisher } from "./software_offload.ts";

/** Linux needs 43 for the largest frame. Without a bound, a ring of tiny buffers would make every frame slow. */
export const MAX_MERGED_BUFFERS = 256;

const head = new DataView(new ArrayBuffer(MAX_HEAD));
const finisher = new Finisher();
let lastCutId = 0;

/** Why a frame did not go out. After "full" it may be offered again. */
type Outcome = keyof Drops | undefined;

/** Writes frames into a guest's receive queues. It holds no buffer between calls. */
export class Receiver {
  readonly format: Format;
  mergeable = false;
  /** Those that are enabled and that the driver uses, in order. */
  queues: Queue[] = [];
  /** Absent while the guest takes every frame. */
  filter: ReceiveFilter | undefined;
  readonly flows = new FlowTable();
  readonly #counters: PortCounters;
  /** The buffers that the frame in hand has taken. */
  readonly #taken: Chain[] = [];
  #takenCount = 0;
  /** A frame that was being cut when the guest's buffers ran out, and its next segment. */
  #cutId = 0;
  #cutIndex = 0;

  constructor(counters: PortCounters, mtu: number) {
    this.#counters = counters;
    this.format = { headerSize: NET_HEADER, offloads: 0, mtu };
  }

  /** Returns the index of the first frame for which there was no room, or the length of `frames`. */
  give(frames: Frames, stripTag: boolean): number {
    // A malformed buffer disables its queue in the middle of this, which replaces the array.
    const { queues } = this;
    const { length } = frames;
    let index = 0;
    while (index < length) {
      const given = queues.length === 1 ? this.#giveDirect(queues[0], frames, index, stripTag) : 0;
      index += given;
      if (given > 0) continue;
      // Looking costs a pass over the ring, so what is not the simple kind goes on the slow way for a while.
      for (const end = Math.min(length, index + BURST_SIZE); index < end; index++) {
        const outcome = this.#giveOne(queues, frames.at(index) as PortFrame, stripTag);
        if (outcome === "full") return index;
        if (outcome !== undefined) this.#counters.drops[outcome]++;
      }
    }
    return index;
  }

  /** Frames in one piece that each fit one buffer as they are. Returns how many those were, from `first` on. */
  #giveDirect(queue: Queue, frames: Frames, first: number, stripTag: boolean): number {
    if ((frames.at(first) as PortFrame).direct === undefined) return 0;
    const { headerSize, offloads, mtu } = this.format;
    const { filter } = this;
    const buffers = queue.peek(Math.min(frames.length - first, BURST_SIZE), true);
    const { count, offsets, lengths } = buffers;
    let given = 0;
    let bytes = 0;
    buffers.prefetch(headerSize);
    for (; given < count; given++) {
      const frame = frames.at(first + given) as PortFrame;
      const { direct, bodyLength } = frame;
      const headLength = frame.headLength(headerSize, stripTag);
      const total = headLength + bodyLength;
      if (direct === undefined || total > lengths[given] || frame.offloads & ~offloads || frame.packetSize > mtu) break;
      if (filter !== undefined && !filter.accepts(frame, stripTag)) break;
      frame.writeHead(buffers.view(given), offsets[given], headerSize, headLength);
      direct.copy(frame.directIndex, frame.bodyStart, buffers, given, headLength, bodyLength);
      bytes += lengths[given] = total;
    }
    queue.consume(given);
    this.#counters.framesOut += given;
    this.#counters.bytesOut += bytes - given * headerSize;
    return given;
  }

  #giveOne(queues: readonly Queue[], frame: PortFrame, stripTag: boolean): Outcome {
    if (queues.length === 0) return "down";
    if (this.filter?.accepts(frame, stripTag) === false) return "filtered";
    const queue = queues.length > 1 ? this.flows.choose(queues, frame) : queues[0];
    try {
      if (frame.offloads & ~this.format.offloads) return this.#finish(queue, frame, stripTag);
      return this.#write(queue, frame, stripTag);
    } catch (error) {
      // A frame was kept past its burst. That must not cost this guest its buffers.
      this.#putBack(queue);
      throw error;
    }
  }

  #finish(queue: Queue, frame: PortFrame, stripTag: boolean): Outcome {
    if (!finisher.load(frame)) return "offload";
    const resumes = frame.cutId !== 0 && frame.cutId === this.#cutId;
    if (resumes) this.#cutId = 0;
    for (let index = resumes ? this.#cutIndex : 0; index < finisher.count; index++) {
      const outcome = this.#write(queue, finisher.frameAt(index), stripTag);
      if (outcome === undefined) continue;
      if (outcome !== "full" || index === 0) return outcome;
      this.#cutId = frame.cutId ||= lastCutId = lastCutId % 2 ** 30 + 1;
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
    const headLength = frame.headLength(headerSize, stripTag);
    frame.writeHead(head, 0, headerSize, headLength);
    const total = headLength + frame.bodyLength;
    if (total <= first.writable) {
      first.write(head, 0, headLength);
      frame.copyBody(first, 0, frame.bodyLength);
      queue.complete(first);
    } else {
      const outcome = this.#merge(queue, frame, headLength);
      if (outcome !== undefined) {
        this.#putBack(queue);
        return outcome;
      }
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
      if (this.#takenCount === MAX_MERGED_BUFFERS) return "oversized";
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

  #putBack(queue: Queue): void {
    while (this.#takenCount > 0) queue.putBack(this.#taken[--this.#takenCount]);
  }
}
