/** Reading an inherited pipe, FIFO or terminal. */
import { Fd, pipe } from "./fd.ts";
import { O_RDONLY, open, statFd } from "./file.ts";
import { libc } from "./libc.ts";

const SIGTTIN = 21;
const SIG_IGN = 1n;
/** The size of `struct sigaction`, which begins with the handler. */
const SIGACTION_WORDS = 19;

/** Whether `raw` is a pipe with a name, which can get a new writer after its last has gone. */
export function isFifo(raw: number): boolean {
  const status = statFd(raw);
  if (status.kind !== "pipe") return false;
  // All pipes without a name are on one device of their own.
  using stack = new DisposableStack();
  const [unnamed] = pipe().map((end) => stack.use(end));
  return status.identity.split(":")[0] !== statFd(unnamed.raw).identity.split(":")[0];
}

/** Linux stops a background job that reads its terminal. After this call, such a read fails with EIO instead. */
export function failBackgroundReads(): void {
  libc().sigaction(SIGTTIN, new BigUint64Array(SIGACTION_WORDS).fill(SIG_IGN, 0, 1), null);
}

/** `Deno.stdin.close()` leaves fd 0 open. /dev/null takes the number, so that no socket or file gets it. */
export function closeStandardInput(): void {
  new Fd(0).close();
  open("/dev/null", O_RDONLY).release();
}
