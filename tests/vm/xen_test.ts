/** No packaged monitor sends Xen's regions, so the back end and our own front end both run inside a Xen dom0. */
import assert from "node:assert/strict";
import { basename } from "node:path";
import { gunzipSync } from "node:zlib";
import { Apt, cached, execute, Guest, guestProject, testOn } from "./harness/mod.ts";

const INNER = "tests/vm/xen/in_dom0.ts";
const ENTRIES = [INNER, "tests/core/offload/ring_worker.ts", "examples/block.ts"];
const WARM_UPS = [
  ["run", "-A", "--no-config", "examples/block.ts", "--help"],
  ["test", "-A", "--no-check", "--filter", "no such test", INNER],
];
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

await testOn("stable", "in a Xen dom0, devices work on foreign and grant regions", async () => {
  using project = await guestProject(ENTRIES, WARM_UPS);
  const xen = await fetchXen();
  const libraries = (await execute(["find", `${xen}/usr/lib`, "-name", "libxen*.so.*"])).trim().split("\n");
  await using guest = await Guest.boot({
    stack: "stable",
    xen: `${xen}/xen`,
    memoryMiB: 2048,
    modules: ["xen-gntdev", "xen-gntalloc", "xen-privcmd"],
    files: {
      ...project.files,
      ...Object.fromEntries(libraries.map((path) => [`/lib/x86_64-linux-gnu/${basename(path)}`, path])),
    },
  });
  const output = await guest.run(
    `${project.enter}; deno test -A --no-check ${INNER}`,
    { timeoutMs: TIMEOUT_MS },
  );
  assert.match(output, /\bok \| \d\d passed \| 0 failed \(/);
  assert.doesNotMatch(await guest.run("dmesg"), /WARNING:|BUG:|Bad page/);
});
