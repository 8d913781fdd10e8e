/** Lines for a standard stream, whose reader must not be able to hold up the guests. */
import { PIPE_BUF, SharedStream } from "../../ffi/libc/shared_stream.ts";

/** What may wait for a slow reader. Past this, lines are left out until it has caught up. */
const MAX_UNREAD_BYTES = 2 ** 20;
const RETRY_MS = 50;
/** How long the end of the process waits for the reader. */
const EXIT_PATIENCE_MS = 1000;
const NEWLINE = 0x0a;

export class Output {
  readonly #stream: SharedStream;
  readonly #onLoss: (lines: number) => void;
  /** The bytes from `#start` up to `#end` wait. */
  readonly #buffer = new Uint8Array(MAX_UNREAD_BYTES);
  #start = 0;
  #end = 0;
  #overrun = false;
  #lost = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `onLoss` is told once the stream takes lines again, or at the end. */
  constructor(fd: number, onLoss: (lines: number) => void) {
    this.#stream = new SharedStream(fd);
    this.#onLoss = onLoss;
  }

  /** `line` has its line end. */
  write(line: Uint8Array): void {
    this.#overrun ||= this.#end - this.#start + line.length > MAX_UNREAD_BYTES;
    if (this.#overrun) this.#lost++;
    else this.#append(line);
    this.#flush();
  }

  /** Gives the reader a last while to take what waits. */
  finish(): void {
    this.#flush(performance.now() + EXIT_PATIENCE_MS);
    this.#discard();
    this.#tellLoss();
  }

  #append(line: Uint8Array): void {
    if (this.#end + line.length > MAX_UNREAD_BYTES) {
      this.#buffer.copyWithin(0, this.#start, this.#end);
      this.#end -= this.#start;
      this.#start = 0;
    }
    this.#buffer.set(line, this.#end);
    this.#end += line.length;
  }

  #flush(deadline = 0): void {
    try {
      while (this.#start < this.#end) {
        // Whole lines, so that those of another process on the same pipe come only between them.
        const piece = this.#buffer.subarray(this.#start, Math.min(this.#end, this.#start + PIPE_BUF));
        const lines = piece.subarray(0, piece.lastIndexOf(NEWLINE) + 1 || piece.length);
        const count = this.#stream.write(lines, Math.max(0, Math.ceil(deadline - performance.now())));
        if (!count) return this.#retryLater();
        this.#start += count;
      }
    } catch {
      // The stream is closed or its disk is full, which is no reason to stop serving.
      return this.#discard();
    }
    this.#discard();
    this.#tellLoss();
  }

  #retryLater(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#flush();
    }, RETRY_MS);
  }

  #discard(): void {
    for (let at = this.#start; at < this.#end; at++) if (this.#buffer[at] === NEWLINE) this.#lost++;
    this.#start = this.#end = 0;
    this.#overrun = false;
  }

  #tellLoss(): void {
    const lost = this.#lost;
    this.#lost = 0;
    if (lost > 0) this.#onLoss(lost);
  }
}
