/** Builds Linux's virtio_can driver for sid's kernel, whose configuration leaves it out. */
import { guestKernel } from "../harness/kernel.ts";
import { Apt, cached, execute } from "../harness/mod.ts";

const BUILD_TIMEOUT_MS = 10 * 60_000;
/** What Kbuild runs and the headers' package takes for granted. */
const BUILD_TOOLS = ["base-files", "coreutils", "dash", "diffutils", "findutils", "grep", "make", "mawk", "sed"];

/** Returns the path of `virtio_can.ko`. Building needs user namespaces. */
export async function buildDriverModule(): Promise<string> {
  const [{ name: release }] = Deno.readDirSync(`${(await guestKernel("sid")).root}/lib/modules`);
  const folder = await cached(`sid-virtio_can-${release}`, async (folder) => {
    const root = `${folder}/root`;
    for (const name of ["module", "proc"]) await Deno.mkdir(`${root}/${name}`, { recursive: true });
    const apt = await Apt.open("sid");
    const toolchain = await apt.closure([`linux-headers-${release}`, ...BUILD_TOOLS]);
    await apt.unpack([...toolchain, ...await apt.dependencies("linux-source", /^linux-source-/)], root);
    await Deno.symlink("mawk", `${root}/usr/bin/awk`);

    const options = { cwd: `${root}/module`, timeoutMs: BUILD_TIMEOUT_MS };
    const archive = [...Deno.readDirSync(`${root}/usr/src`)].find(({ name }) => /^linux-source-.*\.tar/.test(name))!;
    const member = ["--strip-components=4", "--occurrence", "--wildcards", "*/drivers/net/can/virtio_can.c"];
    await execute(["tar", "-xf", `../usr/src/${archive.name}`, ...member], options);
    await Deno.writeTextFile(`${root}/module/Kbuild`, "obj-m := virtio_can.o\n");
    // The kernel's flags need the compiler that built it, which runs only among sid's files. objtool reads /proc.
    await execute([
      ...["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc", `--root=${root}`],
      ...["/usr/bin/env", "-i", "PATH=/usr/bin", "make", "-C", `/usr/src/linux-headers-${release}`, "M=/module"],
    ], options);
    await Deno.rename(`${root}/module/virtio_can.ko`, `${folder}/virtio_can.ko`);
    await Deno.remove(root, { recursive: true });
  });
  return `${folder}/virtio_can.ko`;
}
