import assert from "node:assert/strict";
import { Disk, keepWriting } from "./block/disk.ts";
import { testOn } from "./harness/mod.ts";

for (const [stack, device] of [["stable", ""], ["sid", ",packed=on"]] as const) {
  await testOn(
    stack,
    `a disk that Workers serve keeps its data through pauses, a migration and a reboot${device}`,
    async () => {
      await using disk = new Disk("workers");
      await disk.serve("a");
      const qemuArgs = (socket: string) => ["-smp", "2", ...disk.qemuArgs(socket, device)];
      await using guest = await disk.boot({ stack, qemuArgs: qemuArgs("a") });
      const finish = await keepWriting(guest, disk);
      for (let i = 0; i < 10; i++) {
        await guest.pause();
        await guest.resume();
        await guest.run("true");
      }
      await disk.serve("b");
      await guest.migrate({ qemuArgs: qemuArgs("b") });
      await finish();

      const sum = "md5sum /dev/vda";
      const before = await guest.run(sum);
      await guest.reboot();
      // Each CPU has its own queue, and so its own Worker.
      for (const cpus of [1, 2]) {
        assert.equal(await guest.run(`echo 3 >/proc/sys/vm/drop_caches; taskset ${cpus} ${sum}`), before);
      }
      assert.equal(await guest.run("ls /sys/block/vda/mq | xargs"), "0 1");
      await guest.run("mkdir /mnt; mount /dev/vda /mnt");
      await (await keepWriting(guest, disk))();
    },
  );
}
