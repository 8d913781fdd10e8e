/** Programs from Debian's packages, run from the cache on their own release's loader and libraries. */
import { existsSync } from "node:fs";
import { Apt, type Stack } from "./apt.ts";
import { cached } from "./cache.ts";
import { execute } from "./child.ts";

const PROGRAM_FOLDERS = ["usr/bin", "usr/sbin", "bin", "sbin", "usr/lib/qemu"];
const LIBRARY_FOLDERS = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"];

/** The package of each program that is not named after it. */
const PACKAGES: Record<string, string> = {
  "busybox": "busybox-static",
  "dpdk-testpmd": "dpdk-dev",
  "ip": "iproute2",
  "qemu-system-x86_64": "qemu-system-x86",
};

export interface Program {
  /** The folder that holds the program's package and all that it needs. */
  root: string;
  /** The executable file. */
  path: string;
  /** The command that runs it on the host, to put before its arguments. The process keeps its pid. */
  argv: string[];
}

/** Fetches a program unless it is in the cache. */
export async function debianProgram(stack: Stack, name: string, pkg = PACKAGES[name] ?? name): Promise<Program> {
  const root = await cached(`${stack}-${pkg}`, async (folder) => {
    const apt = await Apt.open(stack);
    await apt.unpack(await apt.closure([pkg]), folder);
  });
  const path = PROGRAM_FOLDERS.map((folder) => `${root}/${folder}/${name}`).find((path) => existsSync(path));
  if (!path) throw new Error(`Cannot find the program ${name} in the package ${pkg}`);
  // Without the variable, QEMU's programs would load the modules of a QEMU that is installed on the host.
  const env = ["env", `QEMU_MODULE_DIR=${root}/${LIBRARY_FOLDERS[0]}/qemu`];
  return { root, path, argv: [...env, ...loader(root), path] };
}

/** The command that runs a program of Debian 12, such as `socat`. */
export async function stableProgram(name: string, pkg?: string): Promise<string[]> {
  return (await debianProgram("stable", name, pkg)).argv;
}

/** The command that runs a program of sid, such as `vhost-device-vsock`. */
export async function sidProgram(name: string, pkg?: string): Promise<string[]> {
  return (await debianProgram("sid", name, pkg)).argv;
}

/** The files that the loader opens for `program`, each under the path that it has on a Debian system. */
export async function libraries({ root, path }: Program): Promise<Record<string, string>> {
  const command = loader(root);
  if (command.length === 0) return {};
  const files: Record<string, string> = { "/lib64/ld-linux-x86-64.so.2": command[0] };
  for (const [, name, file] of (await execute([...command, "--list", path])).matchAll(/^\s*(lib\S+) => (.+) \(0x/gm)) {
    files[`/${LIBRARY_FOLDERS[0]}/${name}`] = file;
  }
  return files;
}

/** Empty for a statically linked program, whose package does not bring libc along. */
function loader(root: string): string[] {
  const folders = LIBRARY_FOLDERS.map((folder) => `${root}/${folder}`);
  const path = folders.map((folder) => `${folder}/ld-linux-x86-64.so.2`).find((path) => existsSync(path));
  return path ? [path, "--library-path", folders.join(":")] : [];
}
