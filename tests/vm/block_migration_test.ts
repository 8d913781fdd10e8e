import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Disk, keepWriting } from "./block/disk.ts";
import { awaitedLater, STACKS, stepUnless, testOn, until, whyNoPostcopy } from "./harness/mod.ts";
import { Qmp } from "./harness/qmp.ts";

const MEMORY_BYTES = 256 * 2 ** 20;
const PAGE = 4096;

/** The guest's memory, through a monitor of the test's own. It waits until the machine is in `status`. */
async function memoryOnce(monitorPath, status, resume) {
  let socket;
  await until(
    "the monitor",
    async () => socket = await Deno.connect({ transport: "unix", path: monitorPath }).catch(() => {}),
  );
  using _ = socket;
  const qmp = await Qmp.open(socket);
  await until(`the status ${status}`, async () => (await qmp.execute("query-status")).status === status);
  await qmp.execute("pmemsave", { val: 0, size: MEMORY_BYTES, filename: `${monitorPath}.ram` });
  if (resume) await qmp.execute("cont");
  return Deno.readFileSync(`${monitorPath}.ram`);
}

function differingPages(a, b) {
  const pages = Array.from({ length: MEMORY_BYTES / PAGE }, (_, i) => i * PAGE);
  return pages.filter((at) => Buffer.compare(a.subarray(at, at + PAGE), b.subarray(at, at + PAGE)) !== 0);
}

for (const stack of STACKS) {
  for (const packed of [false, true]) {
    await testOn(stack, `a disk on ${packed ? "packed" : "split"} rings is migrated under I/O`, async (t) => {
      const noPostcopy = await whyNoPostcopy(stack);
      await using disk = new Disk();
      const machine = async (name) => {
        await disk.serve(name, ...noPostcopy ? [] : ["--postcopy"], ...name === "first" ? [] : ["--incoming"]);
        return [
          ...disk.qemuArgs(name, `,packed=${packed ? "on" : "off"}`),
          ...["-qmp", `unix:${disk.dir.file(`${name}.qmp`)},server=on,wait=off`],
        ];
      };
      await using guest = await disk.boot({ stack, qemuArgs: await machine("first") });
      const finish = await keepWriting(guest, disk);
      // Direct reads land in pages that the guest's CPU never writes, so only our dirty log can get them across.
      const reader = guest.spawn(
        "while [ ! -e stop ]; do dd if=/mnt/1 of=/dev/null bs=256k iflag=direct 2>/dev/null; done",
      );

      await t.step("precopy leaves the two memories equal, page for page", async () => {
        const migrated = awaitedLater(guest.migrate({ qemuArgs: [...await machine("second"), "-S"] }));
        const source = await memoryOnce(disk.dir.file("first.qmp"), "postmigrate", false);
        const target = await memoryOnce(disk.dir.file("second.qmp"), "paused", true);
        await migrated;
        assert.deepEqual(differingPages(source, target), []);
      });

      await stepUnless(noPostcopy, t, "postcopy fetches pages on demand", async () => {
        const { ram } = await guest.migrate({ qemuArgs: await machine("third"), postcopy: true });
        assert.ok(ram["postcopy-requests"] > 0);
      });

      await t.step("the file is intact", async () => {
        await guest.run("touch stop");
        await reader.output();
        await finish();
      });
    });
  }
}
