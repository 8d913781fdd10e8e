import assert from "node:assert/strict";

Deno.test("deno task demo moves data both ways, shows how to attach QEMU, and exits", async () => {
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["task", "--quiet", "demo"],
    cwd: new URL("../..", import.meta.url),
    signal: AbortSignal.timeout(120_000),
  }).output();
  const text = new TextDecoder().decode(stdout);
  assert.equal(code, 0, new TextDecoder().decode(stderr));
  assert.match(text, /Guest to host: \d+ MiB arrived intact, at \d+ MiB\/s/);
  assert.match(text, /Host to guest: \d+ MiB arrived intact, at \d+ MiB\/s/);
  assert.match(
    text,
    /qemu-system-x86_64 .* -chardev socket,id=vhost,path=\/tmp\/vhost\.sock -device vhost-user-vsock-pci/,
  );
});
