/** The limits of 3D in docs/security.md. */
import assert from "node:assert/strict";
import { Budget, PlainResource } from "../../../devices/gpu/resource.ts";
import { test } from "../../support/mod.ts";
import { Cmd, Resp } from "./support/guest.ts";
import { Rig, whyNoVirgl } from "./support/rig.ts";

const NO_NAME = new Array(18).fill(0);

test("a context past 256 is refused until one is destroyed", async () => {
  await using rig = await Rig.start({ virgl: true });
  for (let context = 1; context <= 256; context++) await rig.guest.run(Cmd.CTX_CREATE, NO_NAME, { context });
  await rig.refuses(Cmd.CTX_CREATE, NO_NAME, Resp.OUT_OF_MEMORY, /256 contexts already/, 257);
  await rig.guest.run(Cmd.CTX_DESTROY, [], { context: 1 });
  await rig.guest.run(Cmd.CTX_CREATE, NO_NAME, { context: 257 });
}, whyNoVirgl());

test("a command stream one word over 4 MiB is refused unread", async () => {
  await using rig = await Rig.start({ virgl: true });
  await rig.guest.run(Cmd.CTX_CREATE, NO_NAME, { context: 1 });
  await rig.refuses(Cmd.SUBMIT, [2 ** 22 + 4, 0], Resp.PARAMETER, /is over 4194304/, 1);
}, whyNoVirgl());

test("a picture over 1 GiB is not shown, whatever memory is allowed", () => {
  const resource = new PlainResource({ width: 16384, height: 16385, format: 2 }, new Budget(() => 2 ** 40));
  assert.throws(() => resource.bitmap(), /16384x16385 is too large to show/);
});
