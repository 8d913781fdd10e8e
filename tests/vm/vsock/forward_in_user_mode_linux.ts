/** The inner half of ../vsock_forward_test.ts. Here "the host" is User-mode Linux, with its loopback transport. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { execute, insideUserModeLinux, stableProgram, startBackEnd, TempDir } from "../harness/mod.ts";
import { bootVsockGuest, freshPort, HOST_CID, listenInGuest } from "./machine.ts";
import { checkMessageBoundaries, listenOnHost } from "./seqpacket.ts";
import { sha256, sha256InGuest } from "./transfer.ts";

const VMADDR_CID_LOCAL = 1;
const FORWARDED_PORTS = [9001, 9002];
const SOCAT_FLAGS = ["-b", "65536", "-t", "600"];

// On a real machine, AF_VSOCK may lead to its hypervisor.
if (!insideUserModeLinux()) {
  throw new Error("This file opens AF_VSOCK sockets, so only vsock_forward_test.ts may run it");
}

Deno.test("the back end forwards to AF_VSOCK", async (t) => {
  using dir = new TempDir();
  const socketPath = dir.file("vhost");
  await using backEnd = await startBackEnd(
    "vsock",
    [...["--socket", socketPath, "--guest-cid", "3"], ...[
      "--forward-cid",
      `${VMADDR_CID_LOCAL}`,
      "--forward-listen",
      FORWARDED_PORTS.join("+"),
    ]],
    [socketPath],
  );
  await using guest = await bootVsockGuest({ stack: "stable", memoryMiB: 256, socketPath, peers: [backEnd] });

  /** Has `exchange` connect the host's socat address to the guest's, then checks the 4 MiB that each of them sent. */
  async function checkExchange(exchange: (hostFiles: string, guestFiles: string) => Promise<void>): Promise<void> {
    const data = randomBytes(4 << 20);
    await Deno.writeFile(dir.file("sent"), data);
    await guest.run(`head -c ${data.length} /dev/urandom >sent`);
    await exchange(`OPEN:${dir.file("sent")}!!CREATE:${dir.file("received")}`, "OPEN:sent!!CREATE:received");
    assert.equal(await sha256InGuest(guest, "received"), sha256(data));
    assert.equal(sha256(await Deno.readFile(dir.file("received"))), await sha256InGuest(guest, "sent"));
  }

  await t.step(
    "a stream that the guest opens carries data both ways",
    () =>
      checkExchange(async (hostFiles, guestFiles) => {
        const port = freshPort();
        await using listener = await listenOnHost(["-d", "-d", ...SOCAT_FLAGS, `VSOCK-LISTEN:${port}`, hostFiles]);
        await guest.run(`socat ${SOCAT_FLAGS.join(" ")} VSOCK-CONNECT:${HOST_CID}:${port} ${guestFiles}`);
        await listener.succeeded();
      }),
  );

  for (const port of FORWARDED_PORTS) {
    await t.step(
      `a stream to the forwarded port ${port} carries data both ways`,
      () =>
        checkExchange(async (hostFiles, guestFiles) => {
          const listener = await listenInGuest(guest, `${SOCAT_FLAGS.join(" ")} VSOCK-LISTEN:${port} ${guestFiles}`);
          const address = `VSOCK-CONNECT:${VMADDR_CID_LOCAL}:${port}`;
          await execute([...await stableProgram("socat"), ...SOCAT_FLAGS, address, hostFiles]);
          await listener.output();
        }),
    );
  }

  await t.step("SEQPACKET keeps message boundaries each way", () =>
    checkMessageBoundaries(guest, () => {
      const port = freshPort();
      return { listen: `VSOCK-LISTEN:${port}`, connect: `VSOCK-CONNECT:${HOST_CID}:${port}` };
    }));

  await t.step("a connect to a port with no listener is reset", async () => {
    const { output } = await guest.tryRun(`socat -u /dev/null VSOCK-CONNECT:${HOST_CID}:${freshPort()}`);
    assert.match(output, /Connection reset by peer/);
  });
});
