import { COPY_RING_SIZE, CopyThread } from "../../ffi/libc/copy_thread.ts";
import { type Watch, watchSignals } from "../reactor.ts";
import type { CopyEngine, MemoryCopy } from "./async_copies.ts";

interface Burst {
  readonly copies: readonly MemoryCopy[];
  readonly onDone: (error?: Error) => void;
  /** How many copies there have been up to its end. */
  readonly end: number;
}

/** A {@link CopyEngine} that copies on a thread of its own. It keeps the process alive until it is disposed of. */
export class ThreadCopyEngine implements CopyEngine, AsyncDisposable {
  readonly #thread = new CopyThread((error) => this.#fail(error));
  readonly #watch: Watch = watchSignals(this.#thread.signals.raw, () => this.poll(), reportError);
  /** Unfinished, the oldest first. */
  readonly #bursts: Burst[] = [];
  /** How many copies have been submitted, and how many of those the thread has been given. */
  #submitted = 0;
  #given = 0;
  #refusal: Error | undefined;
  #disposed: Promise<void> | undefined;

  /** See {@link CopyEngine.submit}. It trusts the addresses. */
  submit(copies: readonly MemoryCopy[], onDone: (error?: Error) => void): void {
    if (this.#refusal) throw this.#refusal;
    this.#bursts.push({ copies, onDone, end: this.#submitted += copies.length });
    this.#feed();
    if (copies.length === 0) this.poll();
  }

  /** See {@link CopyEngine.poll}. */
  poll(): void {
    const done = this.#given - this.#thread.pending;
    this.#feed();
    while (this.#bursts.length > 0 && this.#bursts[0].end <= done) this.#bursts.shift()!.onDone();
  }

  #feed(): void {
    const limit = Math.min(this.#submitted, this.#given + COPY_RING_SIZE - this.#thread.pending);
    if (this.#given === limit) return;
    for (let i = this.#bursts.findLastIndex(({ end }) => end <= this.#given) + 1; this.#given < limit; i++) {
      const { copies, end } = this.#bursts[i];
      for (const stop = Math.min(end, limit); this.#given < stop;) {
        const { to, from, length } = copies[copies.length - (end - this.#given)];
        this.#thread.add(to, from, length, ++this.#given === stop);
      }
    }
    this.#thread.ring();
  }

  #fail(error: Error): void {
    this.#refusal = error;
    this.#submitted = this.#given;
    for (const { onDone } of this.#bursts.splice(0)) onDone(error);
  }

  /** Finishes the bursts that it has, and ends the thread. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#disposed ??= (async () => {
      this.#refusal ??= new Deno.errors.BadResource("Cannot copy: the engine has been disposed of");
      const end = this.#submitted;
      if (this.#bursts.length > 0) await new Promise((onDone) => this.#bursts.push({ copies: [], onDone, end }));
      this.#watch[Symbol.dispose]();
      this.#thread[Symbol.dispose]();
    })();
  }
}
