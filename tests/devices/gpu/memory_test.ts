/** A picture is freed as soon as nothing needs it, and no sooner. */
import assert from "node:assert/strict";
import { Driver } from "../../../mod.ts";
import { Executable } from "../../cli/executable.ts";
import { tempDir, test, until } from "../../support/mod.ts";
import { residentMib } from "../../support/usage.ts";
import { Display } from "./support/display.ts";
import { B8G8R8X8, Backing, Cmd, encode, GpuGuest, noise } from "./support/guest.ts";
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

test("pictures that a large guest has shown and released do not pile up", async () => {
  const [side, live, total] = [1024, 8, 100];
  using dir = tempDir();
  await using child = new Executable(["-s", "s"], { name: "gpu", cwd: dir.path });
  await child.logged(/Listening/);
  await using driver = await Driver.attach(dir.join("s"), { memorySize: 4 * 2 ** 30 });
  using _display = await new Display().plugInto(driver.frontend);
  const guest = new GpuGuest(driver);
  const { entries } = new Backing(driver, 4 * side * side);
  const before = residentMib(child.pid);
  let growth = 0;
  for (let id = 1; id <= total; id++) {
    await guest.run(Cmd.CREATE_2D, [id, B8G8R8X8, side, side]);
    await guest.run(Cmd.ATTACH, [id, ...entries]);
    await guest.run(Cmd.SET_SCANOUT, [0, 0, side, side, 0, id]);
    await guest.draw(id, side, [0, 0, side, side]);
    if (id % 2) await guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 0]);
    if (id > live) await guest.run(Cmd.UNREF, [id - live, 0]);
    growth = Math.max(growth, residentMib(child.pid) - before);
  }
  assert.ok(growth < 4 * live + 64, `It grew by ${growth} MiB`);
});
