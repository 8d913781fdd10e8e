/** Writing to an inherited stream without waiting for its reader. */
import { EPOLLOUT, pollNow } from "../kernel/epoll.ts";
import { checkReady } from "./errno.ts";
import { O_CLOEXEC, O_NONBLOCK } from "./fd.ts";
import { O_NOCTTY, O_WRONLY, statFd } from "./file.ts";
import { cString, libc } from "./libc.ts";
import { MSG_DONTWAIT, MSG_NOSIGNAL } from "./socket.ts";

/** A pipe takes this much in one piece, and has room for it whenever it is writable. */
export const PIPE_BUF = 4096;

/** A stream that other processes may write to as well. O_NONBLOCK on it would make their writes fail. */
export class SharedStream {
  readonly #raw: number;
  readonly #isSocket: boolean;

  /** It lasts as long as the process. */
  constructor(raw: number) {
    const { kind } = statFd(raw);
    this.#isSocket = kind === "socket";
    // Opened again, a pipe or terminal has flags of its own. That fails for another user's, which leaves poll().
    const own = kind === "pipe" || libc().isatty(raw)
      ? libc().open(cString(`/proc/self/fd/${raw}`), O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0)
      : -1;
    this.#raw = own < 0 ? raw : own;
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
