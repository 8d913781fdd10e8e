/** The host's side needs uinput, so the back end runs inside a guest, with our own front end in place of QEMU. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { execute, Guest, TempDir, testOn } from "./harness/mod.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const INNER = "tests/vm/input/evdev_in_guest.ts";
const TIMEOUT_MS = 8 * 60_000;

/** Deno, its libraries and the modules, with what it makes of them: under emulation, that would take it long. */
async function guestFiles(denoDir: string): Promise<Record<string, string>> {
  const deno = ["env", `DENO_DIR=${denoDir}`, Deno.execPath()];
  const paths = [`${ROOT}deno.json`, ...(await execute(["ldd", Deno.execPath()])).match(/\/\S+/g)!];
  for (const entry of [INNER, "cli/input.ts"]) {
    await execute([...deno, "cache", entry], { cwd: ROOT });
    const { modules } = JSON.parse(await execute([...deno, "info", "--json", entry], { cwd: ROOT }));
    paths.push(...modules.flatMap(({ local }) => local ?? []));
  }
  await execute([...deno, "run", "--allow-ffi", "cli/input.ts", "--version"], { cwd: ROOT });
  paths.push(...(await execute(["find", denoDir, "-type", "f"])).trim().split("\n"));
  return { "/usr/bin/deno": Deno.execPath(), ...Object.fromEntries(paths.map((path) => [path, path])) };
}

await testOn("stable", "real evdev devices pass through", async () => {
  using denoDir = new TempDir();
  await using guest = await Guest.boot({
    stack: "stable",
    memoryMiB: 1024,
    modules: ["uinput", "evdev", "virtio_input"],
    files: await guestFiles(denoDir.path),
    kernelArgs: ["vhostkit_input_test"],
    qemuArgs: ["-device", "virtio-keyboard-pci,serial=SN-42"],
  });
  const output = await guest.run(
    `cd '${ROOT}'; DENO_DIR='${denoDir.path}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1 deno test -A --no-check ${INNER}`,
    { timeoutMs: TIMEOUT_MS },
  );
  assert.match(output, /\bok \| \d\d passed \| 0 failed \(/);
});
