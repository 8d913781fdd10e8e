/** No packaged monitor sends Xen's regions, so the back end and our own front end both run inside a Xen dom0. */
import assert from "node:assert/strict";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { gunzipSync } from "node:zlib";
import { Apt, cached, execute, Guest, TempDir, testOn } from "./harness/mod.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const INNER = "tests/vm/xen/in_dom0.ts";
const ENTRIES = [INNER, "tests/core/offload/ring_worker.ts", "examples/block.ts"];
const TIMEOUT_MS = 8 * 60_000;

/** The hypervisor, and the libraries with which the test makes a domain and looks at its memory. */
function fetchXen(): Promise<string> {
  return cached("stable-xen", async (folder) => {
    const apt = await Apt.open("stable");
    const libraries = (await apt.closure(["libxenmisc4.17"])).filter((name) => name.startsWith("libxen"));
    await apt.unpack(["xen-hypervisor-4.17-amd64", ...libraries], folder);
    await Deno.writeFile(`${folder}/xen`, gunzipSync(await Deno.readFile(`${folder}/boot/xen-4.17-amd64.gz`)));
  });
}

async function guestFiles(xen: string, denoDir: string): Promise<Record<string, string>> {
  const deno = ["env", `DENO_DIR=${denoDir}`, Deno.execPath()];
  const find = async (...args: string[]) => (await execute(["find", ...args])).trim().split("\n");
  const paths = [`${ROOT}deno.json`, ...(await execute(["ldd", Deno.execPath()])).match(/\/\S+/g)!];
  for (const entry of ENTRIES) {
    await execute([...deno, "cache", entry], { cwd: ROOT });
    const { modules } = JSON.parse(await execute([...deno, "info", "--json", entry], { cwd: ROOT }));
    paths.push(...modules.flatMap(({ local }) => local ?? []));
  }
  // Under emulation, compiling the modules would take longer than the tests.
  await execute([...deno, "run", "-A", "--no-config", "examples/block.ts", "--help"], { cwd: ROOT });
  await execute([...deno, "test", "-A", "--no-check", "--filter", "no such test", INNER], { cwd: ROOT });
  paths.push(...await find(denoDir, "-type", "f"));
  const libraries = await find(`${xen}/usr/lib`, "-name", "libxen*.so.*");
  return {
    "/usr/bin/deno": Deno.execPath(),
    ...Object.fromEntries(paths.map((path) => [path, path])),
    ...Object.fromEntries(libraries.map((path) => [`/lib/x86_64-linux-gnu/${basename(path)}`, path])),
  };
}

await testOn("stable", "in a Xen dom0, devices work on foreign and grant regions", async () => {
  using denoDir = new TempDir();
  const xen = await fetchXen();
  await using guest = await Guest.boot({
    stack: "stable",
    xen: `${xen}/xen`,
    memoryMiB: 2048,
    modules: ["xen-gntdev", "xen-gntalloc", "xen-privcmd"],
    files: await guestFiles(xen, denoDir.path),
  });
  const output = await guest.run(
    `cd '${ROOT}'; DENO_DIR='${denoDir.path}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1 deno test -A --no-check ${INNER}`,
    { timeoutMs: TIMEOUT_MS },
  );
  assert.match(output, /\bok \| \d\d passed \| 0 failed \(/);
  assert.doesNotMatch(await guest.run("dmesg"), /WARNING:|BUG:|Bad page/);
});
