import { divertCStderr } from "../../ffi/libc/c_stderr.ts";
import { Readiness, watch } from "../../mod.ts";
import type { Log } from "../frame/mod.ts";

const READ_BYTES = 4096;

/**
 * Sends what native libraries print on standard error to the log, which escapes it and limits its rate. virgl and Mesa
 * print some of a guest's mistakes there directly, without calling their callback for messages.
 */
export function logNativeMessages(log: Log): Disposable {
  // This fd stays open, as the libraries may print until the process ends.
  const source = divertCStderr();
  const stack = new DisposableStack();
  const bytes = new Uint8Array(READ_BYTES);
  const read = () => {
    // Many messages have no newline, so the text is logged without waiting for one.
    const text = new TextDecoder().decode(bytes.subarray(0, source.read(bytes) ?? 0));
    for (const line of text.split("\n")) if (line.trim()) log.write("info", line.trim());
  };
  // The last messages may explain a start that failed.
  stack.defer(read);
  stack.use(watch(source.raw, read, (error) => log.write("error", error.message))).want(Readiness.READABLE);
  return stack;
}
