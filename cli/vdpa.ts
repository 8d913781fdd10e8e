/** vhost-user-vdpa, which hands a front end's rings to a vDPA device. */
import type { VdpaServer } from "../core/offload/vdpa/mod.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, type Flags, runBackend, UsageError } from "./frame/mod.ts";

const VIRTIO_ID_NET = 1;
const VIRTIO_ID_BLOCK = 2;
/** QEMU's default for a disk's rings. */
const QEMU_QUEUE_SIZE = 128;

const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
  "device": { short: "d", value: "PATH", required: true, help: "The vDPA device, such as /dev/vhost-vdpa-0" },
  "iommu": { help: "Not supported: the device gets all of the guest's memory" },
  "postcopy": { help: "Not supported: a device cannot wait for a page" },
} as const satisfies Flags;

export const vdpa: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-vdpa",
  summary: "A vhost-user back end that hands the guest's rings to a vDPA device.",
  usage: ["--socket-path PATH --device PATH [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-vdpa --socket-path /tmp/vdpa.sock --device /dev/vhost-vdpa-0",
  capabilities: { type: "vdpa" },
  async start(flags, backend) {
    if (flags.iommu) throw new UsageError("--iommu is not supported: the device gets all of the guest's memory");
    if (flags.postcopy) throw new UsageError("--postcopy is not supported: a device cannot wait for a page");
    // The `vhostkit` command imports this file whichever back end it runs.
    const { serveVdpa } = await import("../core/offload/vdpa/mod.ts");
    let server: VdpaServer;
    backend.serve((options) => server = serveVdpa({ ...options, device: flags.device }), {
      qemuDevice: (chardev) => qemuDevice(server, chardev),
    });
  },
};

function qemuDevice({ deviceId, queueCount, maxQueueSize, configSize }: VdpaServer, chardev: string): string {
  if (deviceId === VIRTIO_ID_NET) {
    return `-netdev vhost-user,id=net,chardev=${chardev} -device virtio-net-pci,netdev=net`;
  }
  const size = Math.min(maxQueueSize, QEMU_QUEUE_SIZE);
  if (deviceId === VIRTIO_ID_BLOCK) {
    return `-device vhost-user-blk-pci,chardev=${chardev},num-queues=${queueCount},queue-size=${size}`;
  }
  const shape = `num_vqs=${queueCount},vq_size=${size},config_size=${configSize}`;
  return `-device vhost-user-test-device-pci,chardev=${chardev},virtio-id=${deviceId},${shape}`;
}

if (import.meta.main) await runBackend(vdpa);
