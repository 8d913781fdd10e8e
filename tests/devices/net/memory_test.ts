/** V8 counts guest memory as its own, so with a large guest it is in no hurry to free dead buffers. */
import assert from "node:assert/strict";
import { runScript, test } from "../../support/mod.ts";

test("resets of guests with several queues leave no dead flow tables", async () => {
  // Each table is in use for long enough to outlast V8's young generation.
  const script = `
    import { SharedMemory } from "~/mod.ts";
    import { FlowTable } from "~/devices/net/flow_table.ts";
    using guest = new SharedMemory(16 * 2 ** 30);
    const tables = Array.from({ length: 512 }, () => new FlowTable());
    for (const table of tables) table.learn([], 0);
    const before = Deno.memoryUsage().external;
    let most = 0;
    for (let round = 0; round < 20; round++) {
      for (const table of tables) table.clear(), table.learn([], 0);
      await new Promise(setImmediate);
      most = Math.max(most, Deno.memoryUsage().external - before);
    }
    console.log(most / 2 ** 20);
  `;
  const growth = Number(await runScript(script));
  assert.ok(growth < 8, `Its buffers grew by ${growth} MiB`);
});
