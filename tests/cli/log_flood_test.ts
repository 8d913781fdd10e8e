/** What a guest can do to the log of each back end. */
import assert from "node:assert/strict";
import { Cmd, GpuGuest } from "../devices/gpu/support/guest.ts";
import { whyNoVirgl } from "../devices/gpu/support/rig.ts";
import { ascii } from "../support/mod.ts";
import { RawClient } from "../support/raw_client.ts";
import { attach, BACK_ENDS, sendNonsense, start } from "./back_ends.ts";
import { sceneTest } from "./executable.ts";

const FORGERY = "\nforged\r\x1b[2J\u202e\n";

/** `budgets` is how many pairs of a source and a level the flood reaches. */
async function assertTame(child, since, budgets) {
  assert.equal(await child.kill(), 0);
  const counts = [...Map.groupBy(child.lines, (line) => /Z (.*?):/.exec(line)?.[1]).values()].map(({ length }) =>
    length
  );
  // A pair that is not flooded has at most a greeting, and a line for each front end that comes or goes.
  const flooded = counts.filter((count) => count > 5);
  assert.ok(flooded.length <= budgets, child.stderr);
  assert.ok(Math.max(...counts) <= 100 + (performance.now() - since) / 1000, `${counts} lines`);
  assert.deepEqual(child.lines.filter((line) => !/^\d{4}-[\d-]+T[\d:.]+Z [A-Z]+ +\w+: [ -~]*$/.test(line)), []);
  assert.equal(child.stdout, "");
}

for (const name of Object.keys(BACK_ENDS)) {
  sceneTest(`neither a guest's requests nor a front end's flood the log of ${name}`, async (scene) => {
    const since = performance.now();
    const child = await start(scene, name);
    {
      await using driver = await attach(scene, name);
      await sendNonsense(driver, name, 300);
    }
    using client = RawClient.withAcks(scene.dir.join("s0"));
    for (let i = 0; i < 150; i++) assert.equal(await client.acked(999, ascii(FORGERY)), false);
    await child.logged(/ERROR/, 100);
    await assertTame(child, since, 1);
  });
}

function words(text, length = Math.ceil((ascii(text).length + 1) / 4)) {
  const bytes = new Uint8Array(4 * length);
  bytes.set(ascii(text));
  return [...new Uint32Array(bytes.buffer)];
}

/** SUBMIT_3D with one command, which creates a fragment shader from its text. */
function shader(handle, text) {
  const body = [handle, 1, ascii(text).length + 1, 300, 0, ...words(text)];
  return [4 * (body.length + 1), 0, 1 | 4 << 8 | body.length << 16, ...body];
}

sceneTest(
  "a context's name and a shader's text neither flood the log through virgl nor forge a line",
  async (scene) => {
    const since = performance.now();
    const child = await start(scene, "gpu", ["--virgl"]);
    const guest = new GpuGuest(await attach(scene, "gpu"));
    await guest.run(Cmd.CTX_CREATE, [ascii(FORGERY).length, 0, ...words(FORGERY, 16)], { context: 1 });
    const texts = [FORGERY, `FRAG\n${FORGERY}`, "FRAG\nMOV OUT[0], TEMP[7]\nEND", "FRAG\nDCL TEMP[0]\nDCL TEMP[0]"];
    for (let i = 1; i <= 300; i++) await guest.ask(Cmd.SUBMIT, shader(i, texts[i % texts.length]), { context: 1 });
    await child.logged(/virgl: .*\\u\{a\}forged/);
    await assertTame(child, since, 2);
  },
  whyNoVirgl(),
);
