/** vDPA devices are made by the kernel, so the back end and its front ends run inside a guest. */
import assert from "node:assert/strict";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { debianProgram, denoFiles, execute, Guest, TempDir, testOn } from "./harness/mod.ts";
import { buildModules } from "./harness/module_build.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const TIMEOUT_MS = 8 * 60_000;
/** What the guest runs, by its path there. Under emulation, one bundle starts much sooner than its modules would. */
const BUNDLES = { "/vdpa.js": "cli/vdpa.ts", "/vdpa_test.js": "tests/vm/vdpa/in_guest.ts" };
const FIRMWARE = ["seabios/bios-256k.bin", "qemu/kvmvapic.bin"];
const TCG_MODULE = "/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so";

/** In the order of loading. */
function buildSimulators(): Promise<string[]> {
  const sources = ["drivers/vhost/vringh.c", "drivers/vdpa/vdpa_sim/*.[ch]"];
  return buildModules("vdpa_sim", ["vringh", "vdpa_sim", "vdpa_sim_blk", "vdpa_sim_net"], sources);
}

async function guestFiles(dir: TempDir): Promise<Record<string, string>> {
  const files = await denoFiles();
  for (const [path, entry] of Object.entries(BUNDLES)) {
    files[path] = dir.file(path.slice(1));
    await execute([Deno.execPath(), "bundle", "--quiet", "--output", files[path], entry], { cwd: ROOT });
  }
  for (const [i, path] of (await buildSimulators()).entries()) files[`/simulators/${i}.ko`] = path;
  const { root } = await debianProgram("stable", "qemu-system-x86_64");
  for (const path of FIRMWARE) files[`/firmware/${basename(path)}`] = `${root}/usr/share/${path}`;
  // Debian's QEMU loads its emulator as a module.
  files[TCG_MODULE] = root + TCG_MODULE;
  return files;
}

await testOn("sid", "vDPA devices serve a front end's rings", async () => {
  using dir = new TempDir();
  await using guest = await Guest.boot({
    stack: "sid",
    memoryMiB: 1536,
    modules: ["vhost_vdpa", "vduse"],
    programs: [["vdpa", "iproute2"], ["qemu-storage-daemon", "qemu-system-common"], "qemu-system-x86_64"],
    files: await guestFiles(dir),
  });
  await guest.run("for module in /simulators/*.ko; do insmod $module || exit; done");
  const { output } = await guest.tryRun(
    "ulimit -l unlimited; NO_COLOR=1 DENO_NO_UPDATE_CHECK=1 deno test -A --no-check /vdpa_test.js",
    { timeoutMs: TIMEOUT_MS },
  );
  // Each step's result, without the logs of the processes.
  console.log(output.match(/^.* \.\.\. .*/gm)?.join("\n"));
  assert.ok(/\bok \| 5 passed \(\d+ steps\) \| 0 failed \(/.test(output), output + guest.report());
}, buildSimulators);
