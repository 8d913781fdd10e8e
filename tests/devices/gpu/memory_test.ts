/** A picture is not freed while the display needs it. */
import assert from "node:assert/strict";
import { test, until } from "../../support/mod.ts";
import { Cmd, encode, noise } from "./support/guest.ts";
import { Rig } from "./support/rig.ts";

/** What the display had on its first scanout after each update. */
function picturesOn(display) {
  const pictures = [];
  display.onUpdate = () => pictures.push(display.surfaces[0].pixels.slice());
  return pictures;
}

test("a picture that the guest releases while the display is reading it arrives whole", async () => {
  await using rig = await Rig.start();
  const pictures = picturesOn(await rig.plugIn({ reading: false }));
  await rig.guest.show(1, 1600, 1200, noise(1600 * 1200));
  await rig.guest.run(Cmd.UNREF, [1, 0]);
  rig.display.reading = true;
  await until(() => rig.display.closed || rig.display.log.includes("SCANOUT 0 0 0"));
  assert.deepEqual(rig.errors, []);
  assert.deepEqual(pictures, [noise(1600 * 1200)]);
});

test("so does one that it flushes and releases in one burst", async () => {
  await using rig = await Rig.start();
  const pictures = picturesOn(await rig.plugIn());
  // A burst also ends by time, so one try might not have both commands.
  for (let seed = 1; seed <= 20; seed++) {
    await rig.guest.show(1, 8, 8, noise(64, seed));
    const commands = [encode(Cmd.FLUSH, [0, 0, 8, 8, 1, 0]), encode(Cmd.UNREF, [1, 0])];
    await Promise.all(commands.map((command) => rig.driver.queues[0].request([command], 24)));
    await rig.sent();
    assert.deepEqual(rig.errors, []);
    assert.deepEqual(pictures.splice(0), [noise(64, seed), noise(64, seed)]);
  }
});
