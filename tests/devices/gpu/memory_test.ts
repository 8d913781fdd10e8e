/** A picture is not freed while the display needs it, and a guest's command streams do not pile up. */
import assert from "node:assert/strict";
import { runScript, test, until } from "../../support/mod.ts";
import { Cmd, encode, noise } from "./support/guest.ts";
import { Rig, whyNoVirgl } from "./support/rig.ts";

/** What the display had on its first scanout after each update, except for those that repeat one pixel. */
function picturesOn(display) {
  const pictures = [];
  display.onUpdate = (_x, _y, width) => width > 1 && pictures.push(display.surfaces[0].pixels.slice());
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

test("with no V8 flags and a guest of 16 GiB, command streams of 4 MiB do not make the process grow", async () => {
  const script = `
    import { SharedMemory } from "~/mod.ts";
    import { Cmd } from "~/tests/devices/gpu/support/guest.ts";
    import { Rig } from "~/tests/devices/gpu/support/rig.ts";
    import { residentMib } from "~/tests/support/usage.ts";
    using _largeGuest = new SharedMemory(16 * 2 ** 30);
    await using rig = await Rig.start({ virgl: true });
    await rig.guest.run(Cmd.CTX_CREATE, new Array(18).fill(0), { context: 1 });
    const words = new Uint32Array(8 + 2 ** 20);
    words.set([Cmd.SUBMIT, 0, 0, 0, 1, 0, 2 ** 22, 0]);
    // The stream is 16 NOPs of the greatest length.
    for (let i = 0; i < 16; i++) words[8 + i * 2 ** 16] = 0xffff0000;
    let first, most = 0;
    for (let i = 0; i < 150; i++) {
      await rig.driver.queues[0].request([new Uint8Array(words.buffer)], 24);
      first ??= residentMib();
      most = Math.max(most, residentMib());
    }
    console.log(rig.errors[0] ?? most - first);
  `;
  const growth = await runScript(script, { flags: ["-A"] });
  assert.ok(Number(growth) < 24, `The growth in MiB was: ${growth}`);
}, whyNoVirgl());
