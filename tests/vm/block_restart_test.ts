import assert from "node:assert/strict";
import { VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { Disk, keepWriting, VIRTIO_ID_BLOCK } from "./block/disk.ts";
import { STACKS, testOn, until } from "./harness/mod.ts";

const KILLS = 10;
const QUEUE_SIZE = 128;

/** How many requests the record in QEMU's hands says are in flight on the one queue. */
function requestsInFlight(qemuPid, packed) {
  const folder = `/proc/${qemuPid}/fd`;
  const { name } = [...Deno.readDirSync(folder)].find(({ name }) => {
    try {
      return Deno.readLinkSync(`${folder}/${name}`).includes("vhostkit-inflight");
    } catch {
      return false;
    }
  });
  const record = Deno.readFileSync(`${folder}/${name}`);
  const entrySize = packed ? 32 : 16;
  return Array.from({ length: QUEUE_SIZE }, (_, i) => record[(i + 1) * entrySize]).filter(Boolean).length;
}

function isStopped(pid) {
  return / T /.test(Deno.readTextFileSync(`/proc/${pid}/stat`));
}

for (const stack of STACKS) {
  for (const packed of [false, true]) {
    await testOn(
      stack,
      `a disk on ${packed ? "packed" : "split"} rings survives ${KILLS} kills of its back end`,
      async () => {
        await using disk = new Disk();
        let backEnd = await disk.serve("socket");
        const reconnect = stack === "stable" ? ",reconnect=1" : ",reconnect-ms=100";
        await using guest = await disk.boot({
          stack,
          qemuArgs: [
            ...disk.qemuArgs("socket", `,packed=${packed ? "on" : "off"},queue-size=${QUEUE_SIZE}`, reconnect),
            ...["-pidfile", disk.dir.file("qemu.pid")],
          ],
        });
        const qemuPid = Number(Deno.readTextFileSync(disk.dir.file("qemu.pid")));
        assert.equal((await guest.virtioFeatures(VIRTIO_ID_BLOCK) & VIRTIO_F_RING_PACKED) !== 0n, packed);
        const finish = await keepWriting(guest, disk);

        for (let kill = 0; kill < KILLS; kill++) {
          // A kill proves the most when it lands on requests that are taken and not finished.
          await until("the back end to be caught with requests in flight", () => {
            for (const deadline = performance.now() + 200; performance.now() < deadline;) {
              if (requestsInFlight(qemuPid, packed) === 0) continue;
              Deno.kill(backEnd.pid, "SIGSTOP");
              while (!isStopped(backEnd.pid) && performance.now() < deadline + 5000);
              if (requestsInFlight(qemuPid, packed) > 0) return true;
              Deno.kill(backEnd.pid, "SIGCONT");
            }
            return false;
          });
          await backEnd.stop("SIGKILL");
          backEnd = await disk.serve("socket");
          // This gets through only once the new back end serves the queue.
          await guest.run("dd if=/dev/vda of=/dev/null bs=4k count=1 iflag=direct");
        }
        await finish();
      },
    );
  }
}
