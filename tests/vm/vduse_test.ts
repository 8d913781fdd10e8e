/** VDUSE serves the kernel that it runs on, so here the back ends run inside the guest. */
import assert from "node:assert/strict";
import { Guest, guestProject, type Job, testOn } from "./harness/mod.ts";

const INNER = "tests/vm/vduse/in_guest.ts";
const PROGRAMS = ["examples/block.ts", "cli/net.ts", "tests/vm/vduse/echo_device.ts"];
const BLOCK = "--allow-ffi --allow-read --allow-write examples/block.ts --vduse disk0 /tmp/disk.img";
const SWITCH = "--allow-ffi cli/net.ts --port vduse=nic0,mac=52:54:00:00:00:07,mtu=4000 --tap tap0";
const VIRTIO_ID_NET = 1;
const VIRTIO_NET_F_CTRL_VQ = 1n << 17n;
const INNER_TIMEOUT_MS = 8 * 60_000;

await testOn("sid", "VDUSE", async (t) => {
  const warmUps = PROGRAMS.map((program) => ["run", "--allow-ffi", program, "--version"]);
  using project = await guestProject([INNER, ...PROGRAMS], warmUps);
  await using guest = await Guest.boot({
    stack: "sid",
    memoryMiB: 1024,
    modules: ["vduse", "virtio_vdpa", "vhost_vdpa", "virtio_blk", "virtio_net", "tun", "ext4"],
    programs: ["ip", ["vdpa", "iproute2"], ["mke2fs", "e2fsprogs"], ["e2fsck", "e2fsprogs"]],
    files: project.files,
    kernelArgs: ["vhostkit_vduse_test"],
  });
  const inProject = project.enter;
  const running = new Map<string, Job>();

  /** Returns the program's greeting. The wait is inside the guest, since asking from outside would slow the start. */
  function start(name: string, args: string): Promise<string> {
    const run = `sh -c 'echo $$ >/tmp/${name}.pid; exec deno run ${args}' >/tmp/${name}.log 2>&1`;
    running.set(name, guest.spawn(`${inProject}; ${run}`));
    return guest.run(`until grep -sE 'Serving|Cannot' ${name}.log; do sleep 0.3; done`);
  }

  /** Ends the program, which must not have logged an error. Returns its status. */
  async function stop(name: string, signal: string, when = ":"): Promise<number> {
    await guest.run(`${when}; kill -${signal} $(cat ${name}.pid)`);
    const { status } = await running.get(name)!.result();
    assert.doesNotMatch(await guest.run(`cat ${name}.log; rm ${name}.log`), /error/i);
    return status;
  }

  /** Runs the command that the program's greeting suggests. */
  async function attach(line: string, name: string): Promise<void> {
    const [, command] = line.split("Attach the device with: ");
    assert.ok(command, line);
    await guest.run(`${command}; echo ${name} >/sys/bus/vdpa/drivers/virtio_vdpa/bind`);
  }

  await t.step("without the module, the block example says how to load it", async () => {
    await guest.run("truncate -s 64M disk.img; rmmod vduse");
    const { status, output } = await guest.tryRun(`${inProject}; deno run ${BLOCK}`);
    await guest.run("insmod /modules/vduse.ko");
    assert.match(output, /^block\.ts: Cannot open \/dev\/vduse\/control: .*\. Have root run: modprobe vduse$/m);
    assert.equal(status, 1);
  });

  // Each test then chooses its driver.
  await guest.run("echo 0 >/sys/bus/vdpa/drivers_autoprobe; head -c 1048576 /dev/urandom >data");

  await t.step("ext4 on the block example survives three kills under writes, and passes fsck", async () => {
    await guest.run("dmesg -c >/dev/null");
    await attach(await start("disk", BLOCK), "disk0");
    await guest.run("/usr/bin/mke2fs -q -t ext4 -b 4096 /dev/vda; mkdir /mnt; mount /dev/vda /mnt");
    // Each round writes other data, so a write that is lost shows when the round reads it back.
    const writers = [1, 2, 3].map((writer) =>
      guest.spawn(`
        round=0
        until [ -e enough ]; do
          round=$((round + 1))
          dd if=data of=want${writer} bs=64k count=4 skip=$((round % 13)) 2>&-
          dd if=want${writer} of=/mnt/${writer} bs=64k oflag=direct conv=fsync 2>&-
          dd if=/mnt/${writer} bs=256k iflag=direct 2>&- | cmp - want${writer}
          echo >>rounds
        done`)
    );
    const progress = ": >rounds; until [ $(wc -l <rounds) -ge 3 ]; do sleep 0.1; done";
    const busy = `until read reads writes </sys/block/vda/inflight && [ $writes -gt 0 ]; do :; done`;
    for (let kills = 0; kills < 3; kills++) {
      assert.equal(await stop("disk", "KILL", `${progress}; ${busy}`), 137);
      assert.match(await start("disk", BLOCK), /on the vDPA bus already/);
    }
    await guest.run(`${progress}; touch enough`);
    for (const writer of writers) await writer.output();
    await guest.run(`
      umount /mnt; /usr/bin/e2fsck -fn /dev/vda; /usr/bin/e2fsck -fn disk.img
      mount /dev/vda /mnt; for i in 1 2 3; do cmp /mnt/$i want$i; done; umount /mnt
      echo disk0 >/sys/bus/vdpa/drivers/virtio_vdpa/unbind`);
    assert.doesNotMatch(await guest.run("dmesg"), /error|not a head|BUG|WARNING/i);
  });

  await t.step("the library's tests pass inside the guest", async () => {
    const output = await guest.run(`${inProject}; deno test -A --no-check ${INNER}`, { timeoutMs: INNER_TIMEOUT_MS });
    assert.match(output, /\bok \| 6 passed \(7 steps\) \| 0 failed \(/);
  });

  await t.step("the block example removes its device at the end", async () => {
    await guest.run("vdpa dev del disk0");
    assert.equal(await stop("disk", "TERM"), 0);
    assert.equal(await guest.run("ls /dev/vduse"), "control");
  });

  await t.step("the switch's VDUSE port exchanges TCP with a TAP port, also through a kill", async () => {
    await guest.run("/usr/bin/ip tuntap add tap0 mode tap; ip addr add 10.0.0.1/24 dev tap0; ip link set tap0 up");
    await attach(await start("switch", SWITCH), "nic0");
    assert.equal(await guest.run("cd /sys/class/net/eth0; echo $(cat address mtu)"), "52:54:00:00:00:07 4000");
    assert.equal(await guest.virtioFeatures(VIRTIO_ID_NET) & VIRTIO_NET_F_CTRL_VQ, 0n);
    // In one namespace, the two addresses would reach each other without the switch.
    await guest.run(`
      /usr/bin/ip netns add far; /usr/bin/ip link set eth0 netns far
      /usr/bin/ip -n far addr add 10.0.0.2/24 dev eth0; /usr/bin/ip -n far link set eth0 up`);
    const server = guest.spawn("/usr/bin/ip netns exec far nc -l -p 7 -e cat");
    await guest.run("until /usr/bin/ip netns exec far netstat -ltn | grep -q ':7 '; do sleep 0.1; done; : >echoed");
    const client = guest.spawn("(cat data; until [ -e killed ]; do sleep 0.1; done; cat data) | nc 10.0.0.2 7 >echoed");
    await stop("switch", "KILL", "until [ -s echoed ]; do sleep 0.05; done");
    await start("switch", SWITCH);
    await guest.run("touch killed");
    await client.output();
    await server.output();
    await guest.run("cat data data | cmp - echoed; vdpa dev del nic0");
    assert.equal(await stop("switch", "TERM"), 0);
    assert.equal(await guest.run("ls /dev/vduse"), "control");
  });
});
