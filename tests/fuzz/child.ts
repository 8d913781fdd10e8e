/** One target in a process of its own. It prints each seed before it starts, with the count of cases so far. */
import assert from "node:assert/strict";
import { fdCount, mappingCount } from "../support/mod.ts";
import { echo } from "./devices/mod.ts";
import { MeddlingThread } from "./support/meddler.ts";
import { fuzzDevice } from "./targets/device.ts";
import { TARGETS } from "./targets/mod.ts";

async function run(name: string, first: number, seconds: number): Promise<void> {
  using meddler = name === "race" ? new MeddlingThread() : undefined;
  // The reactor and the first listener open fds for good.
  await fuzzDevice(echo, 0);
  await meddler?.started;
  const held = () => ({ fds: fdCount(), mappings: mappingCount() });
  const before = held();
  const deadline = performance.now() + 1000 * seconds;
  let [seed, cases] = [first, 0];
  do {
    console.log(`${seed} ${cases}`);
    cases += await TARGETS[name](seed, meddler);
    assert.deepEqual(held(), before);
  } while (performance.now() < deadline && ++seed);
  // A timer or a watch that is left over keeps the process from ending, which counts as a hang.
  console.log(`${seed} ${cases}`);
}

await run(Deno.args[0], Number(Deno.args[1]), Number(Deno.args[2]));
