/** vhost-user-vsock, which takes the flags of vhost-device-vsock. */
import { serveVsock, VsockGroup } from "../devices/vsock/mod.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, runBackend } from "./frame/mod.ts";
import { FLAGS, readGuests } from "./vsock/settings.ts";

export const vsock: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-vsock",
  summary: "A vhost-user back end for virtio-vsock: sockets between guests and the host.",
  usage: [
    "--socket PATH --uds-path PATH [FLAGS]",
    "--socket PATH --forward-cid CID [FLAGS]",
    "--vm KEY=VALUE,... [--vm KEY=VALUE,...]... [FLAGS]",
    "--config FILE [FLAGS]",
  ],
  flags: FLAGS,
  example: [
    "vhost-user-vsock --socket /tmp/vhost3.sock --guest-cid 3 --uds-path /tmp/vm3.vsock",
    "host$  socat UNIX-LISTEN:/tmp/vm3.vsock_1234 -",
    "guest$ echo hello | socat - VSOCK-CONNECT:2:1234",
  ].join("\n"),
  capabilities: { type: "vsock" },
  qemuDevice: (chardev) => `-device vhost-user-vsock-pci,chardev=${chardev}`,
  async start(flags, backend) {
    const groupsByName = new Map<string, VsockGroup>();
    for (const { address, groups: names, ...settings } of await readGuests(flags)) {
      const groups = names.map((name) => groupsByName.getOrInsertComputed(name, () => new VsockGroup(name)));
      backend.serve((options) => serveVsock({ ...options, ...settings, groups }), address);
    }
  },
};

if (import.meta.main) await runBackend(vsock);
