import { eventfd, signal } from "../ffi/kernel/eventfd.ts";
import type { Fd } from "../ffi/libc/fd.ts";
import { type Watch, watchSignals } from "./reactor.ts";

/**
 * An eventfd whose signals become messages, for in-band notifications. Whoever signals it needs to know nothing of them.
 * All signals that come while a message is unanswered share the next one, so a slow peer makes nothing pile up.
 */
export class SignalRelay implements Disposable {
  readonly fd: Fd;
  readonly #watch: Watch;
  readonly #send: () => Promise<void>;
  readonly #onError: (error: Error) => void;
  #due = false;
  #sending = false;
  #stopped = false;

  constructor(send: () => Promise<void>, onError: (error: Error) => void) {
    using stack = new DisposableStack();
    this.fd = stack.use(eventfd());
    this.#watch = watchSignals(this.fd.raw, () => void this.#relay(), onError);
    stack.move();
    this.#send = send;
    this.#onError = onError;
  }

  signal(): void {
    signal(this.fd.raw);
  }

  async #relay(): Promise<void> {
    this.#due = true;
    if (this.#sending) return;
    this.#sending = true;
    while (this.#due && !this.#stopped) {
      this.#due = false;
      await this.#send().catch((error) => this.#stopped || this.#onError(error));
    }
    this.#sending = false;
  }

  /** No message is begun after this. The fd stays open. */
  stop(): void {
    if (!this.#stopped) this.#watch[Symbol.dispose]();
    this.#stopped = true;
  }

  [Symbol.dispose](): void {
    this.stop();
    this.fd.close();
  }
}
