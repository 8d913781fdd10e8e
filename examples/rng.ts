// An entropy device. Attach a guest with: -chardev socket,id=rng,path=SOCKET -device vhost-user-rng-pci,chardev=rng
// Do not add `client: true` and restart it under a running VM: QEMU 11.1 aborts. See docs/restarts.md.
import { type Chain, serve } from "../mod.ts";

if (Deno.args.length !== 1) {
  console.error("Usage: deno run --allow-ffi rng.ts SOCKET");
  Deno.exit(2);
}

function fill(request: Chain): void {
  // getRandomValues gives at most 64 KiB at once, and a device may fill less than it is offered.
  request.write(crypto.getRandomValues(new Uint8Array(Math.min(request.writable, 65536))));
}

const server = serve({
  socketPath: Deno.args[0],
  device: () => ({ queues: [fill] }),
  onError: (error) => console.error(error.message),
});
for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => server.shutdown());
