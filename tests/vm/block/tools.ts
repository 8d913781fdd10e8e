/** Programs that test a disk. */
import { Apt, cached, debianProgram, execute } from "../harness/mod.ts";

/** Sid's QEMU tools, with the module by which they are a client of vhost-user-blk, and libblkio under it. */
export interface BlockTools {
  /** The path of libblkio, which also loads on Debian 12. */
  readonly libblkio: string;
  /** The command that runs `qemu-io`, `qemu-img` or `qemu-storage-daemon`. */
  command(name: string): string[];
}

export async function blockTools(): Promise<BlockTools> {
  const root = await cached("sid-block-tools", async (folder) => {
    const apt = await Apt.open("sid");
    // The other modules of qemu-block-extra would bring in Ceph and Gluster.
    await apt.unpack([...await apt.closure(["qemu-utils", "libblkio1"]), "qemu-block-extra"], folder);
  });
  const libraries = `${root}/usr/lib/x86_64-linux-gnu`;
  const loader = [`${libraries}/ld-linux-x86-64.so.2`, "--library-path", libraries];
  return {
    libblkio: `${libraries}/libblkio.so.1`,
    command: (name) => ["env", `QEMU_MODULE_DIR=${libraries}/qemu`, ...loader, `${root}/usr/bin/${name}`],
  };
}

/** Debian 12's fio and its libraries, as files for a guest. One library is in a folder that the harness does not search. */
export async function fioFiles(): Promise<Record<string, string>> {
  const { root, path, argv } = await debianProgram("stable", "fio");
  const [loader, flag, folders] = argv.slice(-4);
  const listing = await execute([loader, flag, `${folders}:${root}/usr/lib/x86_64-linux-gnu/ceph`, "--list", path]);
  const libraries = [...listing.matchAll(/^\s*(lib\S+) => (.+) \(0x/gm)]
    .map(([, name, file]) => [`/usr/lib/x86_64-linux-gnu/${name}`, file]);
  return { "/usr/bin/fio": path, "/lib64/ld-linux-x86-64.so.2": loader, ...Object.fromEntries(libraries) };
}
