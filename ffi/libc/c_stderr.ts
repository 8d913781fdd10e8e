/** C's `stderr`, on which native libraries print. Deno writes to fd 2 without it. */
import { SystemError } from "./errno.ts";
import { type Fd, pipe } from "./fd.ts";
import { bufferAt, cString, errno, openLibrary } from "./libc.ts";

const SYMBOLS = {
  dlsym: { parameters: [/* handle */ "pointer", /* name */ "buffer"], result: "usize" },
  fdopen: { parameters: ["i32", /* mode */ "buffer"], result: "usize" },
  setbuf: { parameters: [/* stream */ "usize", /* buffer */ "pointer"], result: "void" },
} as const satisfies Deno.ForeignLibraryInterface;

/** Redirects C's `stderr` to a pipe permanently, and returns the read end. Output is dropped while the pipe is full. */
export function divertCStderr(): Fd {
  const { dlsym, fdopen, setbuf } = openLibrary("libdl.so.2", "the package libc6", SYMBOLS);
  using stack = new DisposableStack();
  const [reader, writer] = pipe().map((end) => stack.use(end));
  const stream = fdopen(writer.raw, cString("w"));
  if (stream === 0n) throw new SystemError("divert standard error", errno());
  stack.move();
  setbuf(stream, null);
  // In glibc, `stderr` is an ordinary variable that can be assigned to.
  new BigUint64Array(bufferAt(dlsym(null, cString("stderr")), 8))[0] = stream;
  return reader;
}
