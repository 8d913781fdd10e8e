/** vhost-user-gpu's flags for viewers. */
import assert from "node:assert/strict";
import { socketPair } from "../../ffi/libc/socket.ts";
import { Driver } from "../../mod.ts";
import { RfbClient } from "../devices/gpu/console/support/rfb_client.ts";
import { untilShown } from "../devices/gpu/console/support/vnc_rig.ts";
import { Cmd, GpuGuest, noise } from "../devices/gpu/support/guest.ts";
import { untilAsleep } from "../support/usage.ts";
import { inheritable, run, sceneTest } from "./executable.ts";

const optionsOf = (scene) => ({ name: "gpu", cwd: scene.dir.path });

sceneTest("a mistake in the console's flags is named, and leaves no socket behind", async (scene) => {
  const files = { long: "123456789\n", empty: "", binary: "\x01\x9f\x02" };
  for (const [name, text] of Object.entries(files)) Deno.writeTextFileSync(scene.dir.join(name), text);
  const cases = [
    ["--vnc localhost:5901", 2, /needs --vnc-password-file FILE, or --vnc-no-password/],
    ["--vnc :1", 2, /not a display number. Display 1 is port 5901/],
    ["--vnc vnc.sock", 2, /--vnc must be unix:PATH, PORT or HOST:PORT, not "vnc.sock"/],
    ["--web 65536", 2, /The port of --web must be a whole number from 0 to 65535/],
    ["--vnc-no-password", 2, /--vnc-no-password needs --vnc/],
    ["--tablet-socket t", 2, /--tablet-socket needs --web, --vnc or --dbus/],
    ["--web 0 --layout de", 2, /--layout needs --keyboard-socket/],
    ["--vnc 0 --vnc-password-file binary", 2, /binary must hold the password as plain UTF-8 text/],
    ["--vnc 0 --vnc-password-file long --keyboard-socket k", 1, /password of 9 bytes: VNC allows 1 to 8/],
    ["--vnc 0 --vnc-password-file empty", 1, /password of 0 bytes/],
    ["--vnc 0 --vnc-password-file missing", 1, /Cannot open missing/],
    ["--vnc unix:v --vnc unix:v", 1, /Cannot listen on v/],
  ];
  for (const [flags, status, message] of cases) {
    const { code, stderr } = await run(["-s", "gpu", ...flags.split(" ")], optionsOf(scene));
    assert.match(stderr, message);
    assert.equal(code, status, flags);
    assert.deepEqual(scene.files, Object.keys(files).sort());
  }
});

sceneTest("each --vnc shows the next monitor, and the process rests while its viewers wait", async (scene) => {
  Deno.writeTextFileSync(scene.dir.join("password"), "\ufeffsesame\r\nthe rest is ignored\r\n");
  const flags = "-s gpu --scanouts 2 --vnc unix:first --vnc 0 --vnc-password-file password".split(" ");
  const child = scene.spawn(flags, optionsOf(scene));
  await child.logged(/Listening/);
  await child.logged(/The console is view-only/);
  const guest = new GpuGuest(scene.use(await Driver.attach(scene.dir.join("gpu"))));
  await guest.show(1, 8, 4, noise(32));
  await guest.run(Cmd.SET_SCANOUT, [0, 0, 8, 2, 1, 1]);
  const addresses = [scene.dir.join("first"), (await child.logged(/Monitor 2 is on 127/)).split(" ").at(-1)];
  for (const [i, address] of addresses.entries()) {
    const client = scene.use(await RfbClient.connect(address, { password: "sesame" }));
    await untilShown(client, noise(32 >> i));
    client.update().catch(() => {});
  }
  await child.logged(/vnc: A viewer has connected from 127/);
  await untilAsleep(child.pid);
  assert.equal(await child.kill(), 0);
  assert.deepEqual(scene.files, ["password"]);
});

sceneTest("the three devices get chardevs of their own, and end with a GPU that was passed as --fd", async (scene) => {
  const [ours, theirs] = socketPair().map((fd) => scene.use(fd));
  using inherited = inheritable(theirs);
  const flags = ["--fd", inherited.raw, ..."--vnc unix:v --keyboard-socket k --tablet-socket t".split(" ")];
  const child = scene.spawn(flags, optionsOf(scene));
  await child.logged(/id=keyboard,path=k -device vhost-user-input-pci,chardev=keyboard$/);
  await child.logged(/id=tablet,path=t -device vhost-user-input-pci,chardev=tablet$/);
  ours.close();
  assert.equal(await child.exited(), 0);
  assert.deepEqual(scene.files, []);
});
