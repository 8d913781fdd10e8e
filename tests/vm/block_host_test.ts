/** vhost-user-blk on block devices and through VDUSE. Both need the kernel that it runs on, so it runs inside the guest. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { execute, Guest, TempDir, testOn } from "./harness/mod.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const PROGRAM = "cli/block.ts";

/** Deno, its libraries and the modules, with what it makes of them: under emulation, that would take it long. */
async function guestFiles(denoDir: string): Promise<Record<string, string>> {
  const deno = (...args) => execute(["env", `DENO_DIR=${denoDir}`, Deno.execPath(), ...args], { cwd: ROOT });
  await deno("run", "--allow-ffi", PROGRAM, "--version");
  const paths = [
    ...[`${ROOT}deno.json`, ...(await execute(["ldd", Deno.execPath()])).match(/\/\S+/g)!],
    ...JSON.parse(await deno("info", "--json", PROGRAM)).modules.flatMap(({ local }) => local ?? []),
    ...(await execute(["find", denoDir, "-type", "f"])).trim().split("\n"),
  ];
  return { "/usr/bin/deno": Deno.execPath(), ...Object.fromEntries(paths.map((path) => [path, path])) };
}

await testOn("sid", "vhost-user-blk serves a loop device through VDUSE", async (t) => {
  using denoDir = new TempDir();
  await using guest = await Guest.boot({
    stack: "sid",
    memoryMiB: 1024,
    modules: ["vduse", "virtio_vdpa", "virtio_blk", "loop"],
    programs: [["vdpa", "iproute2"], ["losetup", "mount"], ["blkdiscard", "util-linux"]],
    files: await guestFiles(denoDir.path),
  });
  const sysfs = (names) => guest.run(`cd /sys/block/vda; echo $(cat ${names})`);
  const succeeds = async (script) => (await guest.tryRun(script)).status === 0;

  /** Serves a new loop device of 16 MiB, on a file system that has room for 6. Disposal ends all that. */
  async function serve(flags) {
    await guest.run(`
      mount -t tmpfs -o size=6m small small; truncate -s 16M small/image
      /usr/bin/losetup --sector-size 4096 /dev/loop0 small/image; : >log`);
    const job = guest.spawn(`
      cd '${ROOT}'; export DENO_DIR='${denoDir.path}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1
      deno run --allow-ffi ${PROGRAM} --vduse disk0 --blk-file /dev/loop0 --pidfile /tmp/pid ${flags} >/tmp/log 2>&1`);
    assert.match(await guest.run("until grep -E 'Serving|^vhost-user-blk:' log; do sleep 0.3; done"), /Serving/);
    await guest.run("vdpa dev add name disk0 mgmtdev vduse; until [ -e /dev/vda ]; do sleep 0.1; done");
    return {
      async [Symbol.asyncDispose]() {
        await guest.run("vdpa dev del disk0; kill $(cat pid)");
        await job.output();
        await guest.run("/usr/bin/losetup -d /dev/loop0; until umount small; do sleep 0.1; done");
      },
    };
  }
  await guest.run("mkdir small; head -c 4194304 /dev/urandom >data");

  await t.step("with O_DIRECT: its block size, discard, zeroes, growth, and a full disk", async () => {
    await using _ = await serve("--direct --aio io_uring");
    assert.equal(await sysfs("size queue/logical_block_size"), "32768 4096");
    await guest.run("dd if=data of=/dev/vda bs=1M oflag=direct conv=fsync; cmp -n 4194304 data small/image");
    await guest.run("/usr/bin/blkdiscard -f -l 1M /dev/vda");
    assert.equal(await guest.run("du -k small/image | cut -f1"), "3072");
    await guest.run("/usr/bin/blkdiscard -f -z -o 1M -l 1M /dev/vda; cmp -n 2097152 /dev/zero /dev/vda");

    await guest.run(`
      truncate -s 32M small/image; /usr/bin/losetup -c /dev/loop0; kill -HUP $(cat pid)
      until [ $(cat /sys/block/vda/size) = 65536 ]; do sleep 0.1; done`);
    await guest.run("cat /dev/zero >small/filler || true");
    const write = "dd if=data of=/dev/vda bs=1M seek=28 count=1 oflag=direct conv=fsync,notrunc";
    assert.equal(await succeeds(write), false);
    assert.match(await guest.run("cat log"), /ERROR disk0: A write of \d+ bytes at byte \d+ failed: Cannot write/);
    await guest.run(
      `rm small/filler; ${write}; dd if=/dev/vda bs=1M skip=28 count=1 iflag=direct | cmp -n 1048576 - data`,
    );
  });

  await t.step("a guest with smaller blocks than the device's can discard", async () => {
    await using _ = await serve("--block-size 512");
    await guest.run("dd if=data of=/dev/vda bs=1M count=1 oflag=direct conv=fsync");
    await guest.run("/usr/bin/blkdiscard -f -o 512 -l 8192 /dev/vda; sync /dev/vda");
    assert.equal(await guest.run("du -k small/image | cut -f1"), "1020");
    assert.doesNotMatch(await guest.run("cat log"), /ERROR/);
  });

  for (const forbidden of [false, true]) {
    await t.step(
      `after a failed sync no flush succeeds, with io_uring ${forbidden ? "forbidden" : "allowed"}`,
      async () => {
        await guest.run(`echo ${forbidden ? 2 : 0} >/proc/sys/kernel/io_uring_disabled`);
        await using _ = await serve("");
        const fallback = /WARN .*: Cannot use io_uring: Operation not permitted\. Threads do the I\/O instead/;
        assert.equal(fallback.test(await guest.run("cat log")), forbidden);
        await guest.run("dd if=data of=/dev/vda bs=1M oflag=direct conv=fsync; cmp -n 4194304 data small/image");
        // The back end's writes go to the loop device's cache, and only its sync finds that they do not fit.
        await guest.run("dd if=data of=/dev/vda bs=1M seek=8 oflag=direct");
        assert.equal(await succeeds("sync /dev/vda"), false);
        await guest.run("sync /dev/loop0");
        assert.equal(await succeeds("sync /dev/vda"), false);
        assert.match(await guest.run("cat log"), /A flush failed: Cannot sync: [^]*an earlier flush has failed/);
        await guest.run("dd if=/dev/vda bs=1M count=4 iflag=direct | cmp - data");
      },
    );
  }
});

