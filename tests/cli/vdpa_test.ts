/** What needs no vDPA device. tests/vm/vdpa_test.ts has the rest. */
import assert from "node:assert/strict";
import { serveVdpa } from "../../core/offload/vdpa/mod.ts";
import * as V from "../../mod.ts";
import { runCommand } from "../support/command.ts";
import { fdCount, tempDir } from "../support/mod.ts";

Deno.test("vhostkit vdpa says what is wrong with its device, and makes no socket", async () => {
  using dir = tempDir();
  Deno.writeTextFileSync(dir.join("file"), "");
  const cases = [
    [[], 2, /--device is required/],
    [["--device", dir.join("none")], 1, /No such file or directory\. Load the module vhost_vdpa/],
    [["--device", dir.join("file")], 1, /Cannot use \S+file: .*\. It is not a vhost-vdpa device\n$/],
    [["--device", dir.join("none"), "--iommu"], 2, /--iommu is not supported/],
    [["--device", dir.join("none"), "--postcopy"], 2, /--postcopy is not supported/],
    [["--device", dir.join("none"), "--xen"], 2, /--xen is not supported/],
    [["--device", dir.join("none"), "--vduse", "name"], 2, /Unknown flag "--vduse"/],
  ];
  for (const [flags, status, message] of cases) {
    const { code, stderr } = await runCommand("cli/main.ts", "vdpa", "--socket-path", dir.join("s"), ...flags);
    assert.match(stderr, message);
    assert.equal(code, status);
  }
  assert.deepEqual([...Deno.readDirSync(dir.path)].map(({ name }) => name), ["file"]);
});

Deno.test("serveVdpa names a bad option, and keeps no fd of a file that is no device", () => {
  using dir = tempDir();
  const [socketPath, device] = [dir.join("s"), dir.join("file")];
  Deno.writeTextFileSync(device, "");
  assert.throws(() => serveVdpa({ socketPath }), /`device` must be a path/);
  assert.throws(() => serveVdpa({ socketPath, device, stopTimeoutMs: -1 }), /Cannot use stopTimeoutMs -1/);
  assert.throws(() => serveVdpa({ vduse: "name", device }), /`vduse` is not supported/);
  assert.throws(
    () => serveVdpa({ socketPath, device, enableFeatures: V.VIRTIO_F_ACCESS_PLATFORM }),
    /Cannot offer ACCESS_PLATFORM: a vDPA device/,
  );
  for (const name of ["XEN_MMAP", "PAGEFAULT"]) {
    const enableProtocolFeatures = V[`VHOST_USER_PROTOCOL_F_${name}`];
    assert.throws(
      () => serveVdpa({ socketPath, device, enableProtocolFeatures }),
      RegExp(`offer ${name}: a vDPA device`),
    );
  }
  const before = fdCount();
  assert.throws(() => serveVdpa({ socketPath, device }), /not a vhost-vdpa device/);
  assert.equal(fdCount(), before);
});
