/** Builds a guest's whole file system: busybox, modules, and the programs that a test asks for. */
import { cpioArchive } from "./cpio.ts";
import { type Kernel, readModules } from "./kernel.ts";
import { debianProgram, libraries } from "./programs.ts";

export interface GuestContents {
  /** Kernel modules to load at boot. What they depend on is added. */
  modules?: readonly string[];
  /**
   * Programs of Debian 12, on either stack: a name, or a name and its package. They go in /usr/bin with their
   * libraries. Busybox's shell prefers its own applets, so call a program such as `ip` by its full path.
   */
  programs?: readonly (string | readonly [name: string, pkg: string])[];
  /** Other files, by absolute path in the guest: the path of a file on the host, or the contents. */
  files?: Readonly<Record<string, string | Uint8Array>>;
}

/** If a step fails, init ends and the kernel panics, which ends the guest with the reason in its log. */
const INIT_PROLOGUE = `#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin HOME=/tmp
mkdir -p /proc /sys /dev /run /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ip link set lo up
cd /tmp
`;

/** Writes an initramfs to `path`. Its init runs the shell text `main` once the modules are loaded. */
export async function writeInitramfs(
  path: string,
  kernel: Kernel,
  { modules = [], programs = [], files = {} }: GuestContents,
  main: string,
): Promise<void> {
  const sources: Record<string, string | Uint8Array> = {
    "/bin/busybox": (await debianProgram("stable", "busybox")).path,
  };
  for (const wanted of programs) {
    const [name, pkg] = typeof wanted === "string" ? [wanted] : wanted;
    const program = await debianProgram("stable", name, pkg);
    Object.assign(sources, { [`/usr/bin/${name}`]: program.path }, await libraries(program));
  }

  let init = INIT_PROLOGUE;
  for (const [name, data] of await readModules(kernel, modules)) {
    sources[`/modules/${name}`] = data;
    init += `insmod /modules/${name}\n`;
  }
  sources["/init"] = new TextEncoder().encode(`${init}set +e\n${main}`);

  const contents = new Map<string, Uint8Array>();
  for (const [target, source] of Object.entries({ ...sources, ...files })) {
    contents.set(target, typeof source === "string" ? await Deno.readFile(source) : source);
  }
  await Deno.writeFile(path, cpioArchive(contents));
}
