/** These flags make the back end open AF_VSOCK sockets, so it runs in a guest of its own, with QEMU nested in that. */
import assert from "node:assert/strict";
import { backEndCommand, execute, fetchStack, stableProgram, testInUserModeLinux } from "./harness/mod.ts";

Deno.test("--forward-cid and --forward-listen join a guest to AF_VSOCK", async () => {
  // Nothing can be downloaded inside, not even the modules that the back end imports.
  await fetchStack("stable");
  await stableProgram("socat");
  await execute(backEndCommand("vsock", ["--version"]));

  const inner = new URL("vsock/forward_in_user_mode_linux.ts", import.meta.url);
  assert.match(await testInUserModeLinux(inner, ["vsock_loopback"]), /\b1 passed \(5 steps\)/);
});
