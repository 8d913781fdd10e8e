/** `deno task install`. */
import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { VERSION } from "../common/options.ts";
import { UsageError } from "../frame/args.ts";
import { runProgram } from "../frame/program.ts";
import { bundle } from "./bundle.ts";
import { DEVICES, executableOf, EXECUTABLES, ROOT } from "./executables.ts";

const UNITS = ["vhost-user-vsock@.socket", "vhost-user-vsock@.service"];
/** The prefix that the units in examples/ are written for. */
const DEFAULT_PREFIX = "/usr/local";

/** Replaces a file atomically, so that a running executable keeps its old file and nobody sees half of the new one. */
async function installFile(path: string, contents: string | Uint8Array, mode: number): Promise<void> {
  await Deno.mkdir(dirname(path), { recursive: true });
  const temporary = await Deno.makeTempFile({ dir: dirname(path), prefix: "." });
  try {
    await Deno.writeFile(temporary, typeof contents === "string" ? new TextEncoder().encode(contents) : contents);
    await Deno.chmod(temporary, mode);
    await Deno.rename(temporary, path);
  } finally {
    await Deno.remove(temporary).catch(() => {});
  }
  console.log(path);
}

await runProgram({
  name: "deno task install",
  version: VERSION,
  summary: "Installs the executables, the descriptors by which libvirt finds them, and example units for systemd.",
  usage: ["[--prefix FOLDER] [FLAGS]"],
  flags: {
    prefix: { value: "FOLDER", help: `They go in its bin and share (default: ${DEFAULT_PREFIX})` },
    descriptors: { value: "FOLDER", help: "Where the descriptors go (default: share/qemu/vhost-user in the prefix)" },
    from: { value: "FOLDER", help: "Executables from `deno task compile` (default: bundles, made afresh)" },
    destdir: { value: "FOLDER", help: "Write all of it below this folder instead, for a package" },
  },
  example: "deno task install --prefix ~/.local --descriptors ~/.config/qemu/vhost-user",
  async run(flags) {
    await using stack = new AsyncDisposableStack();
    const prefix = resolve(flags.prefix ?? DEFAULT_PREFIX);
    const descriptors = resolve(flags.descriptors ?? join(prefix, "share/qemu/vhost-user"));
    const staged = (...parts: string[]) => join(flags.destdir ?? "/", ...parts);
    const from = flags.from
      ?? stack.adopt(await Deno.makeTempDir(), (path) => Deno.remove(path, { recursive: true }));
    if (!flags.from) await bundle(from);
    const missing = [...EXECUTABLES.keys()].find((name) => !existsSync(join(from, name)));
    if (missing) throw new UsageError(`${from} has no ${missing}. Run deno task compile or deno task bundle first`);

    for (const name of EXECUTABLES.keys()) {
      await installFile(staged(prefix, "bin", name), await Deno.readFile(join(from, name)), 0o755);
    }
    // libvirt knows no type for CAN, vDPA, GPIO or I2C, and one unknown type makes its whole search fail.
    for (const type of DEVICES.filter((device) => !["can", "vdpa", "gpio", "i2c"].includes(device))) {
      const descriptor = { description: `vhostkit ${type}`, type, binary: join(prefix, "bin", executableOf(type)) };
      await installFile(
        staged(descriptors, `50-vhostkit-${type}.json`),
        `${JSON.stringify(descriptor, undefined, 2)}\n`,
        0o644,
      );
    }
    for (const name of UNITS) {
      const unit = await Deno.readTextFile(`${ROOT}examples/systemd/${name}`);
      const binary = JSON.stringify(join(prefix, "bin/vhost-user-vsock")).replaceAll("%", "%%");
      const text = unit.replace(`${DEFAULT_PREFIX}/bin/vhost-user-vsock`, () => binary);
      await installFile(staged(prefix, "share/vhostkit/systemd", name), text, 0o644);
    }
  },
});
