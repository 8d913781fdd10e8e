/** User-mode Linux is its own front end, with packed rings and the event queue. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { awaitedLater, startBackEnd, TempDir, UmlGuest, within, writeAll } from "./harness/mod.ts";
import { readToEnd } from "./vsock/hybrid.ts";
import { freshPort, HOST_CID, VIRTIO_ID_VSOCK } from "./vsock/machine.ts";
import { sha256 } from "./vsock/transfer.ts";

Deno.test("User-mode Linux passes data both ways through vsock with default flags", async () => {
  using dir = new TempDir();
  const [socketPath, udsPath, port] = [dir.file("vhost"), dir.file("host"), freshPort()];
  await using backEnd = await startBackEnd("vsock", ["--socket", socketPath, "--uds-path", udsPath], [socketPath]);
  await using guest = await UmlGuest.boot({
    devices: [[socketPath, VIRTIO_ID_VSOCK]],
    modules: ["vmw_vsock_virtio_transport"],
    programs: ["socat"],
    peers: [backEnd],
  });
  using listener = Deno.listen({ transport: "unix", path: `${udsPath}_${port}` });
  const hashes = awaitedLater(guest.run(`head -c ${8 << 20} /dev/urandom >sent
    socat -b 65536 -t 600 VSOCK-CONNECT:${HOST_CID}:${port} 'OPEN:sent!!CREATE:received'
    sha256sum sent received | cut -d ' ' -f 1`));
  const accepted = awaitedLater(listener.accept());
  using socket = await within("the guest to connect", Promise.race([accepted, hashes.then(() => accepted)]));
  const data = randomBytes(8 << 20);
  const [received] = await Promise.all([readToEnd(socket), writeAll(socket, data).then(() => socket.closeWrite())]);
  assert.deepEqual((await hashes).split("\n"), [sha256(received), sha256(data)]);
});
