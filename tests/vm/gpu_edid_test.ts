import assert from "node:assert/strict";
import { makeEdid } from "../../devices/gpu/edid.ts";
import { execute, stableProgram, TempDir } from "./harness/mod.ts";

Deno.test("edid-decode finds our EDID conformant, with the wanted mode", async () => {
  using dir = new TempDir();
  for (const [width, height] of [[1280, 800], [1366, 768], [640, 480], [3840, 2160], [4095, 4095], [600, 1024]]) {
    await Deno.writeFile(dir.file("edid"), makeEdid({ width, height }, 0));
    const report = await execute([...await stableProgram("edid-decode"), "--check", dir.file("edid")]);
    assert.match(report, new RegExp(`DTD 1: +${width}x${height} [^]*EDID conformity: PASS`));
  }
});
