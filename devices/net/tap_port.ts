/** A TAP interface as a port. */
import { openTapFd } from "../../ffi/kernel/tap.ts";
import { checkRange, errorReporter, type Fd, Readiness, SystemError, type Watch, watch } from "../../mod.ts";
import { MAX_WAITING_BYTES } from "./backlog.ts";
import type { Uplink } from "./backpressure.ts";
import { Burst, BURST_SIZE, type Frames } from "./burst.ts";
import { type Drops, type PortCounters, zeroCounters } from "./counters.ts";
import { ALL_OFFLOADS } from "./features.ts";
import { type Format, MAX_BODY, MAX_HEADERS, NET_HEADER, PortFrame } from "./frame.ts";
import { DEFAULT_MTU, guardListener, MAX_MTU, MIN_MTU, type Port, type PortListener } from "./port.ts";

/** One byte more than the longest frame, so that a frame that is too long can be recognized. */
const BUFFER_SIZE = MAX_HEADERS + MAX_BODY + 1;
/** A burst ends once it has this many bytes, so that it always fits a backlog that is half full. */
const BURST_BYTES = MAX_WAITING_BYTES / 4;

/** Which TAP interface to use. */
export interface TapOptions {
  /** Its name. One that does not exist is created, which takes CAP_NET_ADMIN, and goes away with the port. */
  name: string;
  /**
   * The largest packet in either direction.
   * @default 1500
   */
  mtu?: number;
  /** Something went wrong. If the interface is deleted, the port goes down for good. */
  onError?(error: Error): void;
}

/** Attaches to a TAP interface, with checksum and TCP segmentation offloads. Bringing it up is left to the caller. */
export function openTap(options: TapOptions & PortListener): Port {
  return new TapPort(options);
}

/** Room for a frame with its virtio header. */
class FrameBuffer {
  readonly buffer = new Uint8Array(BUFFER_SIZE);
  readonly view = new DataView(this.buffer.buffer);
  readonly frame = new PortFrame();
}

export class TapPort implements Port, Uplink {
  readonly counters: PortCounters = zeroCounters();
  up = true;
  readonly #listener: Required<PortListener>;
  readonly #report: (error: unknown) => void;
  readonly #format: Format;
  readonly #fd: Fd;
  readonly #watch: Watch;
  readonly #burst = new Burst();
  readonly #incoming: FrameBuffer[] = [];
  readonly #outgoing = new FrameBuffer();
  #pauses = 0;

  constructor(options: TapOptions & PortListener) {
    const mtu = checkRange("MTU", options.mtu ?? DEFAULT_MTU, MIN_MTU, MAX_MTU);
    this.#report = errorReporter(options.onError);
    this.#listener = guardListener(options, this.#report);
    this.#format = { headerSize: NET_HEADER, offloads: ALL_OFFLOADS, mtu };
    this.#fd = openTapFd(options.name, NET_HEADER);
    this.#watch = watch(this.#fd.raw, (ready) => {
      if (!(ready & Readiness.HANGUP)) return this.#read();
      this.#report(new Error(`Cannot use the TAP interface ${options.name}: it has been deleted`));
      this.shutdown();
    }, this.#report);
    this.#watch.want(Readiness.READABLE);
  }

  pause(): void {
    if (this.#pauses++ === 0) this.#watch.want(0);
  }

  resume(): void {
    if (--this.#pauses === 0) this.#watch.want(Readiness.READABLE);
  }

  #read(): void {
    const { counters } = this;
    const burst = this.#burst;
    burst.clear();
    for (let reads = 0, bytes = 0; reads < BURST_SIZE && bytes < BURST_BYTES; reads++) {
      const { buffer, view, frame } = this.#incoming[burst.length] ??= new FrameBuffer();
      const total = this.#fd.read(buffer);
      if (total === undefined) break;
      const dropCause = frame.parse(view, 0, total, this.#format);
      if (dropCause) {
        counters.drops[dropCause]++;
        continue;
      }
      frame.setBytes(buffer, frame.bodyStart);
      burst.push(frame);
      bytes += total;
      counters.framesIn++;
      counters.bytesIn += frame.length;
    }
    if (burst.length > 0) this.#listener.onFrames(burst);
  }

  /** The kernel accepts a frame or drops it, so this never stops early. */
  give(frames: Frames, stripTag = false): number {
    for (let i = 0; i < frames.length; i++) {
      const dropCause = this.#write(frames.at(i) as PortFrame, stripTag);
      if (dropCause) this.counters.drops[dropCause]++;
    }
    return frames.length;
  }

  #write(frame: PortFrame, stripTag: boolean): keyof Drops | undefined {
    if (!this.up) return "down";
    if (frame.packetSize > this.#format.mtu) return "oversized";
    const { buffer, view } = this.#outgoing;
    const headersLength = frame.headersLength(NET_HEADER, stripTag);
    frame.writeHeaders(view, 0, NET_HEADER, headersLength);
    frame.readBody(buffer, headersLength, frame.bodyLength);
    try {
      if (this.#fd.write(buffer, headersLength + frame.bodyLength) === undefined) return "full";
    } catch (error) {
      // The kernel checks the offload fields against the headers. Any other error means that the interface is down.
      return SystemError.is(error, "EINVAL") ? "offload" : "down";
    }
    this.counters.framesOut++;
    this.counters.bytesOut += headersLength - NET_HEADER + frame.bodyLength;
  }

  wake(): void {
    if (this.up) setImmediate(() => this.#listener.onRoom());
  }

  shutdown(): Promise<void> {
    if (this.up) {
      this.up = false;
      this.#watch[Symbol.dispose]();
      this.#fd.close();
      this.#listener.onLink(false);
    }
    return Promise.resolve();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}
