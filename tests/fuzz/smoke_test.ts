import assert from "node:assert/strict";
import { test } from "../support/mod.ts";
import { TARGETS } from "./targets/mod.ts";

async function fuzz(...args: string[]) {
  const command = new Deno.Command(Deno.execPath(), { args: ["run", "-A", import.meta.resolve("./main.ts"), ...args] });
  const { code, stdout, stderr } = await command.output();
  return { code, output: new TextDecoder().decode(stdout), errors: new TextDecoder().decode(stderr) };
}

test("a second of fuzzing each target breaks no invariant", async () => {
  const { code, output, errors } = await fuzz("1", "--seed", "1");
  assert.equal(code, 0, output + errors);
  for (const name of Object.keys(TARGETS)) assert.match(output, new RegExp(`^${name}: [1-9]\\d* cases`, "m"));
});

test("the fuzzer refuses a target that it does not have", async () => {
  const { code, errors } = await fuzz("--target", "virgl");
  assert.equal(code, 2);
  assert.match(errors, /Targets: messages/);
});
