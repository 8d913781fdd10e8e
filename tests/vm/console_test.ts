/** Viewers that we did not write, all on one real guest. QEMU 7.2 refuses the devices without KVM, so this needs sid. */
import assert from "node:assert/strict";
import { startBus } from "./console/dbus_client.ts";
import { dbusSteps } from "./console/dbus_steps.ts";
import { bootScene } from "./console/scene.ts";
import { PASSWORD, vncSteps } from "./console/vnc_steps.ts";
import { webSteps } from "./console/web_steps.ts";
import { TempDir, testOn } from "./harness/mod.ts";

await testOn("sid", "people see and use a guest", async (t) => {
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  await Deno.writeTextFile(dir.file("password"), `${PASSWORD}\n`);
  const bus = owned.use(await startBus());
  const scene = await bootScene(owned, dir, [
    ...["--vnc", "127.0.0.1:0", "--vnc-password-file", dir.file("password")],
    ...["--web", "0"],
    ...["--dbus", bus.address],
  ]);

  await vncSteps(t, scene);
  await dbusSteps(t, scene, bus.address);
  await webSteps(t, scene);

  assert.deepEqual(scene.backEnd.stderr.match(/ERROR (?!.*the password is wrong).*/g), null);
});
