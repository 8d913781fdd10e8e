/** `--can-devices` needs a kernel with SocketCAN whose interfaces a test may break, so it runs in a guest. */
import assert from "node:assert/strict";
import { backEndCommand, execute, stableProgram, testInUserModeLinux } from "./harness/mod.ts";

Deno.test("--can-devices joins guests to SocketCAN interfaces", async () => {
  // Nothing can be downloaded inside.
  await stableProgram("cansend", "can-utils");
  await stableProgram("ip");
  await stableProgram("busybox");
  await execute(backEndCommand("can", ["--version"]));

  const inner = new URL("can/socket_can_in_user_mode_linux.ts", import.meta.url);
  assert.match(
    await testInUserModeLinux(inner, ["vcan", "can_raw", "sch_tbf", "sch_ingress", "cls_u32", "act_mirred"]),
    /\b15 passed \| 0 failed/,
  );
});
