import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { attach, start } from "./back_ends.ts";
import { sceneTest } from "./executable.ts";

const SIGUSR1 = 10n;

sceneTest("SIGUSR1 opens no debugger, and does not end a back end", async (scene) => {
  const child = await start(scene, "net");
  // Deno takes the signal for itself half a second after its start.
  await sleep(1500);
  // This comes first, so that a test that fails has opened no port.
  const [, ignored] = /^SigIgn:\s*(\w+)/m.exec(Deno.readTextFileSync(`/proc/${child.pid}/status`));
  assert.ok(BigInt(`0x${ignored}`) >> SIGUSR1 - 1n & 1n);
  Deno.kill(child.pid, "SIGUSR1");
  await attach(scene, "net");
  assert.equal(await child.kill(), 0);
  assert.doesNotMatch(child.stderr, /Debugger/);
});
