/** A D-Bus connection on the reactor. It reads only while all its output has gone, so answers cannot pile up. */
import type { Bus, BusMessage, Member, Typed } from "../../../../ffi/libraries/sd_bus.ts";
import { Readiness, SystemError, type Watch, watch } from "../../../../mod.ts";

/** After this many steps of sd-bus, the guest's queues and other connections get their turn. */
const STEPS_PER_TURN = 32;

/** If one of these throws, the connection closes. A message is valid only during the call. */
export interface ConnectionHandlers {
  /** A call or a signal has come. */
  received(message: BusMessage): void;
  /** All output has gone and every call has its answer. This is the time to send what has changed. */
  idle(): void;
  /** The connection has closed, and not by disposal. There is no error if the other side just left. */
  closed(error: Error | undefined): void;
}

export class Connection implements Disposable {
  readonly bus: Bus;
  readonly #handlers: ConnectionHandlers;
  readonly #watch: Watch;
  /** What to do with each answer that has not come yet, by the cookie of its call. */
  readonly #unanswered = new Map<bigint | undefined, (answer: BusMessage) => void>();
  #closed = false;

  /** Takes over `bus`. */
  constructor(bus: Bus, handlers: ConnectionHandlers) {
    this.bus = bus;
    this.#handlers = handlers;
    this.#watch = watch(bus.fd, () => this.#takeTurn(), (error) => {
      // A handler has disposed of the connection in the middle of a turn.
      if (this.#closed) return;
      this[Symbol.dispose]();
      handlers.closed(SystemError.is(error, "ECONNRESET", "ENOTCONN", "EPIPE") ? undefined : error);
    });
    this.wake();
  }

  /** `answered` gets the result or the error. */
  call(method: Member, body: readonly Typed[], answered: (answer: BusMessage) => void = () => {}): void {
    this.#unanswered.set(this.bus.call(method, body), answered);
  }

  /** Asks for a call of `idle` as soon as it is due. */
  wake(): void {
    if (this.#closed || this.#unanswered.size > 0) return;
    this.#watch.want(Readiness.WRITABLE);
  }

  #takeTurn(): void {
    let steps = 0;
    let busy: boolean;
    do {
      const result = this.bus.process();
      busy = result !== false;
      if (typeof result === "object") this.#dispatch(result);
      if (this.#closed) return;
    } while (busy && !this.bus.hasOutput && ++steps < STEPS_PER_TURN);
    if (!this.bus.hasOutput && this.#unanswered.size === 0) this.#handlers.idle();
    if (this.bus.hasOutput) this.#watch.want(Readiness.WRITABLE);
    // Work may be left in the buffers of sd-bus, which epoll cannot see. Room in the socket brings the next turn at once.
    else this.#watch.want(Readiness.READABLE | (busy ? Readiness.WRITABLE : 0));
  }

  #dispatch(received: BusMessage): void {
    using message = received;
    if (message.replyCookie === undefined) return this.#handlers.received(message);
    const answered = this.#unanswered.get(message.replyCookie);
    this.#unanswered.delete(message.replyCookie);
    answered?.(message);
  }

  [Symbol.dispose](): void {
    this.#closed = true;
    this.#watch[Symbol.dispose]();
    this.bus[Symbol.dispose]();
  }
}
