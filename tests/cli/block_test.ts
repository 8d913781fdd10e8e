import assert from "node:assert/strict";
import { Driver } from "../../mod.ts";
import { blockRequest, readBlocks, writeBlocks } from "../support/block_requests.ts";
import { WHY_NO_IO_URING } from "../support/io_uring.ts";
import { assertBytes, pattern } from "../support/mod.ts";
import { run, sceneTest } from "./executable.ts";

const [OK, IOERR] = [0, 1];
const MIB = 2 ** 20;

function imageIn(scene, size = MIB) {
  const path = scene.dir.join("disk.img");
  Deno.writeFileSync(path, new Uint8Array(size));
  return path;
}

async function start(scene, args, options) {
  const child = scene.spawn(["-s", scene.socketPath, ...args], { name: "block", ...options });
  await child.logged(/Listening/);
  const driver = scene.use(await Driver.attach(scene.socketPath, { queueCount: 1, features: 1n << 9n }));
  return { child, driver, queue: driver.queues[0] };
}

sceneTest("it takes the command line of QEMU's vhost-user-blk", async (scene) => {
  const { stdout } = await run(["-c"], { name: "block" });
  assert.deepEqual(JSON.parse(stdout), { type: "block", features: ["read-only", "blk-file"] });
  const { child, queue } = await start(scene, ["-b", imageIn(scene), "-r"]);
  assert.equal(await writeBlocks(queue, 0, pattern(512)), IOERR);
  await child.logged(/ERROR .*A write of 512 bytes at byte 0 failed: the disk is read-only/);
  assert.deepEqual([await child.kill(), scene.files], [0, ["disk.img"]]);
});

sceneTest("its flags shape the disk, and SIGHUP makes it grow", async (scene) => {
  const path = imageIn(scene, MIB + 512);
  const flags = ["--serial=S1", "--block-size=4KiB", "--num-queues=4", "--no-write-cache", "--no-discard"];
  const { child, driver: { frontend }, queue } = await start(scene, ["--blk-file", path, ...flags]);
  await child.logged(/WARN .*The last 512 bytes are less than a block/);
  const config = new DataView((await frontend.readConfig(0, 36)).slice().buffer);
  assert.deepEqual([config.getUint32(20, true), config.getUint8(32), frontend.queueCount], [4096, 0, 4]);
  assert.equal(frontend.offeredFeatures & 1n << 13n, 0n);
  assert.match(new TextDecoder().decode((await blockRequest(queue, 8, 0, [], 20)).data), /^S1\0+$/);
  for (const [size, line] of [[2 * MIB, /INFO .*The disk has 2097152 bytes/], [MIB, /ERROR .*Cannot shrink/]]) {
    Deno.truncateSync(path, size);
    Deno.kill(child.pid, "SIGHUP");
    await child.logged(line);
  }
});

sceneTest("a wrong flag or an image in use ends it with one line", async (scene) => {
  const path = imageIn(scene);
  await start(scene, ["-b", path]);
  const cases = [
    [[], 2, /--blk-file is required/],
    ...["4KB", "1000", "128K", "0.5K"].map((size) => [["-b", path, "--block-size", size], 2, /--block-size must be/]),
    [["-b", path, "--serial", "é"], 2, /--serial must be up to 20 printable ASCII/],
    [["-b", path], 1, /^vhost-user-blk: Cannot lock .*: another process is using it\. .* add --incoming\n$/],
  ];
  for (const [args, status, message] of cases) {
    const { code, stderr } = await run(["-s", scene.dir.join("other"), ...args], { name: "block" });
    assert.match(stderr, message);
    assert.equal(code, status);
  }
});

sceneTest("a disk to which its guest has written a qcow2 header starts again as the error says", async (scene) => {
  const path = imageIn(scene);
  const header = pattern(512);
  header.set([0x51, 0x46, 0x49, 0xfb]);
  const first = await start(scene, ["-b", path]);
  assert.equal(await writeBlocks(first.queue, 0, header), OK);
  await first.child.kill();
  const { stderr } = await run(["-s", scene.socketPath, "-b", path], { name: "block" });
  const [, remedy] = /it is a qcow2 image.* guest wrote that header, give ([^,]*)/.exec(stderr);
  const { queue } = await start(scene, ["-b", path, ...remedy.split(" ")]);
  assertBytes((await readBlocks(queue, 0, 512)).data, header);
});

for (const [engine, skip] of [["io_uring", WHY_NO_IO_URING], ["threads"]]) {
  sceneTest(`${engine}: a write that the file system cuts short fails alone, and is logged`, async (scene) => {
    const path = imageIn(scene);
    const { child, queue } = await start(scene, ["-b", path, "--aio", engine]);
    const limit = await new Deno.Command("prlimit", { args: [`--pid=${child.pid}`, "--fsize=8192"] }).output();
    assert.ok(limit.success);
    assert.equal(await writeBlocks(queue, 8, pattern(8192)), IOERR);
    await child.logged(/ERROR .*A write of 8192 bytes at byte 4096 failed: Cannot write: File too large/);
    assert.equal(await writeBlocks(queue, 0, pattern(4096)), OK);
    assert.equal((await blockRequest(queue, 4, 0, [], 0)).status, OK);
    assertBytes((await readBlocks(queue, 0, 4096)).data, pattern(4096));
  }, skip);
}
