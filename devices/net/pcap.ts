import { type Fd, O_NONBLOCK } from "../../ffi/fd.ts";
import { O_CREAT, O_TRUNC, O_WRONLY, open } from "../../ffi/file.ts";
import type { Frame } from "./frame.ts";

const MAGIC_MICROSECONDS = 0xa1b2c3d4;
const SNAPSHOT_LENGTH = 262144;
const LINKTYPE_ETHERNET = 1;
const RECORD_HEADER = 16;
const BUFFER_BYTES = 2 ** 20;
const FLUSH_DELAY_MS = 100;

/** A capture in the pcap format. It never holds traffic up: what a pipe's reader is too slow for is left out. */
export class PcapWriter implements Disposable {
  readonly #path: string;
  readonly #fd: Fd;
  readonly #report: (error: Error) => void;
  readonly #buffer = new Uint8Array(BUFFER_BYTES);
  #length = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #missed = 0;

  /** Replaces the file. Only its owner may read a new one, since it holds guests' traffic. */
  constructor(path: string, report: (error: Error) => void) {
    this.#path = path;
    this.#report = report;
    this.#fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_NONBLOCK, 0o600);
    this.#append(MAGIC_MICROSECONDS, /* version 2.4 */ 2 | 4 << 16, 0, 0, SNAPSHOT_LENGTH, LINKTYPE_ETHERNET);
    this.#flush();
  }

  write(frame: Frame): void {
    const fits = () => this.#length + RECORD_HEADER + frame.length <= BUFFER_BYTES;
    if (!fits()) this.#flush();
    if (this.#fd.raw < 0) return;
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
    try {
      for (let count; this.#length > 0 && (count = this.#fd.write(this.#buffer, this.#length));) {
        this.#buffer.copyWithin(0, count, this.#length);
        this.#length -= count;
      }
    } catch (cause) {
      this.#fd.close();
      this.#length = 0;
      this.#report(new Error(`The capture in ${this.#path} has ended: ${(cause as Error).message}`, { cause }));
    }
    if (this.#length > 0) this.#timer = setTimeout(() => this.#flush(), FLUSH_DELAY_MS);
  }

  [Symbol.dispose](): void {
    this.#flush();
    clearTimeout(this.#timer);
    this.#fd.close();
    if (this.#missed > 0) {
      this.#report(new Error(`The reader of ${this.#path} was too slow for ${this.#missed} frames`));
    }
  }
}
