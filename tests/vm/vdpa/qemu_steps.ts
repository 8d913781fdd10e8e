/** QEMU as the front end of a vDPA disk. Under two layers of emulation, its guest is only the firmware and a boot sector. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { writeBlocks } from "../../support/block_requests.ts";
import { fromHex } from "../../support/bytes.ts";
import { until, within } from "../../support/wait.ts";
import { attach } from "./disk_steps.ts";
import { qmp, spawn, WAIT_MS } from "./rig.ts";

/** Reads sector 1 until its first byte is not 0, and ends QEMU with that byte. */
const BOOT_CODE = fromHex([
  "31c0 8ec0 8ed8", // xor ax, ax; mov es, ax; mov ds, ax
  "b80102 b90200 ba8000 bb0080 cd13", // again: read one sector to 0x8000, with int 0x13
  "e6e9", // out 0xe9, al: one byte to the debug console
  "fb f4", // sti; hlt: wait for the timer, which leaves the one CPU to the back end and the migration
  "a00080 84c0 74e7", // mov al, [0x8000]; test al, al; jz again
  "e6f4", // out 0xf4, al
].join(""));
const SLOW_WAIT_MS = 3 * WAIT_MS;
const POLLING = { intervalMs: 200 };

async function writeSector(backEnd, number, start, end = []) {
  const sector = new Uint8Array(512);
  sector.set(start);
  sector.set(end, sector.length - end.length);
  await using driver = await attach(backEnd);
  assert.equal(await writeBlocks(driver.queues[0], number, sector), 0);
}

/** Gives QEMU the device as the back end's log says. */
export function startQemu(backEnd, ...args) {
  const device = backEnd.log.match(/-(netdev|device) \S+/g).join(" ").split(" ");
  return spawn(
    "/usr/bin/qemu-system-x86_64",
    ...["-nodefaults", "-display", "none", "-L", "/firmware", "-m", "8M", "-accel", "tcg,tb-size=16"],
    ...["-machine", "pc,smm=off,memory-backend=ram", "-object", "memory-backend-memfd,id=ram,size=8M,share=on"],
    ...["-device", "isa-debug-exit,iobase=0xf4", "-debugcon", "file:/tmp/reads"],
    ...["-chardev", `socket,id=vhost,path=${backEnd.socket}`, ...device, ...args],
  );
}

export async function migrate(monitor) {
  await monitor.execute("migrate", { uri: "exec:cat >/tmp/state" });
  const status = async () => (await monitor.execute("query-migrate")).status;
  await until(async () => ["completed", "failed"].includes(await status()), SLOW_WAIT_MS, POLLING);
  assert.equal(await status(), "completed");
}

export async function migrateQemu(backEnd) {
  await writeSector(backEnd, 0, BOOT_CODE, [0x55, 0xaa]);
  await writeSector(backEnd, 1, [0]);
  {
    await using source = startQemu(backEnd, "-qmp", "unix:/tmp/source.qmp,server=on,wait=off");
    const failed = source.status.then(() => assert.fail(`QEMU has ended: ${source.log}`));
    const step = (promise) => Promise.race([promise, failed]);
    using monitor = await step(qmp("/tmp/source.qmp"));
    await step(until(() => existsSync("/tmp/reads") && Deno.statSync("/tmp/reads").size > 1, SLOW_WAIT_MS, POLLING));
    await migrate(monitor);
  }
  await writeSector(backEnd, 1, [42]);
  // A guest that booted again would now end with another status.
  await writeSector(backEnd, 0, fromHex("b001 e6f4"), [0x55, 0xaa]);
  await using target = startQemu(backEnd, "-incoming", "exec:cat /tmp/state");
  assert.equal((await within(target.status, SLOW_WAIT_MS, "the migrated guest")).code, 2 * 42 + 1);
}
