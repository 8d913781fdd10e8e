import type { Frame } from "../../devices/net/frame.ts";
import { O_NONBLOCK } from "../../ffi/libc/fd.ts";
import { O_CREAT, O_TRUNC, O_WRONLY, open, statFd } from "../../ffi/libc/file.ts";
import { type Fd, SystemError } from "../../mod.ts";

const O_PATH = 0o10000000;
const MAGIC_MICROSECONDS = 0xa1b2c3d4;
const SNAPSHOT_LENGTH = 262144;
const LINKTYPE_ETHERNET = 1;
const RECORD_HEADER = 16;
const BUFFER_BYTES = 2 ** 20;
const FLUSH_DELAY_MS = 100;

/**
 * A capture in the pcap format. It never holds traffic up. The start of the capture is kept for a FIFO's first reader, and
 * what a reader is too late or too slow for is left out.
 */
export class PcapWriter implements Disposable {
  readonly #path: string;
  /** There is none while a FIFO has no reader. */
  #fd: Fd | undefined;
  #ended = false;
  readonly #report: (error: Error) => void;
  readonly #buffer = new Uint8Array(BUFFER_BYTES);
  #length = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #missed = 0;

  /** Replaces the file. Only its owner may read a new one, since it holds guests' traffic. */
  constructor(path: string, report: (error: Error) => void) {
    this.#path = path;
    this.#report = report;
    this.#fd = openUnlessUnread(path, O_CREAT | O_TRUNC);
    this.#append(MAGIC_MICROSECONDS, /* version 2.4 */ 2 | 4 << 16, 0, 0, SNAPSHOT_LENGTH, LINKTYPE_ETHERNET);
    this.#flush();
  }

  get waitsForReader(): boolean {
    return !this.#fd && !this.#ended;
  }

  write(frame: Frame): void {
    const fits = () => this.#length + RECORD_HEADER + frame.length <= BUFFER_BYTES;
    if (!fits() && this.#fd) this.#flush();
    if (this.#ended) return;
    if (!fits()) return void this.#missed++;
    const bytes = frame.bytes();
    const now = performance.timeOrigin + performance.now();
    this.#append(now / 1000, now % 1000 * 1000, bytes.length, bytes.length);
    this.#buffer.set(bytes, this.#length);
    this.#length += bytes.length;
    this.#timer ??= setTimeout(() => this.#flush(), FLUSH_DELAY_MS);
  }

  #append(...words: number[]): void {
    this.#buffer.set(new Uint8Array(Uint32Array.from(words).buffer), this.#length);
    this.#length += 4 * words.length;
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#ended) return;
    try {
      // Nothing tells a writer that a reader has come, short of an open() that blocks.
      this.#fd ??= openUnlessUnread(this.#path, 0);
      for (let count; this.#fd && this.#length > 0 && (count = this.#fd.write(this.#buffer, this.#length));) {
        this.#buffer.copyWithin(0, count, this.#length);
        this.#length -= count;
      }
    } catch (cause) {
      this.#end();
      this.#report(new Error(`The capture in ${this.#path} has ended: ${(cause as Error).message}`, { cause }));
    }
    if (this.#length > 0) this.#timer = setTimeout(() => this.#flush(), FLUSH_DELAY_MS);
  }

  #end(): void {
    clearTimeout(this.#timer);
    this.#fd?.close();
    this.#length = 0;
    this.#ended = true;
  }

  [Symbol.dispose](): void {
    this.#flush();
    if (this.waitsForReader) {
      this.#report(new Error(`The capture is lost: no reader has opened ${this.#path}`));
    } else if (this.#missed > 0 || this.#length > 0) {
      const losses = [
        this.#missed > 0 && `${this.#missed} frames`,
        this.#length > 0 && `the last ${this.#length} bytes`,
      ];
      this.#report(new Error(`The reader of ${this.#path} was too slow for ${losses.filter(Boolean).join(" and ")}`));
    }
    this.#end();
  }
}

/** Returns `undefined` for a FIFO that has no reader. */
function openUnlessUnread(path: string, flags: number): Fd | undefined {
  try {
    return open(path, O_WRONLY | O_NONBLOCK | flags, 0o600);
  } catch (error) {
    if (!SystemError.is(error, "ENXIO")) throw error;
    // A socket or a missing device gives the same error.
    using file = open(path, O_PATH);
    if (statFd(file.raw).kind !== "pipe") throw error;
  }
}
