/** Files that can grow no further. A limit on their size stands in for the disk, and sends a fatal signal besides. */
import assert from "node:assert/strict";
import { GpuGuest, noise } from "../devices/gpu/support/guest.ts";
import * as net from "../devices/net/support/executable.ts";
import { train } from "../devices/net/support/mod.ts";
import { until } from "../support/mod.ts";
import { assertResting, lowerLimit, RLIMIT_FSIZE } from "../support/usage.ts";
import { attach, sendNonsense, start } from "./back_ends.ts";
import { sceneTest } from "./executable.ts";

sceneTest("a capture that fills its disk ends with one message, and the traffic goes on", async (scene) => {
  const child = await net.serve(scene, "--socket-path a --socket-path b --pcap out");
  const [a, b] = [await net.attach(scene, "a"), await net.attach(scene, "b")];
  using _ = lowerLimit(child.pid, RLIMIT_FSIZE, 1000);
  for (let round = 0; round < 2; round++) {
    await a.send(...train(20));
    await b.expect(...train(20));
    await child.logged(/ERROR pcap: The capture in out has ended: .*File too large/);
  }
  await assertResting(child.pid);
  assert.equal(await child.kill(), 0);
  assert.equal(child.lines.filter((line) => /ERROR/.test(line)).length, 1);
});

sceneTest("a screenshot that does not fit leaves the last one whole, and the next one works", async (scene) => {
  const child = await start(scene, "gpu", ["--screenshot=screen.png"]);
  const guest = new GpuGuest(await attach(scene, "gpu"));
  const shoot = async (id, side, outcome, count) => {
    await guest.show(id, side, side, noise(side * side));
    Deno.kill(child.pid, "SIGUSR2");
    await child.logged(outcome, count);
    return Deno.readFileSync(scene.dir.join("screen.png"));
  };
  const small = await shoot(1, 4, /Wrote/);
  {
    using _ = lowerLimit(child.pid, RLIMIT_FSIZE, 200);
    assert.deepEqual(await shoot(2, 200, /ERROR screenshot: Cannot write screen.png: File too large/), small);
    assert.deepEqual(scene.files, ["pid", "s0", "screen.png"]);
    await assertResting(child.pid);
  }
  assert.ok((await shoot(3, 200, /Wrote/, 2)).length > 200);
});

sceneTest("a log that fills its disk goes on when there is room, with a count of what it lost", async (scene) => {
  const child = await start(scene, "gpu", [], { redirect: "2>log" });
  const driver = await attach(scene, "gpu");
  {
    using _ = lowerLimit(child.pid, RLIMIT_FSIZE, 1);
    await sendNonsense(driver, "gpu", 5);
  }
  await sendNonsense(driver, "gpu", 1);
  await until(() => /standard error: \d+ lines were not read/.test(Deno.readTextFileSync(scene.dir.join("log"))));
  assert.equal(await child.kill(), 0);
});
