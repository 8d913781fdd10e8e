/** Standard input as the source of a script. It may be a terminal, a FIFO, or a file or pipe that ends. */
import { setTimeout as sleep } from "node:timers/promises";
import { closeStandardInput, failBackgroundReads, isFifo } from "../../ffi/libc/shared_input.ts";
import { Readiness, watch } from "../../mod.ts";
import { linesOf } from "../common/text.ts";

const STDIN = 0;
const CHUNK_SIZE = 16384;
/** In UTF-16 code units, as JavaScript counts them. */
const MAX_LINE_LENGTH = 65536;
/** No code unit takes more than 3 bytes, so a line that has not ended after this many is too long. */
const MAX_UNENDED_BYTES = 3 * MAX_LINE_LENGTH + CHUNK_SIZE;
/** How often a background job tries its terminal. No signal says that a running job has come to the foreground. */
const FOREGROUND_POLL_MS = 200;

export class StandardInput {
  readonly kind: "terminal" | "fifo" | "other" = Deno.stdin.isTerminal()
    ? "terminal"
    : isFifo(STDIN)
    ? "fifo"
    : "other";

  /** The lines as they arrive. Those of a FIFO never end. Throws if a line is too long or cannot be read. */
  async *lines(): AsyncGenerator<string> {
    for await (const text of this.#texts()) yield* boundedLines(text);
  }

  /**
   * Refuses all that is still to come, so that the writer of a pipe gets an error. A FIFO's next writer would wait for
   * ever, so a FIFO is read on, and `onDrop` is called for each text.
   */
  async abandon(onDrop: () => void): Promise<void> {
    if (this.kind !== "fifo") return closeStandardInput();
    for await (const text of this.#texts()) {
      let chunks = 0;
      for await (const _ of text) if (chunks++ === 0) onDrop();
    }
  }

  /** A FIFO has a text for each writer, with its own encoding and its own last line. Anything else has one text. */
  async *#texts(): AsyncGenerator<AsyncIterable<Uint8Array>> {
    if (this.kind === "terminal") failBackgroundReads();
    if (this.kind !== "fifo") return yield this.#chunks();
    // A FIFO without a writer is always ready, so only a change tells of a new writer.
    let changed = Promise.withResolvers<void>();
    using changes = watch(STDIN, () => changed.resolve(), () => {});
    changes.want(Readiness.READABLE | Readiness.EDGE);
    while (true) {
      changed = Promise.withResolvers();
      yield this.#chunks();
      await changed.promise;
    }
  }

  async *#chunks(): AsyncGenerator<Uint8Array> {
    const buffer = new Uint8Array(CHUNK_SIZE);
    for (let count; (count = await this.#read(buffer)) !== null;) yield buffer.slice(0, count);
  }

  async #read(buffer: Uint8Array): Promise<number | null> {
    while (true) {
      try {
        return await Deno.stdin.read(buffer);
      } catch (error) {
        if (this.kind !== "terminal" || (error as { code?: string }).code !== "EIO") throw error;
        await sleep(FOREGROUND_POLL_MS);
      }
    }
  }
}

async function* boundedLines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  const tooLong = () => new RangeError(`Cannot read the line: it has more than ${MAX_LINE_LENGTH} characters`);
  let unendedBytes = 0;
  async function* counted() {
    for await (const chunk of chunks) {
      if ((unendedBytes += chunk.length) > MAX_UNENDED_BYTES) throw tooLong();
      yield chunk;
    }
  }
  for await (const line of linesOf(ReadableStream.from(counted()))) {
    if (line.length > MAX_LINE_LENGTH) throw tooLong();
    unendedBytes = 0;
    yield line;
  }
}
