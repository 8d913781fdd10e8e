/** Writing to an inherited stream without waiting for its reader. */
import { EPOLLOUT, pollNow } from "../kernel/epoll.ts";
import { checkReady } from "./errno.ts";
import { O_CLOEXEC, O_NONBLOCK } from "./fd.ts";
import { O_NOCTTY, O_WRONLY, statFd } from "./file.ts";
import { cString, libc } from "./libc.ts";
import { MSG_DONTWAIT, MSG_NOSIGNAL } from "./socket.ts";

/** A pipe writes up to this many bytes atomically, and has room for them whenever it polls as writable. */
export const PIPE_BUF = 4096;

/** A stream that other processes may write to as well. O_NONBLOCK on it would make their writes fail. */
export class SharedStream {
  readonly #raw: number;
  readonly #isSocket: boolean;

  /** A stream is never closed, so create one for each fd and keep it. */
  constructor(raw: number) {
    const { kind } = statFd(raw);
    this.#isSocket = kind === "socket";
    // Reopening a pipe or terminal gives it flags of its own, so O_NONBLOCK affects nobody else. That fails if another
    // user owns it, and then only the poll() in `write` keeps the call from blocking.
    const reopened = kind === "pipe" || libc().isatty(raw)
      ? libc().open(cString(`/proc/self/fd/${raw}`), O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0)
      : -1;
    this.#raw = reopened < 0 ? raw : reopened;
  }

  /** Takes at most {@link PIPE_BUF} bytes. Returns their count, or `undefined` if no room comes within `timeoutMs`. */
  write(bytes: Uint8Array, timeoutMs = 0): number | undefined {
    if (!pollNow(this.#raw, EPOLLOUT, timeoutMs)) return undefined;
    const length = Math.min(bytes.length, PIPE_BUF);
    const count = this.#isSocket
      ? libc().send(this.#raw, bytes, length, MSG_DONTWAIT | MSG_NOSIGNAL)
      : libc().write(this.#raw, bytes, length);
    return checkReady(count, "write");
  }
}
