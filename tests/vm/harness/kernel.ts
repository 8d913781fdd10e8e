/** Debian's kernels and their modules. */
import { existsSync } from "node:fs";
import { Apt, type Stack } from "./apt.ts";
import { cached } from "./cache.ts";
import { execute } from "./child.ts";
import { stableProgram } from "./programs.ts";

export interface Kernel {
  /** The folder that holds `lib/modules`. */
  root: string;
  image: string;
}

/** The kernel that QEMU boots for `stack`. */
export function guestKernel(stack: Stack): Promise<Kernel> {
  return cachedKernel(`${stack}-linux`, async (root) => {
    const apt = await Apt.open(stack);
    const [image] = await apt.dependencies("linux-image-amd64", /^linux-image-/);
    // Debian 12 has everything in the one package. Later releases split it.
    await apt.unpack([image, ...await apt.dependencies(image, /^linux-(base|binary|modules)-/)], root);
    if (!existsSync(`${root}/lib`)) await Deno.symlink("usr/lib", `${root}/lib`);
    const [path] = (await execute(["find", ".", "-type", "f", "-name", "vmlinuz*"], { cwd: root })).split("\n");
    await Deno.symlink(path, `${root}/image`);
  });
}

/** Debian 12's User-mode Linux, whose image is a program. */
export function userModeKernel(): Promise<Kernel> {
  return cachedKernel("stable-user-mode-linux", async (root) => {
    await (await Apt.open("stable")).unpack(["user-mode-linux"], root);
    await Deno.symlink("usr/lib/uml", `${root}/lib`);
    await Deno.symlink("usr/bin/linux.uml", `${root}/image`);
  });
}

/** The uncompressed contents of these modules and all that they need, by name, in load order. */
export async function readModules({ root }: Kernel, names: readonly string[]): Promise<Map<string, Uint8Array>> {
  const modprobe = [...await kmod("modprobe"), "-C", "/dev/null", "-d", root, "-S", release(root)];
  const plan = await execute([...modprobe, "--show-depends", "--all", ...names]);
  const modules = new Map<string, Uint8Array>();
  for (const [, path, name] of plan.matchAll(/^insmod (.*\/([^/]+\.ko)(?:\.xz)?)/gm)) {
    if (!modules.has(name)) modules.set(name, await (path.endsWith(".xz") ? unxz(path) : Deno.readFile(path)));
  }
  return modules;
}

async function cachedKernel(name: string, unpack: (root: string) => Promise<void>): Promise<Kernel> {
  const depmod = await kmod("depmod");
  const root = await cached(name, async (folder) => {
    await unpack(folder);
    await execute([...depmod, "-b", folder, release(folder)]);
  });
  return { root, image: `${root}/image` };
}

/** kmod picks its job by argv[0]. Its links are absolute and so point out of the cache; the loader sets the name. */
async function kmod(tool: string): Promise<string[]> {
  return (await stableProgram("kmod")).toSpliced(-1, 0, "--argv0", tool);
}

function release(root: string): string {
  return [...Deno.readDirSync(`${root}/lib/modules`)][0].name;
}

async function unxz(path: string): Promise<Uint8Array> {
  const { success, stdout } = await new Deno.Command("xz", { args: ["-dc", path], stderr: "inherit" }).output();
  if (!success) throw new Error(`Cannot decompress ${path}`);
  return stdout;
}
