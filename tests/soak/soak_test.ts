/** A few seconds of `deno task soak`, and its verdicts. */
import assert from "node:assert/strict";
import { test } from "../support/mod.ts";
import { faultsOf, SLACK } from "./figures.ts";
import { NAMES, soak } from "./soak.ts";

test("each back end serves checked traffic while front ends are killed, and keeps none of their fds or memory", async () => {
  // The heap takes longer than this to reach its size.
  const slack = { fds: SLACK.fds, sharedMappings: SLACK.sharedMappings };
  const runs = await Promise.allSettled(NAMES.map((name) => soak(name, 1, 100)));
  assert.deepEqual(runs.map(({ value, reason }) => reason ?? faultsOf(value.samples, slack)), NAMES.map(() => []));
});

test("a leak fails a soak, and a warm-up or a passing peak does not", () => {
  const flat = { residentMib: 50, fds: 20, sharedMappings: 1, mappings: 300 };
  const judge = (change) => faultsOf(Array.from({ length: 30 }, (_, i) => ({ ...flat, ...change(i) })));
  assert.deepEqual(judge((i) => ({ residentMib: 5 * Math.min(i, 10), fds: i === 25 ? 99 : 20 })), []);
  assert.deepEqual(judge((i) => ({ residentMib: i })), ["residentMib rose from 10 to 20"]);
  assert.deepEqual(judge((i) => ({ fds: i < 15 ? 20 : 21 })), ["fds rose from 20 to 21"]);
  assert.deepEqual(judge((i) => ({ sharedMappings: i })), ["sharedMappings rose from 10 to 20"]);
});