// Linux 6.1 takes a discard of no bytes as a reason to drop the device's whole cache, with what is not written yet.
await testOn("stable", "opening a block device leaves alone the writes in its cache", async () => {
  using denoDir = new TempDir();
  await using guest = await Guest.boot({
    stack: "stable",
    memoryMiB: 1024,
    modules: ["loop"],
    programs: [["losetup", "mount"]],
    files: await guestFiles(denoDir.path),
  });
  // The shell stands in for a back end that has the device open, and has completed a write.
  await guest.run(`
    echo 100000 >/proc/sys/vm/dirty_writeback_centisecs
    truncate -s 1M image; /usr/bin/losetup /dev/loop0 image; head -c 65536 /dev/urandom >data
    exec 3<>/dev/loop0; cat data >&3; : >log
    cd '${ROOT}'; export DENO_DIR='${denoDir.path}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1
    deno run --allow-ffi ${PROGRAM} -s /tmp/socket -b /dev/loop0 --incoming >/tmp/log 2>&1 &
    until grep -E 'Listening|^vhost-user-blk:' /tmp/log; do sleep 0.3; done; grep Listening /tmp/log
    head -c 65536 /dev/loop0 | cmp - /tmp/data
    # Only the cache has the data.
    head -c 1048576 /dev/zero | cmp - /tmp/image`);
});
