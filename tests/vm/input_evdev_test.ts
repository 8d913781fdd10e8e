/** The host's side needs uinput, so the back end runs inside a guest, with our own front end in place of QEMU. */
import assert from "node:assert/strict";
import { Guest, guestProject, testOn } from "./harness/mod.ts";

const INNER = "tests/vm/input/evdev_in_guest.ts";
const TIMEOUT_MS = 8 * 60_000;

await testOn("stable", "real evdev devices pass through", async () => {
  using project = await guestProject([INNER, "cli/input.ts"], [["run", "--allow-ffi", "cli/input.ts", "--version"]]);
  await using guest = await Guest.boot({
    stack: "stable",
    memoryMiB: 1024,
    modules: ["uinput", "evdev", "virtio_input"],
    files: project.files,
    kernelArgs: ["vhostkit_input_test"],
    qemuArgs: ["-device", "virtio-keyboard-pci,serial=SN-42"],
  });
  const output = await guest.run(
    `${project.enter}; deno test -A --no-check ${INNER}`,
    { timeoutMs: TIMEOUT_MS },
  );
  assert.match(output, /\bok \| \d\d passed \| 0 failed \(/);
});
