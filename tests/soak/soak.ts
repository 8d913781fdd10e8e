/**
 * One back end under traffic, while its front ends are killed one after another. A module in traffic/ has:
 *
 * - `flags`, for the executable, and `feed(input)` if that reads its standard input;
 * - `victim()`, and `steady()` if it serves several guests. Each attaches and returns a function for one checked round.
 */
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Executable } from "../cli/executable.ts";
import { tempDir } from "../support/mod.ts";
import { measure } from "./figures.ts";
import { FrontEndProcess } from "./front_end_process.ts";

export const NAMES = ["vsock", "net", "can", "input", "gpu", "crypto"];
/** About as long as a front end takes to start its queues. */
const HANDSHAKE_MS = 40;
/** For the back end to release what a front end has left. */
const SETTLE_MS = 100;
const LEAST_KILLS = 6;
const OVERTIME_MS = 300_000;

/** Returns a sample for each kill. Throws if a check of the traffic fails, or the back end logs an error. */
export async function soak(name, seconds, longestLifeMs = 4000) {
  const traffic = await import(`./traffic/${name}.ts`);
  using dir = tempDir();
  const lifetimeMs = 1000 * seconds + OVERTIME_MS;
  await using backEnd = new Executable(traffic.flags, { name, cwd: dir.path, lifetimeMs });
  await backEnd.logged(/Listening/);
  // It ends with the pipe.
  traffic.feed?.(backEnd.input).catch(() => {});
  await using steady = traffic.steady && new FrontEndProcess(name, "steady", dir.path);
  await steady?.finished(1);

  const samples = [];
  const start = performance.now();
  for (let rounds = 0; performance.now() - start < 1000 * seconds || samples.length < LEAST_KILLS;) {
    await using victim = new FrontEndProcess(name, "victim", dir.path);
    const midHandshake = samples.length % 4 === 0;
    await victim.finished(midHandshake ? 0 : 1);
    await sleep(Math.random() * (midHandshake ? HANDSHAKE_MS : longestLifeMs));
    rounds += await victim.kill();
    await sleep(SETTLE_MS);
    assert.deepEqual(backEnd.lines.filter((line) => !line.includes(" INFO ")), []);
    await steady?.finished(steady.rounds + 1);
    samples.push({ ...measure(backEnd.pid), rounds });
  }
  const steadyRounds = await steady?.kill();
  assert.equal(await backEnd.kill(), 0);
  return { samples, steadyRounds, seconds: (performance.now() - start) / 1000 };
}
