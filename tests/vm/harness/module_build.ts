/** Builds modules of Linux that the configuration of sid's kernel leaves out. */
import { Apt } from "./apt.ts";
import { cached } from "./cache.ts";
import { execute } from "./child.ts";
import { guestKernel } from "./kernel.ts";

const BUILD_TIMEOUT_MS = 10 * 60_000;
/** What Kbuild runs and the headers' package takes for granted. */
const BUILD_TOOLS = ["base-files", "coreutils", "dash", "diffutils", "findutils", "grep", "make", "mawk", "sed"];

/**
 * Returns the path of each of `modules`, which are one file of C each. Building needs user namespaces.
 *
 * @param sources Patterns for their files in Linux's tree, such as `drivers/vhost/vringh.c`.
 */
export async function buildModules(name: string, modules: string[], sources: string[]): Promise<string[]> {
  const [{ name: release }] = Deno.readDirSync(`${(await guestKernel("sid")).root}/lib/modules`);
  const folder = await cached(`sid-${name}-${release}`, async (folder) => {
    const root = `${folder}/root`;
    for (const name of ["module", "proc"]) await Deno.mkdir(`${root}/${name}`, { recursive: true });
    const apt = await Apt.open("sid");
    const toolchain = await apt.closure([`linux-headers-${release}`, ...BUILD_TOOLS]);
    await apt.unpack([...toolchain, ...await apt.dependencies("linux-source", /^linux-source-/)], root);
    await Deno.symlink("mawk", `${root}/usr/bin/awk`);

    const options = { cwd: `${root}/module`, timeoutMs: BUILD_TIMEOUT_MS };
    const archive = [...Deno.readDirSync(`${root}/usr/src`)].find(({ name }) => /^linux-source-.*\.tar/.test(name))!;
    const members = ["--transform=s,.*/,,", "--wildcards", ...sources.map((path) => `*/${path}`)];
    await execute(["tar", "-xf", `../usr/src/${archive.name}`, ...members], options);
    await Deno.writeTextFile(`${root}/module/Kbuild`, `obj-m := ${modules.map((name) => `${name}.o`).join(" ")}\n`);
    // The kernel's flags need the compiler that built it, which runs only among sid's files. objtool reads /proc.
    await execute([
      ...["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc", `--root=${root}`],
      ...["/usr/bin/env", "-i", "PATH=/usr/bin", "make", "-j2", "-C", `/usr/src/linux-headers-${release}`, "M=/module"],
    ], options);
    for (const name of modules) await Deno.rename(`${root}/module/${name}.ko`, `${folder}/${name}.ko`);
    await Deno.remove(root, { recursive: true });
  });
  return modules.map((name) => `${folder}/${name}.ko`);
}
