import { drain, signal } from "../../ffi/eventfd.ts";
import type { Fd } from "../../ffi/fd.ts";
import { statFd } from "../../ffi/file.ts";
import { watchSignals } from "../reactor.ts";

/** How often a ring with no kick fd is looked at. */
const POLL_INTERVAL_MS = 1;

/** Calls `onKick` for the driver's kicks, until disposed of. Takes over `fd`. Without one it polls. */
export function listenForKicks(fd: Fd | undefined, onKick: () => void, onError: (error: Error) => void): Disposable {
  using stack = new DisposableStack();
  if (fd) {
    stack.use(fd).setNonblocking();
    // An eventfd never fills up, so not reading it saves a system call for each kick. A pipe does.
    const mustDrain = statFd(fd.raw).kind !== "other";
    stack.use(watchSignals(fd.raw, () => {
      if (mustDrain) drain(fd.raw);
      onKick();
    }, onError));
  } else {
    stack.adopt(setInterval(onKick, POLL_INTERVAL_MS), clearInterval);
  }
  return stack.move();
}

/** A call or error fd, which the front end may replace or withdraw at any time. */
export class Notifier implements Disposable {
  #fd: Fd | undefined;

  get fd(): number | undefined {
    return this.#fd?.raw;
  }

  /** Takes over `fd`. */
  replace(fd: Fd | undefined): void {
    this.#fd?.close();
    this.#fd = fd;
    fd?.setNonblocking();
  }

  signal(): void {
    if (this.#fd !== undefined) signal(this.#fd.raw);
  }

  [Symbol.dispose](): void {
    this.replace(undefined);
  }
}
