/** Leads each message of a transfer to what is at its address, one transfer at a time. */
import type { I2cMessage } from "../../ffi/kernel/i2c.ts";

/** Runs messages in order until one fails, and resolves with how many succeeded. It never rejects. */
export type Target = (messages: readonly I2cMessage[], report: (error: Error) => void) => Promise<number>;

export class Router {
  readonly targets = new Map<number, Target>();
  /** The transfer under way and those that wait, in order. Calling one wakes it, if it waits. */
  readonly #queue = new Set<() => void>();

  /**
   * Resolves with how many of the messages succeeded, and never rejects. If `signal` aborts before the transfer has
   * begun, it leaves the queue at once.
   */
  async transfer(
    messages: readonly I2cMessage[],
    report: (error: Error) => void,
    signal: AbortSignal,
  ): Promise<number> {
    const { promise: woken, resolve } = Promise.withResolvers<void>();
    const wake = () => resolve();
    this.#queue.add(wake);
    if (this.#queue.size > 1 && !signal.aborted) {
      signal.addEventListener("abort", wake);
      await woken;
      signal.removeEventListener("abort", wake);
    }
    const done = signal.aborted ? 0 : await this.#run(messages, report);
    this.#queue.delete(wake);
    const [first] = this.#queue;
    first?.();
    return done;
  }

  async #run(messages: readonly I2cMessage[], report: (error: Error) => void): Promise<number> {
    let done = 0;
    while (done < messages.length) {
      const target = this.targets.get(messages[done].address);
      if (!target) break;
      // Messages in a row for one target stay together, so that a host's adapter sends no stop between them.
      let end = done + 1;
      while (end < messages.length && this.targets.get(messages[end].address) === target) end++;
      done += await target(messages.slice(done, end), report);
      if (done < end) break;
    }
    return done;
  }
}
