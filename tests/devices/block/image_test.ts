import assert from "node:assert/strict";
import { DiskImage } from "../../../devices/block/mod.ts";
import { ascii, assertBytes, fdCount, pattern, test } from "../../support/mod.ts";
import { Bench, IOERR, MIB, OK, range } from "./support.ts";

test("readers share an image, a writer has it alone, and closing it frees it", async () => {
  await using t = new Bench();
  const readers = [await t.image({ readOnly: true }), await t.image({ readOnly: true })];
  const fds = fdCount();
  await assert.rejects(t.image(), { name: "Busy", message: `Cannot lock ${t.path}: another process is using it` });
  assert.equal(fdCount(), fds);
  await t.image({ lock: false });
  const writer = t.image();
  for (const reader of readers) await reader[Symbol.asyncDispose]();
  await writer;
  await assert.rejects(t.image({ readOnly: true }), Deno.errors.Busy);
});

test("what is not a raw image is refused by name", async () => {
  await using t = new Bench();
  const path = t.dir.join("it's.qcow2");
  Deno.writeFileSync(path, Uint8Array.of(...ascii("QFI"), 0xfb, 0, 0, 0, 3));
  const command = `qemu-img convert -f qcow2 -O raw '${t.dir.path}/it'\\''s.qcow2' '${t.dir.path}/it'\\''s.raw'`;
  for (const direct of [false, true]) {
    await assert.rejects(DiskImage.open(path, { direct }), (error) => error.message.endsWith(command));
  }
  t.use(await DiskImage.open(path, { format: "raw" }));
  await new Deno.Command("mkfifo", { args: [t.path] }).output();
  for (const path of [t.path, t.dir.path, "/dev/null"]) {
    await assert.rejects(DiskImage.open(path, { readOnly: true }), /neither a plain file nor a block device/);
  }
  await assert.rejects(DiskImage.open(t.dir.join("missing")), /Cannot open .*missing: No such file/);
});

test("discard and zeroes that may unmap free the file's space, and other zeroes keep it", async () => {
  await using t = new Bench();
  const disk = await t.start(await t.image());
  await disk.write(0, pattern(3 * MIB));
  const mibAfter = async (request) => (await request, Math.round(Deno.statSync(t.path).blocks / 2048));
  assert.equal(await mibAfter(disk.zero(range(0, 2048))), 3);
  assert.equal(await mibAfter(disk.zero(range(2048, 2048, 1))), 2);
  assert.equal(await mibAfter(disk.discard(range(4096, 2048))), 1);
});

test("zeroes are written out where the file system cannot make them, as on tmpfs", async () => {
  const path = Deno.makeTempFileSync({ dir: "/dev/shm" });
  await using t = new Bench();
  t.defer(() => Deno.removeSync(path));
  Deno.writeFileSync(path, pattern(2 * MIB));
  const disk = await t.start(t.use(await DiskImage.open(path)));
  assert.equal(await disk.zero(range(1, 3000)), OK);
  assertBytes(Deno.readFileSync(path), pattern(2 * MIB).fill(0, 512, 3001 * 512));
});

test("a script that replaces a method of an image sees the guest's requests", async () => {
  await using t = new Bench();
  const image = await t.image();
  const disk = await t.start(image);
  assert.equal(await disk.write(0, pattern(512)), OK);
  image.write = () => Promise.reject(new Error("injected"));
  assert.equal(await disk.write(0, pattern(512, 2)), IOERR);
  assertBytes((await disk.read(0, 512)).data, pattern(512));
});
