// An entropy device (virtio 1.4, 5.4 Entropy Device). Run it with: deno run --allow-ffi rng.ts SOCKET
// Do not restart it with --client under a running VM: QEMU 11.1 aborts. See docs/restarts.md.
import { runBackend } from "../cli/frame/mod.ts";
import type { Chain } from "../mod.ts";

function fill(request: Chain): void {
  // getRandomValues gives at most 64 KiB at once, and a device may fill less than it is offered.
  request.write(crypto.getRandomValues(new Uint8Array(Math.min(request.writable, 65536))));
}

await runBackend({
  name: "rng.ts",
  positionals: ["socket-path"],
  capabilities: { type: "rng" },
  qemuDevice: (chardev) => `-device vhost-user-rng-pci,chardev=${chardev}`,
  device: () => ({ deviceId: 4, queues: [fill] }),
});
