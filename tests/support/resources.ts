import { eventfd } from "../../ffi/kernel/eventfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";

export interface TempDir extends Disposable {
  readonly path: string;
  /** The path of a file in it. */
  join(name: string): string;
}

/** It is in /tmp whatever TMPDIR says, because the path of a Unix socket must be short. */
export function tempDir(): TempDir {
  const path = Deno.makeTempDirSync({ dir: "/tmp", prefix: "vk" });
  return {
    path,
    join: (name) => `${path}/${name}`,
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}

/** What each fd of a process refers to. One that closes meanwhile, as the listing's own does, is left out. */
function openFiles(pid: number | "self"): string[] {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].flatMap(({ name }) => {
    try {
      return [Deno.readLinkSync(`/proc/${pid}/fd/${name}`)];
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return [];
      throw error;
    }
  });
}

// The first listener has Deno open the fds of its signal thread. Otherwise it does so half a second after its start.
Deno.addSignalListener("SIGWINCH", Object);
Deno.removeSignalListener("SIGWINCH", Object);

/** A child script may import this without the permission to read /proc. */
const mayList = Deno.permissions.querySync({ name: "read" }).state === "granted";
/** Deno closes a socket of an earlier test file's runtime at a time of its own. */
const EARLIER_SOCKETS = new Set(mayList ? openFiles("self").filter((file) => file.startsWith("socket:")) : []);

/** How many fds a process has open. The reactor and the first listener open a few for good, so warm up first. */
export function fdCount(pid: number | "self" = "self"): number {
  return openFiles(pid).filter((file) => !EARLIER_SOCKETS.has(file)).length;
}

/** Opens fds until the process may have no more. It is for a script with `maxFds`. */
export function useUpFds(): Fd[] {
  const all = [];
  try {
    while (true) all.push(eventfd());
  } catch {
    return all;
  }
}

/** A line for each mapping of a process. */
export function mappingsOf(pid: number | "self" = "self"): string[] {
  return Deno.readTextFileSync(`/proc/${pid}/maps`).trimEnd().split("\n");
}

/** How many mappings of shared memory a process has. Others come and go with the JavaScript heap. */
export function mappingCount(pid: number | "self" = "self"): number {
  return mappingsOf(pid).filter((line) => line.includes("/memfd:")).length;
}
