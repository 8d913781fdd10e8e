/** Lines for a standard stream, whose reader must not be able to hold up the guests. */
import { PIPE_BUF, SharedStream } from "../../ffi/libc/shared_stream.ts";

/** How much is buffered for a slow reader. Past this, lines are left out until the reader has caught up. */
const MAX_UNREAD_BYTES = 2 ** 20;
const RETRY_MS = 50;
/** How long the end of the process waits for the reader. */
const EXIT_TIMEOUT_MS = 1000;
const NEWLINE = 0x0a;

export class Output {
  readonly #stream: SharedStream;
  readonly #onLoss: (lines: number) => void;
  /** The bytes from `#start` up to `#end` are not yet written. */
  readonly #buffer = new Uint8Array(MAX_UNREAD_BYTES);
  #start = 0;
  #end = 0;
  /** The buffer has overflowed, and new lines are left out until it is empty. */
  #overrun = false;
  #lost = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `onLoss` gets the count of lines that were left out, once the stream takes lines again or at the end. */
  constructor(fd: number, onLoss: (lines: number) => void) {
    this.#stream = new SharedStream(fd);
    this.#onLoss = onLoss;
  }

  /** `line` must end with a newline. */
  write(line: Uint8Array): void {
    this.#overrun ||= this.#end - this.#start + line.length > MAX_UNREAD_BYTES;
    if (this.#overrun) this.#lost++;
    else this.#append(line);
    this.#flush();
  }

  /** Writes what is buffered, and waits a limited time for the reader to take it. */
  finish(): void {
    this.#flush(performance.now() + EXIT_TIMEOUT_MS);
    this.#discard();
    this.#reportLoss();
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
        // Each write has whole lines, so that another process on the same pipe cannot write into the middle of one.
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
    this.#reportLoss();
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

  #reportLoss(): void {
    const lost = this.#lost;
    this.#lost = 0;
    if (lost > 0) this.#onLoss(lost);
  }
}
