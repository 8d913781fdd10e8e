import { EPOLLIN } from "../kernel/epoll.ts";
import type { Fd } from "./fd.ts";
import type { Listener } from "./listener.ts";

const MAX_ACCEPTS_PER_EVENT = 32;
/** After accept() fails the listener stays readable. Retrying at once would spin, so wait this long. */
const BACKOFF_MS = 50;

type Watch = Disposable & { want(interest: number): void };

export interface AcceptorOptions {
  /** The reactor's `watch`. It is passed in because ffi/ cannot import core/. */
  watch(fd: number, onReady: () => void, onError: (error: Error) => void): Watch;
  /** Gets each accepted connection, and owns its fd. */
  onClient(client: Fd): void;
  onError(error: Error): void;
}

/** Accepts connections between `start` and `stop`. At other times, clients wait in the listener's backlog. */
export class Acceptor implements Disposable {
  readonly #listener: Listener;
  readonly #watch: Watch;
  #started = false;
  #backoff: ReturnType<typeof setTimeout> | undefined;

  /** Takes over `listener`, even if it throws. */
  constructor(listener: Listener, { watch, onClient, onError }: AcceptorOptions) {
    using stack = new DisposableStack();
    this.#listener = stack.use(listener);
    this.#watch = watch(listener.fd.raw, () => {
      for (let left = MAX_ACCEPTS_PER_EVENT, fd; left > 0 && this.#started && (fd = listener.accept()); left--) {
        onClient(fd);
      }
    }, (error) => {
      this.#watch.want(0);
      if (this.#started) this.#backoff = setTimeout(() => this.start(), BACKOFF_MS);
      onError(error);
    });
    stack.move();
  }

  start(): void {
    this.#started = true;
    this.#watch.want(EPOLLIN);
  }

  stop(): void {
    this.#started = false;
    this.#watch.want(0);
    clearTimeout(this.#backoff);
  }

  [Symbol.dispose](): void {
    this.stop();
    this.#watch[Symbol.dispose]();
    this.#listener[Symbol.dispose]();
  }
}
