/** vhost-user-blk under Linux's driver, in one guest. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { DiskImage, serveBlock } from "../../devices/block/mod.ts";
import { FaultyDisk } from "../../examples/faulty_disk.ts";
import { Disk } from "./block/disk.ts";
import { fioFiles } from "./block/tools.ts";
import { Guest, testOn, until } from "./harness/mod.ts";

const MIB = 2 ** 20;
const FLAGS = ["--serial", "disk-0001", "--block-size", "4K", "--num-queues", "2"];
const MACHINE = ["-smp", "2", "-device", "pcie-root-port,id=root0"];
const DEVICE = [",num-queues=2", ",reconnect-ms=100"];

await testOn("sid", "vhost-user-blk", async (t) => {
  await using disk = new Disk();
  let backEnd = await disk.serve("first", ...FLAGS);
  await using guest = await Guest.boot({
    stack: "sid",
    modules: ["virtio_blk", "ext4"],
    programs: [["mke2fs", "e2fsprogs"], ["blkdiscard", "util-linux"]],
    files: await fioFiles(),
    peers: [disk],
    // A boot with two emulated CPUs at work has been seen to hang. Linux sets up a queue for an offline one too.
    kernelArgs: ["maxcpus=1"],
    qemuArgs: [...disk.qemuArgs("first", ...DEVICE), ...MACHINE],
  });
  const sysfs = (names) => guest.run(`cd /sys/block/vda; echo $(for name in ${names}; do cat $name; echo; done)`);
  const allocatedBytes = () => Deno.statSync(disk.path).blocks * 512;

  await t.step("the guest sees the serial number, the topology and two queues", async () => {
    assert.equal(await sysfs("serial ro queue/logical_block_size queue/physical_block_size"), "disk-0001 0 4096 4096");
    assert.equal(await guest.run("echo $(ls /sys/block/vda/mq)"), "0 1");
  });

  await t.step("the write cache can be switched", async () => {
    assert.equal(await sysfs("cache_type"), "write back");
    await guest.run("echo 'write through' >/sys/block/vda/cache_type");
    assert.equal(await sysfs("cache_type queue/write_cache"), "write through write through");
    await guest.run("head -c 4194304 /dev/urandom >data; dd if=data of=/dev/vda bs=1M oflag=direct 2>&-");
    await guest.run("echo 'write back' >/sys/block/vda/cache_type");
  });

  await t.step("discard frees the image's space, and write-zeroes zeroes", async () => {
    const before = allocatedBytes();
    await guest.run("/usr/bin/blkdiscard -f -o 0 -l 1M /dev/vda");
    assert.equal(before - allocatedBytes(), MIB);
    assert.notEqual(await sysfs("queue/write_zeroes_max_bytes"), "0");
    await guest.run("/usr/bin/blkdiscard -f -z -o 2M -l 1M /dev/vda");
    const image = Deno.readFileSync(disk.path);
    const isZeros = (mib) => image.subarray(mib * MIB, (mib + 1) * MIB).every((byte) => byte === 0);
    assert.deepEqual([0, 1, 2, 3].map(isZeros), [true, false, true, false]);
  });

  await t.step("the disk grows on SIGHUP", async () => {
    Deno.truncateSync(disk.path, 32 * MIB);
    Deno.kill(backEnd.pid, "SIGHUP");
    await until("the new size", async () => await sysfs("size") === `${32 * MIB / 512}`);
    await guest.run("dd if=data of=/dev/vda bs=1M seek=28 oflag=direct 2>&-; tail -c 4194304 /dev/vda | cmp - data");
  });

  await t.step("a guest that carries on after the end of a migration takes the image back", async () => {
    await guest.qmp("migrate-set-parameters", { "max-bandwidth": 2 ** 34 });
    await guest.qmp("migrate", { uri: "exec:cat >/dev/null" });
    await until("the migration to end", async () => (await guest.qmp("query-status")).status === "postmigrate");
    await (await DiskImage.open(disk.path))[Symbol.asyncDispose]();
    await guest.resume();
    await guest.run("dd if=data of=/dev/vda bs=1M oflag=direct 2>&-; head -c 4194304 /dev/vda | cmp - data");
    await assert.rejects(DiskImage.open(disk.path), Deno.errors.Busy);
  });

  await t.step("fio verifies its writes across kills and a migration", async () => {
    // Each round has a pattern of its own, so that the last round's data cannot stand in for a lost write.
    const command =
      `fio --name=verify --filename=/dev/vda --ioengine=libaio --direct=1 --rw=randwrite --bsrange=4k-64k \
      --iodepth=16 --thread --numjobs=2 --size=16m --offset_increment=16m \
      --fsync=64 --verify=pattern --verify_pattern="$round%o" --verify_fatal=1 --randseed=$round --minimal`;
    const fio = guest.spawn(
      `round=0; until [ -e stop ]; do round=$((round + 1)); ${command} >result; done; echo $round`,
    );
    const writing = "until read reads writes </sys/block/vda/inflight && [ $writes -gt 0 ]; do :; done";
    const kill = async (socket) => {
      await guest.run(writing);
      await backEnd.stop("SIGKILL");
      backEnd = await disk.serve(socket, ...FLAGS);
      await guest.run("dd if=/dev/vda of=/dev/null bs=4k count=1 iflag=direct");
    };
    for (let kills = 0; kills < 3; kills++) await kill("first");
    backEnd = await disk.serve("second", ...FLAGS, "--incoming");
    await guest.run(writing);
    await guest.migrate({ qemuArgs: [...disk.qemuArgs("second", ...DEVICE), ...MACHINE] });
    for (let kills = 0; kills < 2; kills++) await kill("second");
    await guest.run("touch stop");
    const round = Number(await fio.output());
    assert.doesNotMatch(await guest.run("dmesg"), /I\/O error|not a head/);
    assert.match(disk.errors(), /^[^\n]* INFO [^\n]*: The disk has 33554432 bytes\n$/);

    // The same check does notice damage.
    Deno.writeFileSync(disk.path, Deno.readFileSync(disk.path).fill(0, MIB, 2 * MIB));
    assert.match((await guest.tryRun(`round=${round}; ${command} --verify_only`)).output, /verify failed|bad pattern/);
  });

  await t.step("ext4 on the faulty example copes with delays, and meets a bad sector and a failed flush", async () => {
    const [storage, socketPath] = [new FaultyDisk(16 * MIB), disk.dir.file("faulty")];
    storage.delayMs = 5;
    await using _ = serveBlock({ socketPath, storage });
    const addr = { type: "unix", data: { path: socketPath } };
    await guest.qmp("chardev-add", { id: "faulty", backend: { type: "socket", data: { addr, server: false } } });
    await guest.qmp("device_add", { driver: "vhost-user-blk-pci", chardev: "faulty", bus: "root0" });
    await guest.run(`
      until [ -e /dev/vdb ]; do sleep 0.1; done
      /usr/bin/mke2fs -q -t ext4 -b 4096 /dev/vdb; mkdir /mnt; mount /dev/vdb /mnt
      echo precious >/mnt/file; sync; echo 3 >/proc/sys/vm/drop_caches`);
    storage.badSectors.add(Buffer.from(storage.bytes).indexOf("precious") / 512);
    assert.match((await guest.tryRun("cat /mnt/file")).output, /Input\/output error/);
    storage.badSectors.clear();
    assert.equal(await guest.run("cat /mnt/file"), "precious");
    storage.flushesLeft = 0;
    assert.match((await guest.tryRun("echo more >>/mnt/file; sync /mnt/file")).output, /Input\/output error/);
  });
});
