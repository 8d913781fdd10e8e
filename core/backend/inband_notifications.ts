import { eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { BACKEND_REQUESTS } from "../protocol/requests.ts";
import { SignalRelay } from "../signal_relay.ts";
import type { BackendChannel } from "./backend_channel.ts";
import type { Vring } from "./vring.ts";

/**
 * Kicks, calls and errors as messages (vhost-user, "In-band notifications"). Each ring gets eventfds of our own in place
 * of those that the front end has not sent, so queues and engines work as they always do.
 */
export class InbandNotifications implements Disposable {
  readonly #channel: Pick<BackendChannel, "notify">;
  readonly #report: (error: Error) => void;
  /** For each ring that has been started in band, its kick eventfd. */
  readonly #kicks = new Map<Vring, Fd>();
  #resources = new DisposableStack();

  constructor(channel: Pick<BackendChannel, "notify">, report: (error: Error) => void) {
    this.#channel = channel;
    this.#report = report;
  }

  /** Gives a ring that is about to start its kick fd. The queue must be locked. */
  prepare(vring: Vring): void {
    const kick = this.#kicks.get(vring) ?? this.#resources.use(eventfd());
    this.#kicks.set(vring, kick);
    vring.virtqueue.setKick(Fd.duplicate(kick.raw));
  }

  /** Stands in for the call and error fds of a ring that is about to run, unless the front end has spoken of them. */
  relaySignals(vring: Vring): void {
    const { BACKEND_VRING_CALL, BACKEND_VRING_ERR } = BACKEND_REQUESTS;
    for (const [target, type] of [[vring.call, BACKEND_VRING_CALL], [vring.error, BACKEND_VRING_ERR]] as const) {
      if (target.assigned) continue;
      // A stopped ring signals nothing. Its next start interrupts the driver in any case.
      const send = async () => void (vring.started && await this.#channel.notify(type, vring.index));
      target.replace(Fd.duplicate(this.#resources.use(new SignalRelay(send, this.#report)).fd.raw));
    }
  }

  kick(vring: Vring): void {
    const kick = this.#kicks.get(vring);
    if (kick) signal(kick.raw);
    // The front end may mix messages with a kick fd of its own.
    vring.virtqueue.queue.wake();
  }

  /** Closes the eventfds. Rings that start later get new ones. */
  [Symbol.dispose](): void {
    this.#resources.dispose();
    this.#resources = new DisposableStack();
    this.#kicks.clear();
  }
}
