import assert from "node:assert/strict";
import * as F from "../../devices/net/features.ts";
import { VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { testOn } from "./harness/mod.ts";
import { bootWith, Nic, together } from "./net/machine.ts";
import { assertCut, assertPassedThrough, MAX_FRAME, MIB } from "./net/station.ts";
import { Switch } from "./net/switch.ts";

const OFFLOADS = [...F.FROM_GUEST, ...F.TO_GUEST].reduce((all, feature) => all | feature);
const MERGEABLE = F.VIRTIO_NET_F_MRG_RXBUF;
const PACKED = VIRTIO_F_RING_PACKED;
const MQ = F.VIRTIO_NET_F_MQ;

/** The bytes that each queue has carried, by the driver's count. `direction` is "rx" or "tx". */
async function queueBytes(nic, direction) {
  const text = await nic.run("ethtool -S eth0");
  return [...text.matchAll(new RegExp(`${direction}_queue_\\d_bytes: (\\d+)`, "g"))].map(([, bytes]) => +bytes);
}

await testOn("sid", "a stable guest and a sid guest exchange traffic", async (t) => {
  await using network = await Switch.start({
    split: "",
    packed: "",
    plain: "disable=offloads",
    unmerged: "disable=mrg-rxbuf",
    bare: "disable=offloads+mrg-rxbuf",
    splitQueues: "",
    packedQueues: "",
  });
  const split = new Nic(network, "split", 1);
  const packed = new Nic(network, "packed", 2, { device: "packed=on" });
  const plain = new Nic(network, "plain", 3);
  const unmerged = new Nic(network, "unmerged", 4, { device: "packed=on" });
  const bare = new Nic(network, "bare", 5, { device: "packed=on" });
  const splitQueues = new Nic(network, "splitQueues", 6, { queuePairs: 2 });
  const packedQueues = new Nic(network, "packedQueues", 7, { queuePairs: 2, device: "packed=on" });
  const sharedMemory = [
    ...["-object", "memory-backend-memfd,id=extra,size=2M,share=on"],
    ...["-device", "ivshmem-plain,memdev=extra,addr=10"],
  ];
  await using _guests = await together(
    bootWith("stable", [split, bare, splitQueues], { qemuArgs: ["-smp", "2", ...sharedMemory], programs: ["ethtool"] }),
    bootWith("sid", [packed, plain, unmerged, packedQueues], { qemuArgs: ["-smp", "2"] }),
  );

  await t.step("each driver has the features of its port", async () => {
    for (
      const [nic, expected] of [
        [split, OFFLOADS | MERGEABLE],
        [packed, OFFLOADS | MERGEABLE | PACKED],
        [plain, MERGEABLE],
        [unmerged, OFFLOADS | PACKED],
        [bare, PACKED],
        [splitQueues, OFFLOADS | MERGEABLE | MQ],
        [packedQueues, OFFLOADS | MERGEABLE | PACKED | MQ],
      ]
    ) assert.equal(await nic.features() & (OFFLOADS | MERGEABLE | PACKED | MQ), expected, nic.port);
  });

  await t.step("pings of a full frame are answered", async () => {
    assert.deepEqual(network.complaints(), []);
    for (const nic of [packed, plain, unmerged, bare, splitQueues, packedQueues]) {
      await split.pings(nic.ipv4, "-s 1472");
    }
  });

  await t.step("large segments pass whole from split to packed rings", async () => {
    const ports = await network.carried(() => split.sends(packed, 64));
    assertPassedThrough(ports.split, ports.packed, 64);
  });

  await t.step("large IPv6 segments pass whole from packed to split rings", async () => {
    const ports = await network.carried(() => packed.sends(split, 8, { ipv6: true }));
    assertPassedThrough(ports.packed, ports.split, 8);
  });

  await t.step("large segments are cut for a guest without offloads", async () => {
    const ports = await network.carried(() => split.sends(plain, 64));
    assertCut(ports.split, ports.plain, 64);
  });

  await t.step("large IPv6 segments are cut for a guest without offloads or mergeable buffers", async () => {
    const ports = await network.carried(() => packed.sends(bare, 8, { ipv6: true }));
    assertCut(ports.packed, ports.bare, 8);
  });

  await t.step("a guest without offloads sends to one with them", async () => {
    const { plain: port } = await network.carried(() => plain.sends(split, 64));
    assert.ok(port.bytesIn > 64 * MIB && port.bytesIn <= port.framesIn * MAX_FRAME, JSON.stringify(port));
  });

  await t.step("UDP checksums are filled in for a guest without offloads", async () => {
    // An odd length leaves half a word for the end of the sum.
    await split.sendsDatagram(plain, 1001);
    await split.sendsDatagram(plain, 1400, { ipv6: true });
    const { InDatagrams, InCsumErrors } = await plain.statistics("Udp");
    assert.deepEqual({ InDatagrams, InCsumErrors }, { InDatagrams: 1, InCsumErrors: 0 });
  });

  await t.step("large segments pass whole into buffers that are not mergeable", async () => {
    const ports = await network.carried(() => split.sends(unmerged, 64));
    assertPassedThrough(ports.split, ports.unmerged, 64);
  });

  await t.step("both transmit queues carry traffic", async () => {
    await Promise.all([0, 1].map((cpu) => splitQueues.sends(packedQueues, 32, { cpu })));
    // A TCP segment may leave from the CPU that took an acknowledgement, so nearly all can use one queue. Pings do not.
    for (const cpu of [0, 1]) {
      await splitQueues.run(`taskset ${1 << cpu} ping -q -A -c 20 -W 30 -s 60000 ${packedQueues.ipv4}`);
    }
    const sent = await queueBytes(splitQueues, "tx");
    assert.deepEqual(sent.map((bytes) => bytes > MIB), [true, true], `${sent}`);
  });

  await t.step("replies come on the receive queue of the CPU that sent", async () => {
    for (const cpu of [0, 1]) {
      const before = await queueBytes(splitQueues, "rx");
      await splitQueues.run(`taskset ${1 << cpu} ping -A -c 10 -W 30 -s 1400 ${packedQueues.ipv4}`);
      const answered = (await queueBytes(splitQueues, "rx")).map((bytes, queue) => bytes - before[queue] >= 14000);
      assert.deepEqual(answered, [cpu === 0, cpu === 1]);
    }
  });

  await t.step("memory may come and go, which QEMU 7.2 reports once for each pair of queues", async () => {
    // This writes the PCI command register, whose bit 1 maps the device's memory.
    for (const command of [0, 2]) {
      await splitQueues.guest.run(
        `printf '\\${command}' | dd of=/sys/bus/pci/devices/0000:00:10.0/config bs=1 seek=4 conv=notrunc`,
      );
      await splitQueues.pings(packedQueues.ipv4);
    }
  });

  await network.stop();
});
