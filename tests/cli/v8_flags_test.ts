import assert from "node:assert/strict";
import { V8_FLAGS } from "../../cli/packaging/executables.ts";
import { runScript, test } from "../support/mod.ts";

test("with the executables' flags, dead buffers do not grow with the guest's memory", async () => {
  // Each buffer lives long enough to outlast the young generation.
  const script = `
    import { SharedMemory } from "~/mod.ts";
    import { residentMib } from "~/tests/support/usage.ts";
    using guest = new SharedMemory(16 * 2 ** 30);
    const live = [];
    let most = 0;
    for (let i = 0; i < 1000; i++) {
      live[i % 64] = new Uint8Array(2 ** 20).fill(1);
      await new Promise(setImmediate);
      most = Math.max(most, residentMib());
    }
    console.log(most);
  `;
  const most = Number(await runScript(script, { flags: ["-A", `--v8-flags=${V8_FLAGS}`] }));
  assert.ok(most < 400, `It had ${most} MiB`);
});

test("the benchmark and the manual have the same flags", () => {
  for (const file of ["deno.json", "docs/performance.md"]) {
    const text = Deno.readTextFileSync(new URL(`../../${file}`, import.meta.url));
    assert.equal(/--v8-flags=(\S+)/.exec(text)[1], V8_FLAGS, file);
  }
});
