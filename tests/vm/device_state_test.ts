import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { serve } from "../../mod.ts";
import { Guest, TempDir, testOn } from "./harness/mod.ts";

const hash = (bytes) => createHash("sha256").update(bytes).digest("hex");

// Of QEMU's devices only vhost-user-fs migrates a back end's state, from 8.2 on. It needs no driver to do so.
await testOn("sid", "QEMU carries a device's own state through a live migration", async () => {
  using dir = new TempDir();
  const state = new Uint8Array(3_000_001).map(() => Math.random() * 256);
  const loaded = [];
  const errors = [];
  const serveAt = (name) =>
    serve({
      socketPath: dir.file(name),
      onError: (error) => errors.push(error),
      device: () => ({
        queues: [() => {}, () => {}],
        saveState: () => state,
        loadState: (bytes) => void loaded.push([name, hash(bytes)]),
      }),
    });
  const qemuArgs = (name) => [
    "-chardev",
    `socket,id=fs,path=${dir.file(name)}`,
    "-device",
    "vhost-user-fs-pci,chardev=fs,tag=x",
  ];
  await using _source = serveAt("source");
  await using _target = serveAt("target");
  await using guest = await Guest.boot({ stack: "sid", memoryMiB: 256, qemuArgs: qemuArgs("source") });

  await guest.migrate({ qemuArgs: qemuArgs("target") });
  assert.deepEqual(loaded, [["target", hash(state)]]);
  assert.deepEqual(errors, []);
});
