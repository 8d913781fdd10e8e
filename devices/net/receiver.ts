/** Writes frames into a guest's receive queues. */
import type { Chain, Queue } from "../../mod.ts";
import { BURST_SIZE, type Frames } from "./burst.ts";
import type { Drops, PortCounters } from "./counters.ts";
import { FlowTable } from "./flow_table.ts";
import { type Format, MAX_HEADERS, NET_HEADER, type PortFrame } from "./frame.ts";
import { VirtioNetHdr } from "./headers.ts";
import type { ReceiveFilter } from "./receive_filter.ts";
import { SoftwareOffload } from "./software_offload.ts";

/** Linux needs 43 for the largest frame. Without a bound, a ring of tiny buffers would make every frame slow. */
export const MAX_MERGED_BUFFERS = 256;

const NUM_BUFFERS = VirtioNetHdr.offsets.num_buffers;

const headers = new DataView(new ArrayBuffer(MAX_HEADERS));
const softwareOffload = new SoftwareOffload();
let lastSegmentationId = 0;

/** Why a frame did not go out, or `undefined` if it did. After "full", the caller may try the frame again. */
type Outcome = keyof Drops | undefined;

/** The receive side of a guest's port. It holds none of the guest's buffers between calls. */
export class Receiver {
  readonly format: Format;
  mergeable = false;
  /** The receive queues that are enabled and that the driver uses, in the order of their indices. */
  queues: Queue[] = [];
  /** It is absent while the guest wants every frame. */
  filter: ReceiveFilter | undefined;
  readonly flows = new FlowTable();
  readonly #counters: PortCounters;
  /** The buffers that have been taken for the current frame. */
  readonly #taken: Chain[] = [];
  #takenCount = 0;
  /** The frame that was being segmented when the guest's buffers ran out, and the segment to go on with. */
  #segmentationId = 0;
  #nextSegment = 0;

  constructor(counters: PortCounters, mtu: number) {
    this.#counters = counters;
    this.format = { headerSize: NET_HEADER, offloads: 0, mtu };
  }

  /** Returns the index of the first frame for which there was no room, or the length of `frames`. */
  give(frames: Frames, stripTag: boolean): number {
    // A malformed buffer can disable its queue during this call, and `this.queues` is then replaced.
    const { queues } = this;
    const { length } = frames;
    let index = 0;
    while (index < length) {
      const given = queues.length === 1 ? this.#giveDirect(queues[0], frames, index, stripTag) : 0;
      index += given;
      if (given > 0) continue;
      // Each try of the fast path scans the ring, so after a failed try a whole burst takes the general path.
      for (const end = Math.min(length, index + BURST_SIZE); index < end; index++) {
        const outcome = this.#giveOne(queues, frames.at(index) as PortFrame, stripTag);
        if (outcome === "full") return index;
        if (outcome !== undefined) this.#counters.drops[outcome]++;
      }
    }
    return index;
  }

  /** The fast path, for frames that are in one piece and fit one buffer unchanged. Returns how many it wrote from `first` on. */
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
      const headersLength = frame.headersLength(headerSize, stripTag);
      const total = headersLength + bodyLength;
      if (direct === undefined || total > lengths[given] || frame.offloads & ~offloads || frame.packetSize > mtu) break;
      if (filter !== undefined && !filter.accepts(frame, stripTag)) break;
      frame.writeHeaders(buffers.view(given), offsets[given], headerSize, headersLength);
      direct.copy(frame.directIndex, frame.bodyStart, buffers, given, headersLength, bodyLength);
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
      if (frame.offloads & ~this.format.offloads) return this.#writeWithoutOffloads(queue, frame, stripTag);
      return this.#write(queue, frame, stripTag);
    } catch (error) {
      // The program has kept a frame past its burst. This guest must not lose its buffers over that.
      this.#putBack(queue);
      throw error;
    }
  }

  #writeWithoutOffloads(queue: Queue, frame: PortFrame, stripTag: boolean): Outcome {
    if (!softwareOffload.load(frame)) return "offload";
    const resumes = frame.segmentationId !== 0 && frame.segmentationId === this.#segmentationId;
    if (resumes) this.#segmentationId = 0;
    for (let index = resumes ? this.#nextSegment : 0; index < softwareOffload.count; index++) {
      const outcome = this.#write(queue, softwareOffload.frameAt(index), stripTag);
      if (outcome === undefined) continue;
      if (outcome !== "full" || index === 0) return outcome;
      this.#segmentationId = frame.segmentationId ||= lastSegmentationId = lastSegmentationId % 2 ** 30 + 1;
      this.#nextSegment = index;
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
    const headersLength = frame.headersLength(headerSize, stripTag);
    frame.writeHeaders(headers, 0, headerSize, headersLength);
    const total = headersLength + frame.bodyLength;
    if (total <= first.writable) {
      first.write(headers, 0, headersLength);
      frame.copyBody(first, 0, frame.bodyLength);
      queue.complete(first);
    } else {
      const outcome = this.#writeMerged(queue, frame, headersLength);
      if (outcome !== undefined) {
        this.#putBack(queue);
        return outcome;
      }
    }
    this.#takenCount = 0;
    this.#counters.framesOut++;
    this.#counters.bytesOut += total - headerSize;
  }

  /** Spreads a frame over several buffers, and fills all but the last. The driver sees all of them at once, or none. */
  #writeMerged(queue: Queue, frame: PortFrame, headersLength: number): Outcome {
    if (!this.mergeable) return "oversized";
    const taken = this.#taken;
    for (let room = taken[0].writable; room < headersLength + frame.bodyLength;) {
      if (this.#takenCount === MAX_MERGED_BUFFERS) return "oversized";
      const next = queue.take();
      if (next === undefined) return this.#takenCount === queue.size ? "oversized" : "full";
      taken[this.#takenCount++] = next;
      room += next.writable;
    }
    headers.setUint16(NUM_BUFFERS, this.#takenCount, true);
    for (let i = 0, headersAt = 0, bodyAt = 0; i < this.#takenCount; i++) {
      const chain = taken[i];
      chain.write(headers, headersAt, headersAt = Math.min(headersLength, headersAt + chain.writable));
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
