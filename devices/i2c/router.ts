/** Leads each message of a transfer to what is at its address, one transfer at a time. */
import type { I2cMessage } from "../../ffi/kernel/i2c.ts";

/** Runs messages in order until one fails, and resolves with how many succeeded. It never rejects. */
export type Target = (messages: readonly I2cMessage[], report: (error: Error) => void) => Promise<number>;

export class Router {
  readonly targets = new Map<number, Target>();
  /** The transfer that was asked for last. */
  #last = Promise.resolve(0);

  /** Resolves with how many of the messages succeeded, and never rejects. */
  transfer(messages: readonly I2cMessage[], report: (error: Error) => void): Promise<number> {
    return this.#last = this.#last.then(() => this.#run(messages, report));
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
