/** vhost-user-vdpa, which hands a front end's rings to a vDPA device. */
import type { VdpaServer } from "../core/offload/vdpa/mod.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, type Flags, runBackend, UsageError } from "./frame/mod.ts";

const VIRTIO_ID_NET = 1;
const VIRTIO_ID_BLOCK = 2;
/** QEMU's default for a disk's rings. */
const QEMU_QUEUE_SIZE = 128;

/** The common flags that cannot be honoured, and why. */
const UNSUPPORTED = {
  iommu: "the device gets all of the guest's memory",
  postcopy: "a device cannot wait for a page",
  xen: "a device cannot be given a Xen domain's memory",
};

const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
  "device": { short: "d", value: "PATH", required: true, help: "The vDPA device, such as /dev/vhost-vdpa-0" },
  "iommu": { help: `Not supported: ${UNSUPPORTED.iommu}` },
  "postcopy": { help: `Not supported: ${UNSUPPORTED.postcopy}` },
  "xen": { help: `Not supported: ${UNSUPPORTED.xen}` },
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
    for (const name of ["iommu", "postcopy", "xen"] as const) {
      if (flags[name]) throw new UsageError(`--${name} is not supported: ${UNSUPPORTED[name]}`);
    }
    // The `vhostkit` command imports this file whichever back end it runs.
    const { serveVdpa } = await import("../core/offload/vdpa/mod.ts");
    let server: VdpaServer;
    backend.serve((options) => server = serveVdpa({ ...options, device: flags.device }), {
      qemuDevice: (chardev) => qemuDevice(server, chardev),
    });
  },
};

function qemuDevice({ deviceId, queueCount, maxQueueSize, configSize, mac }: VdpaServer, chardev: string): string {
  if (deviceId === VIRTIO_ID_NET) {
    // QEMU does not read a card's configuration space, and would make up an address that the card does not receive.
    return `-netdev vhost-user,id=net,chardev=${chardev} -device virtio-net-pci,netdev=net${mac ? `,mac=${mac}` : ""}`;
  }
  const size = Math.min(maxQueueSize, QEMU_QUEUE_SIZE);
  if (deviceId === VIRTIO_ID_BLOCK) {
    return `-device vhost-user-blk-pci,chardev=${chardev},num-queues=${queueCount},queue-size=${size}`;
  }
  const shape = `num_vqs=${queueCount},vq_size=${size},config_size=${configSize}`;
  return `-device vhost-user-test-device-pci,chardev=${chardev},virtio-id=${deviceId},${shape}`;
}

if (import.meta.main) await runBackend(vdpa);
