/** Reading any kind of file from start to end, without waiting on this thread. */
import { check, Errno, SystemError } from "./errno.ts";
import { type Fd, O_NONBLOCK } from "./fd.ts";
import { O_NOCTTY, O_RDONLY, open, statFd } from "./file.ts";
import { IoVector } from "./io_vector.ts";
import { addressOf, libc } from "./libc.ts";
import { transferOffThread } from "./threaded_file.ts";

export class SequentialFile implements Disposable {
  /** A FIFO that is at its end can get another writer. */
  readonly isPipe: boolean;
  readonly #fd: Fd;
  /** Pipes and terminals heed O_NONBLOCK. Files do not, and nor does every driver behind /dev/hwrng. */
  readonly #mayBlock: boolean;
  readonly #vector = new IoVector(1);
  #position = 0;

  constructor(path: string) {
    using stack = new DisposableStack();
    const { raw } = this.#fd = stack.use(open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY));
    // A folder can be opened, but fails even an empty read.
    check(libc().read(raw, new Uint8Array(1), 0), `read ${path}`);
    this.isPipe = statFd(raw).kind === "pipe";
    this.#mayBlock = !this.isPipe && !libc().isatty(raw);
    stack.move();
  }

  /**
   * Resolves with the count of bytes, 0 at the end, or `undefined` if there are none yet. Until then the caller must keep
   * `into` alive, and must neither read again nor dispose of the file.
   */
  async read(into: Uint8Array): Promise<number | undefined> {
    if (!this.#mayBlock) return this.#fd.read(into);
    this.#vector.clear();
    this.#vector.push(Number(addressOf(into)), into.length);
    const result = await transferOffThread(this.#fd.raw, this.#vector, true, this.#position);
    if (result === -Errno.EAGAIN || result === -Errno.EINTR) return undefined;
    if (result < 0) throw new SystemError("read", -result);
    this.#position += result;
    return result;
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
}
