import { COPY_RING_SIZE, CopyThread } from "../../ffi/libc/copy_thread.ts";
import { type Watch, watchSignals } from "../reactor.ts";
import type { CopyEngine, MemoryCopy } from "./async_copies.ts";

interface Burst {
  readonly copies: readonly MemoryCopy[];
  readonly onDone: (error?: Error) => void;
  /** The value of `#submitted` just after this burst was added. */
  readonly end: number;
}

/** A {@link CopyEngine} that copies on a thread of its own. It keeps the process alive until it is disposed of. */
export class ThreadCopyEngine implements CopyEngine, AsyncDisposable {
  readonly #thread = new CopyThread((error) => this.#fail(error));
  readonly #watch: Watch = watchSignals(this.#thread.signals.raw, () => this.poll(), reportError);
  /** The unfinished bursts, oldest first. */
  readonly #bursts: Burst[] = [];
  /** How many copies have been submitted in all, and how many of those have been put in the thread's ring. */
  #submitted = 0;
  #enqueued = 0;
  /** Set once the thread has failed or disposal has begun. `submit` then throws it. */
  #closedBy: Error | undefined;
  #disposed: Promise<void> | undefined;

  /** See {@link CopyEngine.submit}. The addresses are not checked. */
  submit(copies: readonly MemoryCopy[], onDone: (error?: Error) => void): void {
    if (this.#closedBy) throw this.#closedBy;
    this.#bursts.push({ copies, onDone, end: this.#submitted += copies.length });
    this.#fillRing();
    if (copies.length === 0) this.poll();
  }

  /** See {@link CopyEngine.poll}. */
  poll(): void {
    const done = this.#enqueued - this.#thread.pending;
    this.#fillRing();
    while (this.#bursts.length > 0 && this.#bursts[0].end <= done) this.#bursts.shift()!.onDone();
  }

  #fillRing(): void {
    const limit = Math.min(this.#submitted, this.#enqueued + COPY_RING_SIZE - this.#thread.pending);
    if (this.#enqueued === limit) return;
    for (let i = this.#bursts.findLastIndex(({ end }) => end <= this.#enqueued) + 1; this.#enqueued < limit; i++) {
      const { copies, end } = this.#bursts[i];
      for (const stop = Math.min(end, limit); this.#enqueued < stop;) {
        const { to, from, length } = copies[copies.length - (end - this.#enqueued)];
        this.#thread.add(to, from, length, ++this.#enqueued === stop);
      }
    }
    this.#thread.submit();
  }

  #fail(error: Error): void {
    this.#closedBy = error;
    this.#submitted = this.#enqueued;
    for (const { onDone } of this.#bursts.splice(0)) onDone(error);
  }

  /** Waits for the submitted bursts, and ends the thread. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#disposed ??= (async () => {
      this.#closedBy ??= new Deno.errors.BadResource("Cannot copy: the engine has been disposed of");
      const end = this.#submitted;
      if (this.#bursts.length > 0) await new Promise((onDone) => this.#bursts.push({ copies: [], onDone, end }));
      this.#watch[Symbol.dispose]();
      this.#thread[Symbol.dispose]();
    })();
  }
}
