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

/** How many fds a process has open. The reactor and the first listener open a few for good, so warm up first. */
export function fdCount(pid: number | "self" = "self"): number {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].length;
}

/** How many mappings of shared memory a process has. Others come and go with the JavaScript heap. */
export function mappingCount(pid: number | "self" = "self"): number {
  return Deno.readTextFileSync(`/proc/${pid}/maps`).split("\n").filter((line) => line.includes("/memfd:")).length;
}
