import { Errno } from "../../ffi/libc/errno.ts";
import { allocateOffThread, syncOffThread, transferOffThread } from "../../ffi/libc/threaded_file.ts";
import { reactor } from "../reactor.ts";
import type { Engine, Operation } from "./operation.ts";

/** Deno has at least 32 threads for such calls. The reactor needs one to wait on, so a slow disk must not get them all. */
const MAX_THREADS = 16;

/** Makes each system call on one of Deno's threads. */
export class ThreadEngine implements Engine {
  readonly capacity = MAX_THREADS;

  async start(operation: Operation): Promise<void> {
    reactor().addPendingPromises(1);
    // The call itself fails only if a library is missing.
    const result = await call(operation).catch(() => -Errno.ENOSYS);
    reactor().addPendingPromises(-1);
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
