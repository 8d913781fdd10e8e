import assert from "node:assert/strict";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { runCommand, startCommand } from "../support/command.ts";
import { tempDir } from "../support/mod.ts";

Deno.test("vhostkit runs a back end as a subcommand", async () => {
  using dir = tempDir();
  const args = ["vsock", "--socket", dir.join("s"), "--uds-path", dir.join("u"), "--guest-cid", "9"];
  await using _ = await startCommand(["--allow-ffi"], "cli/main.ts", args, dir.join("s"));
  await using guest = await VsockGuest.attach(dir.join("s"));
  assert.equal(guest.wire.cid, 9);
});

Deno.test("vhostkit lists its commands, and suggests one for a typo", async () => {
  assert.match((await runCommand("cli/main.ts")).stdout, /Commands:\n {2}probe .*\n[^]* {2}vsock /);
  assert.match((await runCommand("cli/main.ts", "--version")).stdout, /^vhostkit \d+\.\d+\.\d+\n$/);
  assert.match((await runCommand("cli/main.ts", "vsock", "--help")).stdout, /\n {2}vhostkit vsock --config FILE/);
  assert.deepEqual(await runCommand("cli/main.ts", "prob"), {
    code: 2,
    stdout: "",
    stderr: "vhostkit: Unknown command \"prob\". Did you mean probe?\n",
  });
});
