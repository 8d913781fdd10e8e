import { EPOLLIN } from "../kernel/epoll.ts";
import type { Fd } from "./fd.ts";
import type { Listener } from "./listener.ts";

const ACCEPTS_PER_TURN = 32;
/** A listener that cannot accept stays readable, so it is left alone for this long. */
const PAUSE_MS = 50;

type Watch = Disposable & { want(interest: number): void };

export interface AcceptorOptions {
  /** The reactor's, which this layer cannot import. */
  watch(fd: number, onReady: () => void, onError: (error: Error) => void): Watch;
  /** Takes over a client. */
  onClient(client: Fd): void;
  onError(error: Error): void;
}

/** Hands out a listener's clients as they come. While it is stopped, as it is at first, they wait in the backlog. */
export class Acceptor implements Disposable {
  readonly #listener: Listener;
  readonly #watch: Watch;
  #started = false;
  #pause: ReturnType<typeof setTimeout> | undefined;

  /** Takes over `listener`, even if it throws. */
  constructor(listener: Listener, { watch, onClient, onError }: AcceptorOptions) {
    using stack = new DisposableStack();
    this.#listener = stack.use(listener);
    this.#watch = watch(listener.fd.raw, () => {
      for (let left = ACCEPTS_PER_TURN, fd; left > 0 && this.#started && (fd = listener.accept()); left--) onClient(fd);
    }, (error) => {
      this.#watch.want(0);
      if (this.#started) this.#pause = setTimeout(() => this.start(), PAUSE_MS);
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
    clearTimeout(this.#pause);
  }

  [Symbol.dispose](): void {
    this.stop();
    this.#watch[Symbol.dispose]();
    this.#listener[Symbol.dispose]();
  }
}
