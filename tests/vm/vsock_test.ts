/** A real guest talks to the host through the hybrid protocol. Steps share a boot, because booting is the slow part. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type Guest, STACKS, startBackEnd, TempDir, testOn, until, writeAll } from "./harness/mod.ts";
import { acceptFromGuest, connectToGuest, type Hybrid, readToEnd, requestPort } from "./vsock/hybrid.ts";
import { checkLateReader, checkShortWrites } from "./vsock/late_reader.ts";
import { bootVsockGuest, freshPort, HOST_CID, VIRTIO_ID_VSOCK, type VsockGuestOptions } from "./vsock/machine.ts";
import { checkMessageBoundaries } from "./vsock/seqpacket.ts";
import { checkRoundTrip, sha256, sha256InGuest } from "./vsock/transfer.ts";

const VIRTIO_F_RING_PACKED = 1n << 34n;

/** How long socat goes on with one direction after the other has ended. Its default is half a second. */
const HALF_CLOSE_FLAG = "-t 600";

for (const stack of STACKS) {
  for (const packed of [false, true]) {
    await testOn(
      stack,
      `vsock on ${packed ? "packed" : "split"} rings`,
      (t) =>
        withHybrid({ stack, packed }, async (hybrid) => {
          await t.step("the driver negotiates that layout", async () => {
            const features = await hybrid.guest.virtioFeatures(VIRTIO_ID_VSOCK);
            assert.equal((features & VIRTIO_F_RING_PACKED) !== 0n, packed);
          });
          await t.step("64 MiB cross each way", () => checkRoundTrip(hybrid));
          await t.step("the guest reads an answer after it has finished sending", () => checkGuestHalfClose(hybrid));
          await t.step("the host reads an answer after it has finished sending", () => checkHostHalfClose(hybrid));
          await t.step("a connect to a host port with no listener is reset", () => checkHostRefuses(hybrid));
          await t.step("a connect to a guest port with no listener is closed", () => checkGuestRefuses(hybrid));
          await t.step("SEQPACKET keeps message boundaries each way", () => checkSeqpacket(hybrid));
          await t.step(
            "64 MiB cross each way through pause and resume",
            () => checkRoundTrip(hybrid, () => pauseAndResume(hybrid.guest)),
          );
          await t.step("a reboot closes the host's open connection", () => checkReboot(hybrid));
          await t.step("64 MiB cross each way after the reboot", () => checkRoundTrip(hybrid));
        }),
    );
  }
}

await testOn(
  "sid",
  "vsock under QEMU's generic device",
  (t) =>
    withHybrid({ stack: "sid", generic: true }, async (hybrid) => {
      await t.step("64 MiB cross each way", () => checkRoundTrip(hybrid));
      await t.step("3,000 messages reach a reader that sleeps for 4 s", () => checkLateReader(hybrid));
      await t.step("a stream of short writes reaches a reader that starts after them", () => checkShortWrites(hybrid));
    }),
);

await testOn("stable", "vsock carries on while memory is hot-plugged", () =>
  withHybrid({
    stack: "stable",
    qemuArgs: ["-m", "slots=2,maxmem=2G"],
    // The kernel prefers this zone for its own allocations, so that socket buffers move into the new memory.
    kernelArgs: ["memhp_default_state=online_kernel"],
  }, async (hybrid) => {
    let dimms = 0;
    await checkRoundTrip(hybrid, () => plugMemory(hybrid.guest, `dimm${dimms++}`));
    assert.equal(dimms, 2);
  }));

async function withHybrid(
  options: Omit<VsockGuestOptions, "socketPath">,
  test: (hybrid: Hybrid) => Promise<void>,
): Promise<void> {
  using dir = new TempDir();
  const [socketPath, udsPath] = [dir.file("vhost"), dir.file("host")];
  const args = ["--socket", socketPath, "--guest-cid", "3", "--uds-path", udsPath];
  await using backEnd = await startBackEnd("vsock", args, [socketPath, udsPath]);
  await using guest = await bootVsockGuest({ ...options, socketPath, peers: [backEnd] });
  await test({ guest, udsPath });
  assert.ok(backEnd.running, `The back end has ended${backEnd.report()}`);
}

async function checkGuestHalfClose(hybrid: Hybrid): Promise<void> {
  using connection = await acceptFromGuest(
    hybrid,
    (address) => `printf question | socat ${HALF_CLOSE_FLAG} - ${address} >answer`,
  );
  assert.equal(`${await readToEnd(connection.socket)}`, "question");
  // More than the guest's credit, so its updates must still get through.
  const answer = randomBytes(1 << 20);
  const written = writeAll(connection.socket, answer).then(() => connection.socket.closeWrite());
  await Promise.all([written, connection.job.output()]);
  assert.equal(await sha256InGuest(hybrid.guest, "answer"), sha256(answer));
}

async function checkHostHalfClose(hybrid: Hybrid): Promise<void> {
  // sha256sum cannot answer before it has seen the end of its input.
  using connection = await connectToGuest(hybrid, (address) => `${HALF_CLOSE_FLAG} ${address} EXEC:sha256sum`);
  const question = randomBytes(1 << 20);
  const written = writeAll(connection.socket, question).then(() => connection.socket.closeWrite());
  const [answer] = await Promise.all([readToEnd(connection.socket), written, connection.job.output()]);
  assert.equal(`${answer}`, `${sha256(question)}  -\n`);
}

async function checkHostRefuses({ guest }: Hybrid): Promise<void> {
  const { status, output } = await guest.tryRun(`socat -u /dev/null VSOCK-CONNECT:${HOST_CID}:${freshPort()}`);
  // A back end that stays silent gives "Connection timed out".
  assert.match(output, /Connection reset by peer/);
  assert.equal(status, 1);
}

async function checkGuestRefuses({ udsPath }: Hybrid): Promise<void> {
  using socket = await requestPort(udsPath, freshPort());
  assert.equal(`${await readToEnd(socket)}`, "");
}

function checkSeqpacket({ guest, udsPath }: Hybrid): Promise<void> {
  return checkMessageBoundaries(guest, () => {
    const port = freshPort();
    return { listen: `UNIX-LISTEN:${udsPath}_${port}`, connect: `VSOCK-CONNECT:${HOST_CID}:${port}` };
  });
}

async function checkReboot(hybrid: Hybrid): Promise<void> {
  const bootId = () => hybrid.guest.run("cat /proc/sys/kernel/random/boot_id");
  const before = await bootId();
  using connection = await connectToGuest(hybrid, (address) => `-u ${address} /dev/null`);
  await hybrid.guest.reboot();
  assert.notEqual(await bootId(), before);
  assert.equal(`${await readToEnd(connection.socket)}`, "");
}

/** Several times, so that the rings stop at several different points. */
async function pauseAndResume(guest: Guest): Promise<void> {
  for (let round = 0; round < 3; round++) {
    await guest.pause();
    assert.equal((await guest.qmp<{ status: string }>("query-status")).status, "paused");
    await guest.resume();
    await guest.run("true");
  }
}

async function plugMemory(guest: Guest, id: string): Promise<void> {
  const size = 256 << 20;
  const totalBytes = async () => 1024 * Number(await guest.run("awk '/MemTotal/ { print $2 }' /proc/meminfo"));
  const before = await totalBytes();
  await guest.qmp("object-add", { "qom-type": "memory-backend-memfd", id: `${id}-memory`, size, share: true });
  await guest.qmp("device_add", { driver: "pc-dimm", id, memdev: `${id}-memory` });
  await until("the guest to take the new memory", async () => await totalBytes() === before + size);
}
