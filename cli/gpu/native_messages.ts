import { divertCStderr } from "../../ffi/libc/c_stderr.ts";
import { Readiness, watch } from "../../mod.ts";
import type { Log } from "../frame/mod.ts";

const READ_BYTES = 4096;

/**
 * Puts what native libraries print into the log, and so under its rules. virgl and Mesa print a guest's mistakes past
 * their own callback for messages.
 */
export function logNativeMessages(log: Log): Disposable {
  // It stays open, as the libraries may print until the process ends.
  const source = divertCStderr();
  const stack = new DisposableStack();
  const bytes = new Uint8Array(READ_BYTES);
  const read = () => {
    // Many of them have no line end, so nothing waits for one.
    const text = new TextDecoder().decode(bytes.subarray(0, source.read(bytes) ?? 0));
    for (const line of text.split("\n")) if (line.trim()) log.write("info", line.trim());
  };
  // These may tell why a start failed.
  stack.defer(read);
  stack.use(watch(source.raw, read, (error) => log.write("error", error.message))).want(Readiness.READABLE);
  return stack;
}
