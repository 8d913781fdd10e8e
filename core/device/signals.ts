/** The fds over which driver and device notify each other. Each is an eventfd or a pipe. */
import { drain, signal } from "../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import { statFd } from "../../ffi/libc/file.ts";
import { inContext } from "../errors.ts";
import { watchSignals } from "../reactor.ts";

/** Calls `onKick` for the driver's kicks, until it is disposed of. Takes over `fd`. */
export function listenForKicks(fd: Fd, onKick: () => void, onError: (error: Error) => void): Disposable {
  using stack = new DisposableStack();
  stack.use(fd).setNonblocking();
  // An eventfd never fills up, so not reading it saves a system call for each kick. A pipe does fill up.
  const isEventfd = statFd(fd.raw).kind === "other";
  stack.use(watchSignals(fd.raw, () => {
    if (!isEventfd) drain(fd.raw);
    onKick();
  }, onError));
  return stack.move();
}

/** A call or error fd, which the transport may replace or withdraw at any time. */
export class Signal implements Disposable {
  /** It has been given an fd, or told that there is none. */
  assigned = false;
  #fd: Fd | undefined;

  get fd(): number | undefined {
    return this.#fd?.raw;
  }

  /** Takes over `fd`. */
  replace(fd: Fd | undefined): void {
    this.#fd?.close();
    this.#fd = fd;
    this.assigned = true;
    fd?.setNonblocking();
  }

  send(): void {
    if (this.#fd !== undefined) signal(this.#fd.raw);
  }

  [Symbol.dispose](): void {
    this.replace(undefined);
    this.assigned = false;
  }
}

/** Tells both the transport and the program that a queue cannot go on. */
export function reportBroken(index: number, cause: unknown, error: Signal, report: (error: Error) => void): void {
  error.send();
  report(inContext(`Queue ${index} is stopped`, cause));
}
