import assert from "node:assert/strict";
import { deflateSync } from "node:zlib";
import { unexpectedOutput } from "../support/backend_log.ts";
import { Guest, STACKS, startServer, TempDir, testOn } from "./harness/mod.ts";

const ROOT = new URL("../../", import.meta.url);
const BYTES = 8192;

for (const stack of STACKS) {
  await testOn(stack, "a guest reads entropy from the example, run from a URL with an empty cache", async () => {
    using dir = new TempDir();
    const requested = [];
    await using web = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async ({ url }) => {
      const { pathname } = new URL(url);
      requested.push(pathname);
      const source = await Deno.readFile(new URL(`.${pathname}`, ROOT));
      return new Response(source, { headers: { "content-type": "application/typescript" } });
    });
    const socketPath = dir.file("rng.sock");
    const example = `http://127.0.0.1:${web.addr.port}/examples/rng.ts`;
    await using backEnd = await startServer(
      "rng example",
      [...["env", "-C", dir.path, `DENO_DIR=${dir.file("cache")}`], ...[
        Deno.execPath(),
        "run",
        "--quiet",
        "--allow-ffi",
        example,
        socketPath,
      ]],
      [socketPath],
    );
    assert.ok(requested.includes("/mod.ts"));
    assert.deepEqual(requested.filter((path) => !path.endsWith(".ts")), []);

    await using guest = await Guest.boot({
      stack,
      modules: ["virtio_rng"],
      qemuArgs: ["-chardev", `socket,id=rng,path=${socketPath}`, "-device", "vhost-user-rng-pci,chardev=rng"],
      peers: [backEnd],
    });
    assert.equal(await guest.run("cat /sys/class/misc/hw_random/rng_current"), "virtio_rng.0");
    const entropy = Uint8Array.fromBase64(await guest.run(`head -c ${BYTES} /dev/hwrng | base64`));
    assert.equal(entropy.length, BYTES);
    assert.ok(deflateSync(entropy).length >= BYTES, "random bytes do not compress");
    assert.match(backEnd.stderr, /Attach a guest with: .* -device vhost-user-rng-pci,chardev=vhost\n/);
    assert.equal(unexpectedOutput(backEnd.stderr), "");
  });
}
