import assert from "node:assert/strict";
import { Driver } from "../../mod.ts";
import { assertBytes, pattern } from "../support/mod.ts";
import { run, sceneTest } from "./executable.ts";

sceneTest("rust-vmm's flags number the sockets, name the source and divide the rate", async (scene) => {
  Deno.writeFileSync(scene.dir.join("file"), pattern(1000));
  const flags = ["--socket-path=s", "-c", 2, "-m", 513, "-p", 60000, "-f", "file"];
  const child = scene.spawn(flags, { name: "rng", cwd: scene.dir.path });
  await child.logged(/Listening.* -device vhost-user-rng-pci,chardev=vhost$/, 2);
  for (const i of [0, 1]) {
    const driver = scene.use(await Driver.attach(scene.dir.join(`s${i}`)));
    assertBytes(await driver.queues[0].request([], 1000), pattern(256, 256 * i));
    driver.queues[0].request([], 1).catch(() => {});
  }
  assert.equal(await child.kill(), 0);
  assert.deepEqual(scene.files, ["file"]);
});

for (const flags of [[], ["--max-bytes", "18446744073709551615"]]) {
  sceneTest(`entropy is unlimited with ${flags.join(" ") || "no flag but the socket"}`, async (scene) => {
    await scene.spawn(["-s", "s", ...flags], { name: "rng", cwd: scene.dir.path }).logged(/Listening/);
    const driver = scene.use(await Driver.attach(scene.dir.join("s0")));
    for (let i = 0; i < 20; i++) assert.equal(new Set(await driver.queues[0].request([], 65536)).size, 256);
  });
}

sceneTest("a wrong rate or source is refused by name, and leaves no socket", async (scene) => {
  for (
    const [flags, status, message] of [
      [["-p", 0], 2, /--period must be a whole number from 1 to 65536/],
      [["-m", "1e99"], 2, /--max-bytes must be a whole number from 1/],
      [["-m", 1, "-c", 2], 2, /--max-bytes 1 is less than a byte for each of 2 guests/],
      [["--rng-source", "absent"], 1, /Cannot open absent: No such file/],
    ]
  ) {
    const { code, stderr } = await run(["-s", "s", ...flags], { name: "rng", cwd: scene.dir.path });
    assert.match(stderr, message);
    assert.deepEqual([code, scene.files], [status, []]);
  }
});
