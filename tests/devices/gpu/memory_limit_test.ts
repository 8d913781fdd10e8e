/** The default limit on resources follows the monitors. */
import assert from "node:assert/strict";
import { test } from "../../support/mod.ts";
import { B8G8R8X8, Cmd, Resp } from "./support/guest.ts";
import { Rig, whyNoVirgl } from "./support/rig.ts";

const UHD = [3840, 2160];
const FOUR_UHD = { scanouts: 4, size: { width: 3840, height: 2160 } };
const [TEXTURE_2D, TEXTURE_2D_ARRAY] = [2, 7];
const RENDER_TARGET_AND_SAMPLER = 10;

const texture = (id, target, size, layers) => [
  ...[id, target, B8G8R8X8, RENDER_TARGET_AND_SAMPLER, ...size, 1, layers, 0, 0, 0, 0],
];

async function reportMonitors(rig, modes) {
  await rig.plugIn({ modes });
  await rig.guest.ask(Cmd.GET_DISPLAY_INFO);
}

/** The limit in MiB that a refusal names. The 2D resources that fit are never written, so they take no memory. */
async function limitOf(rig, virgl) {
  const largest = [16384, 16384];
  const create = (id) =>
    virgl
      ? rig.guest.ask(Cmd.CREATE_3D, texture(id, TEXTURE_2D_ARRAY, largest, 9))
      : rig.guest.ask(Cmd.CREATE_2D, [id, B8G8R8X8, ...largest]);
  let count = 0;
  while (count < 5 && (await create(count + 1))[0] === Resp.OK) count++;
  for (let id = 1; id <= count; id++) await rig.guest.run(Cmd.UNREF, [id, 0]);
  const [, bytes] = /of the (\d+) allowed are left. Raise maxMemoryBytes to allow more$/.exec(rig.errors.pop());
  return bytes / 2 ** 20;
}

for (const virgl of [false, true]) {
  const testMode = (name, body) => test(`${name} [${virgl ? "virgl" : "2D"}]`, body, virgl ? whyNoVirgl() : undefined);
  const [least, fourUhd, most] = virgl ? [2048, 4050, 8192] : [256, 1012.5, 4096];

  // These are the large resources of Weston 10 at its peak, as a real guest made them: 285 MiB in 2D and 862 MiB in 3D.
  testMode("the pictures of Weston on four 4K monitors fit", async () => {
    await using rig = await Rig.start({ virgl });
    const { guest } = rig;
    await reportMonitors(rig, [UHD, UHD, UHD, UHD]);
    rig.display[Symbol.dispose]();
    const CONSOLE = 100;
    await guest.run(Cmd.CREATE_2D, [CONSOLE, B8G8R8X8, ...UHD]);
    await guest.run(Cmd.SET_SCANOUT, [0, 0, ...UHD, 0, CONSOLE]);
    // Each monitor shows two pictures in turn. In 3D there are nine more, which are never shown.
    for (let id = 1; id <= (virgl ? 17 : 8); id++) {
      if (virgl) await guest.run(Cmd.CREATE_3D, texture(id, TEXTURE_2D, UHD, 1));
      else await guest.run(Cmd.CREATE_2D, [id, B8G8R8X8, ...UHD]);
      if (id <= 8) await guest.run(Cmd.SET_SCANOUT, [0, 0, ...UHD, id % 4, id]);
    }
    assert.deepEqual([0, 1, 2, 3].map((id) => rig.gpu.screen.frame(id).width), [3840, 3840, 3840, 3840]);
    assert.deepEqual(rig.errors, []);
  });

  testMode("the limit rises with the display's monitors up to a bound, and falls for the next front end", async () => {
    await using rig = await Rig.start({ virgl });
    assert.equal(await limitOf(rig, virgl), least);
    for (
      const [modes, limit] of [
        [[UHD], least],
        [[UHD, UHD, UHD, UHD], fourUhd],
        [[[640, 480]], fourUhd],
        [new Array(16).fill([2 ** 32 - 1, 2 ** 32 - 1]), most],
      ]
    ) {
      await reportMonitors(rig, modes);
      assert.equal(await limitOf(rig, virgl), limit);
    }
    await rig.driver[Symbol.asyncDispose]();
    await rig.attach();
    assert.equal(await limitOf(rig, virgl), least);
  });

  testMode("the monitors of the options count too", async () => {
    await using rig = await Rig.start({ virgl, ...FOUR_UHD });
    assert.equal(await limitOf(rig, virgl), fourUhd);
  });

  testMode("no monitor raises a limit that was given", async () => {
    await using rig = await Rig.start({ virgl, ...FOUR_UHD, maxMemoryBytes: 2 ** 20 });
    await reportMonitors(rig, [UHD, UHD, UHD, UHD]);
    assert.equal(await limitOf(rig, virgl), 1);
  });
}
