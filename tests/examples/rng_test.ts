import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { Driver } from "../../mod.ts";
import { startCommand } from "../support/command.ts";
import { tempDir, within } from "../support/mod.ts";

Deno.test("the entropy example fills requests with --allow-ffi alone, and cleans up on SIGTERM", async () => {
  using dir = tempDir();
  await using child = await startCommand(["--allow-ffi"], "examples/rng.ts", [dir.join("s")], dir.join("s"));
  await using driver = await Driver.attach(dir.join("s"));
  const [small, large] = await within(
    Promise.all([[3, 61], 100_000].map((room) => driver.queues[0].request([], room))),
  );
  assert.deepEqual([small.length, large.length], [64, 65536]);
  assert.equal(new Set(large).size, 256);
  child.kill("SIGTERM");
  assert.equal((await within(child.status)).code, 0);
  assert.equal(existsSync(dir.join("s")), false);
});

Deno.test("the entropy example has at most 20 lines of code", () => {
  const source = Deno.readTextFileSync(new URL("../../examples/rng.ts", import.meta.url));
  assert.ok(source.split("\n").filter((line) => !/^\s*(\/\/|$)/.test(line)).length <= 20);
});
