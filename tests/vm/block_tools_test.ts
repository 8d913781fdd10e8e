/** QEMU's own tools as clients of vhost-user-blk, and as rivals for its image. No guest is booted. */
import assert from "node:assert/strict";
import { randomFillSync } from "node:crypto";
import { Disk } from "./block/disk.ts";
import { blockTools } from "./block/tools.ts";
import { Child, execute, testUnless, whyUnavailable } from "./harness/mod.ts";

const reason = await whyUnavailable(blockTools);
const tools = reason ? undefined : await blockTools();
const run = (name, ...args) => execute([...tools.command(name), ...args]);
const through = (disk) => `driver=virtio-blk-vhost-user,path=${disk.dir.file("socket")},cache.direct=on`;
const file = (path) => `driver=file,filename=${path}`;

for (const flags of [[], ["--direct"], ["--aio", "threads"], ["--aio", "threads", "--direct"]]) {
  testUnless(reason, `qemu-io and qemu-img pass through vhost-user-blk ${flags.join(" ")}`, async () => {
    await using disk = new Disk();
    await disk.serve("socket", ...flags);
    const commands = [
      ...["write -P 17 0 4M", "writev -P 34 512 512 4k 64k", "aio_write -P 51 1M 1M", "aio_flush", "flush"],
      ...["write -z 2M 64k", "write -z -u 3M 64k", "discard 8M 1M"],
      ...["read -P 17 0 512", "readv -P 34 512 4k 512 64k", "read -P 51 1M 1M"],
      ...["read -P 0 2M 64k", "read -P 17 2112k 64k", "read -P 0 3M 64k"],
    ];
    const output = await run("qemu-io", "--image-opts", through(disk), ...commands.flatMap((text) => ["-c", text]));
    assert.equal(output.match(/^read \d+/gm).length, 6);
    assert.doesNotMatch(output, /fail/i);

    const source = disk.dir.file("source");
    Deno.writeFileSync(source, randomFillSync(new Uint8Array(Deno.statSync(disk.path).size)).fill(0, 2 ** 20, 2 ** 22));
    const compare = (other) => run("qemu-img", "compare", "--image-opts", file(source), other);
    await assert.rejects(compare(through(disk)), /Content mismatch at offset 0/);
    await run("qemu-img", "convert", "-n", "-W", "-f", "raw", source, "--target-image-opts", through(disk));
    assert.match(await compare(through(disk)), /Images are identical/);
    assert.match(await compare(file(disk.path)), /Images are identical/);
    assert.equal(disk.errors(), "");
  });
}

testUnless(reason, "QEMU's tools and vhost-user-blk keep each other from writing an image", async () => {
  await using disk = new Disk();
  const write = () => run("qemu-io", "-f", "raw", "-c", "write 0 512", disk.path);
  for (const flags of [[], ["--read-only"]]) {
    const backEnd = await disk.serve("socket", ...flags);
    await assert.rejects(write(), /Failed to get "write" lock/);
    await assert.rejects(run("qemu-img", "resize", "-f", "raw", disk.path, "+1M"), /Failed to get "\w+" lock/);
    await backEnd.stop();
  }
  await write();

  await using holder = new Child([...tools.command("qemu-io"), "-f", "raw", disk.path], {
    name: "qemu-io",
    input: true,
  });
  await holder.until("its prompt", () => holder.stdout.includes("qemu-io>"));
  await assert.rejects(disk.serve("socket"), /Cannot lock .*: another process is using it/);
});

testUnless(reason, "an image of another format is refused, and the suggested command converts it", async () => {
  await using disk = new Disk();
  for (const format of ["qcow", "qed", "vmdk", "vhdx", "vpc", "vdi", "qcow2"]) {
    await run("qemu-img", "create", "-f", format, disk.path, "1M");
    const { message } = await disk.serve("socket").then(() => assert.fail(format), (error) => error);
    const [, named, command] = /it is a (\w+) image.* convert it with: qemu-img (.*)/.exec(message);
    assert.equal(named, format);
    await run("qemu-img", ...command.split(" "));
  }
  assert.equal(Deno.statSync(`${disk.path}.raw`).size, 2 ** 20);
});
