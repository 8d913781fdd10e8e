/** The disk where QEMU's firmware and hot-plugging meet it. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Disk } from "./block/disk.ts";
import { Guest, STACKS, testOn, until } from "./harness/mod.ts";
import { startQemu } from "./harness/qemu.ts";

const MIB = 2 ** 20;

/** Reads sector 1 through the BIOS 600 times, which laps the ring, and sends its first bytes to the serial port. */
const BOOT_SECTOR = Uint8Array.fromHex(
  [
    "31c0 8ed8 8ec0 bf5802", // xor ax,ax; mov ds,ax; mov es,ax; mov di,600
    "b80102 b90200 b600 bb007e cd13", // again: read cylinder 0, head 0, sector 2 of drive DL to 7e00
    "4f 75f0", // dec di; jnz again
    "be007e baf803 b90600 f36e", // mov si,7e00; mov dx,3f8; mov cx,6; rep outsb
    "f4 ebfd", // hlt; jmp back
  ].join("").replaceAll(" ", ""),
);

for (const stack of STACKS) {
  await testOn(stack, "SeaBIOS boots from a disk with queue-size=256, and 65 CPUs get a queue each", async () => {
    await using disk = new Disk();
    const image = Deno.readFileSync(disk.path);
    image.set(BOOT_SECTOR);
    image.set([0x55, 0xaa, ...new TextEncoder().encode("booted")], 510);
    Deno.writeFileSync(disk.path, image);
    await disk.serve("socket");
    {
      await using qemu = await startQemu(stack, 64, disk.qemuArgs("socket", ",queue-size=256,bootindex=1"));
      await until("the boot sector to run", () => qemu.kernelLog().includes("booted"));
    }
    await using qemu = await startQemu(stack, 64, [...disk.qemuArgs("socket", ",id=d"), "-smp", "65", "-S"]);
    assert.equal(await qemu.qmp.execute("qom-get", { path: "d", property: "num-queues" }), 65);
    assert.equal(disk.errors(), "");
  });

  await testOn(stack, "a disk that is removed and added again uses the memory that was swapped meanwhile", async () => {
    await using disk = new Disk();
    await disk.serve("socket");
    await using guest = await Guest.boot({
      stack,
      modules: ["virtio_blk"],
      memoryMiB: 256,
      peers: [disk],
      // Movable memory can be removed again, and is where the guest puts a program's pages first.
      kernelArgs: ["memhp_default_state=online_movable"],
      qemuArgs: [
        ...["-m", "slots=2,maxmem=2G", "-device", "pcie-root-port,id=root0"],
        ...["-chardev", `socket,id=disk,path=${disk.dir.file("socket")}`],
      ],
    });
    const totalBytes = async () => 1024 * Number(await guest.run("awk '/MemTotal/ { print $2 }' /proc/meminfo"));
    const remove = async (id) => {
      await guest.qmp("device_del", { id });
      const devices = () => guest.qmp("qom-list", { path: "/machine/peripheral" });
      await until(`${id} to go`, async () => !(await devices()).some(({ name }) => name === id));
    };
    const without = await totalBytes();

    for (const [round, size] of [256 * MIB, 256 * MIB, 128 * MIB].entries()) {
      if (round > 0) {
        await remove("disk");
        await remove("dimm");
        await guest.qmp("object-del", { id: `memory${round - 1}` });
      }
      // Each has a new id. With an old one, QEMU 11.1 passes on an fd that cannot be mapped.
      await guest.qmp("object-add", { "qom-type": "memory-backend-memfd", id: `memory${round}`, size, share: true });
      await guest.qmp("device_add", { driver: "pc-dimm", id: "dimm", memdev: `memory${round}` });
      await until("the guest to take the memory", async () => await totalBytes() === without + size);
      await guest.qmp("device_add", { driver: "vhost-user-blk-pci", id: "disk", chardev: "disk", bus: "root0" });
      const sums = await guest.run(`
        until [ -e /dev/vda ]; do sleep 0.1; done
        head -c ${MIB} /dev/urandom >data
        dd if=data of=/dev/vda bs=64k oflag=direct 2>/dev/null
        md5sum <data
        dd if=/dev/vda bs=64k count=16 iflag=direct 2>/dev/null | md5sum`);
      const onHost = createHash("md5").update(Deno.readFileSync(disk.path).subarray(0, MIB)).digest("hex");
      assert.deepEqual(sums.match(/\w{32}/g), [onHost, onHost], `in round ${round}`);
    }
    assert.equal(disk.errors(), "");
  });
}
