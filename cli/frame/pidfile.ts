import { O_CREAT, O_RDWR, open, OwnedPath, readAll, rewrite, statFd, statPath, tryLock } from "../../ffi/libc/file.ts";

const MAX_PIDFILE_BYTES = 32;

/** Writes this process's id to `path`, and removes the file on disposal. Only a stale pidfile is replaced. */
export function writePidfile(path: string): Disposable {
  const refuse = (reason: string) => new Error(`Cannot write the pidfile ${path}: ${reason}`);
  if ((statPath(path)?.kind ?? "file") !== "file") throw refuse("it exists and is not a regular file");
  using stack = new DisposableStack();
  const file = stack.use(open(path, O_RDWR | O_CREAT, 0o644));
  if (!tryLock(file)) throw refuse("a running process holds it");
  const isPidfile = statFd(file.raw).size <= MAX_PIDFILE_BYTES
    && /^\d*\s*$/.test(new TextDecoder().decode(readAll(file, path, MAX_PIDFILE_BYTES)));
  if (!isPidfile) throw refuse("it exists and holds something other than a process id");
  stack.use(new OwnedPath(path));
  rewrite(file, path, new TextEncoder().encode(`${Deno.pid}\n`));
  return stack.move();
}
