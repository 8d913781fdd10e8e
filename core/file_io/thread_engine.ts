import { Errno } from "../../ffi/libc/errno.ts";
import { allocateOffThread, syncOffThread, transferOffThread } from "../../ffi/libc/threaded_file.ts";
import { reactor } from "../reactor.ts";
import type { Engine, Operation } from "./operation.ts";

/** Deno has at least 32 threads for such calls. The reactor needs one to wait on, so slow disks must not get them all. */
const MAX_THREADS = 28;
/** One engine's share of those, so that a slow disk leaves some for the others. */
const THREADS_PER_ENGINE = 16;

/** The engines of this isolate share these: how many threads they have, and the calls that wait for one. */
let threadCount = 0;
const waiting: (() => void)[] = [];

/** Makes each system call on one of Deno's threads. */
export class ThreadEngine implements Engine {
  readonly capacity = THREADS_PER_ENGINE;

  async start(operation: Operation): Promise<void> {
    if (threadCount < MAX_THREADS) threadCount++;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    reactor().addPendingPromises(1);
    // The call itself fails only if a library is missing.
    const result = await call(operation).catch(() => -Errno.ENOSYS);
    reactor().addPendingPromises(-1);
    if (waiting.length > 0) waiting.shift()!();
    else threadCount--;
    operation.endStep(result);
  }

  submit(): boolean {
    return true;
  }

  [Symbol.dispose](): void {}
}

function call({ kind, fd, vector, mode, position, length }: Operation): Promise<number> {
  if (kind === "sync") return syncOffThread(fd);
  if (kind === "allocate") return allocateOffThread(fd, mode, position, length);
  return transferOffThread(fd, vector, kind === "read", position);
}
