import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { CanGuest } from "../devices/can/support.ts";
import { runCommand, startCommand } from "../support/command.ts";
import { tempDir, test, until, within } from "../support/mod.ts";

test("the ECU example answers only a request for the engine's speed, and cleans up on SIGTERM", async () => {
  using dir = tempDir();
  await using child = await startCommand(["--allow-ffi"], "examples/ecu.ts", [dir.join("s")], dir.join("s"));
  await using guest = await CanGuest.attach(dir.join("s"));
  const answers = [];
  for (let i = 0; i < 2; i++) guest.receive().then(([text]) => answers.push(text), () => {});
  await guest.sendAll(["7DF#", "7DF#R8", "7DF#02010D", "7DE#02010C", "000007DF#02010C", "7DF#02010C"]);
  await until(() => answers.length > 0);
  // A second answer would win the bus over these.
  for (let i = 0; i < 2; i++) await guest.send("7FF#");
  assert.deepEqual(answers, ["7E8#04410C2710000000"]);
  child.kill("SIGTERM");
  assert.deepEqual([(await within(child.status)).code, existsSync(dir.join("s"))], [0, false]);
});

test("the ECU example says how to call it", async () => {
  const { code, stderr } = await runCommand("examples/ecu.ts");
  assert.deepEqual([code, stderr], [2, "ecu.ts: SOCKET is required. See --help\n"]);
  assert.match((await runCommand("examples/ecu.ts", "--help")).stdout, /^Usage:\n {2}ecu.ts SOCKET \[FLAGS\]\n/);
});
