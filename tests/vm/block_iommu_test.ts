import assert from "node:assert/strict";
import { VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { Disk, keepWriting, VIRTIO_ID_BLOCK } from "./block/disk.ts";
import { STACKS, testOn } from "./harness/mod.ts";

for (const stack of STACKS) {
  for (const packed of [false, true]) {
    await testOn(stack, `a disk on ${packed ? "packed" : "split"} rings works behind an IOMMU`, async () => {
      await using disk = new Disk();
      await disk.serve("socket", "--iommu", ...packed ? ["--aio", "threads"] : []);
      const device = `,bus=rp,disable-legacy=on,iommu_platform=on,ats=on,packed=${packed ? "on" : "off"}`;
      await using guest = await disk.boot({
        stack,
        // A strict driver takes each buffer's translation back at once, and soon uses the address for another.
        kernelArgs: ["intel_iommu=on", "iommu.strict=1", "iommu.passthrough=0"],
        qemuArgs: [
          ...["-device", "intel-iommu,device-iotlb=on", "-device", "pcie-root-port,id=rp,chassis=1"],
          ...disk.qemuArgs("socket", device),
        ],
      });
      const features = await guest.virtioFeatures(VIRTIO_ID_BLOCK);
      assert.equal(features & VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_ACCESS_PLATFORM);
      assert.equal((features & VIRTIO_F_RING_PACKED) !== 0n, packed);
      assert.equal(await guest.run("cat $(realpath /sys/block/vda/device)/../iommu_group/type"), "DMA");

      const finish = await keepWriting(guest, disk);
      await guest.pause();
      await guest.resume();
      await finish();
    });
  }
}
