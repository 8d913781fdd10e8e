import assert from "node:assert/strict";
import { VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { testOn } from "./harness/mod.ts";
import { bootWith, Nic } from "./net/machine.ts";
import { Switch } from "./net/switch.ts";

await testOn("sid", "NICs on split and packed rings work behind an IOMMU", async () => {
  await using network = await Switch.start({ split: "", packed: "" }, { flags: ["--iommu"] });
  const behind = (port) => `bus=${port},disable-legacy=on,iommu_platform=on,ats=on`;
  const split = new Nic(network, "split", 1, { device: behind("rp1") });
  const packed = new Nic(network, "packed", 2, { device: `${behind("rp2")},packed=on` });
  await using guest = await bootWith("sid", [split, packed], {
    // A strict driver takes each buffer's translation back at once, and soon uses the address for another.
    kernelArgs: ["intel_iommu=on", "iommu.strict=1", "iommu.passthrough=0"],
    qemuArgs: [
      ...["-device", "intel-iommu,device-iotlb=on"],
      ...[1, 2].flatMap((i) => ["-device", `pcie-root-port,id=rp${i},chassis=${i}`]),
    ],
  });
  const mask = VIRTIO_F_ACCESS_PLATFORM | VIRTIO_F_RING_PACKED;
  assert.equal(await split.features() & mask, VIRTIO_F_ACCESS_PLATFORM);
  assert.equal(await packed.features() & mask, mask);
  assert.equal(await split.run("cat $(realpath /sys/class/net/eth0/device)/../iommu_group/type"), "DMA");

  await split.pings(packed.ipv4);
  await split.sends(packed, 2);
  await packed.sends(split, 2);
  assert.equal(await guest.run("dmesg | grep -iE 'DMAR.*fault|not a head|out of range' || true"), "");
  await network.stop();
});
