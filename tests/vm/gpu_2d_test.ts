/** 2D under Linux's own driver. QEMU 7.2 refuses the device without KVM, so this needs sid. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { fileURLToPath } from "node:url";
import { colourCount, difference, readPng, type Rgb, screendump, toRgb, untilEqual } from "./gpu/pictures.ts";
import { backEndCommand, Child, Guest, loggedArguments, startServer, TempDir, testOn, until } from "./harness/mod.ts";

const [WIDTH, HEIGHT] = [1280, 800];
const NO_CURSOR = "vt.global_cursor_default=0";

await testOn("sid", "QEMU and our PNG show what a guest draws", async (t) => {
  using dir = new TempDir();
  const flags = ["--socket-path", dir.file("gpu"), "--screenshot", dir.file("screen.png")];
  await using backEnd = new Child(backEndCommand("gpu", flags), { name: "gpu" });
  const ours = await loggedArguments(backEnd, "gpu");
  const noise = [0, 1, 2].map(() => randomBytes(4 * WIDTH * HEIGHT));
  await using guest = await Guest.boot({
    stack: "sid",
    modules: ["virtio_gpu"],
    programs: [["modetest", "libdrm-tests"]],
    files: Object.fromEntries(noise.map((bytes, i) => [`/noise${i}`, bytes])),
    kernelArgs: [NO_CURSOR],
    // QEMU's own device is the second card. It shows what modetest's patterns are.
    qemuArgs: [...ours.with(-1, `${ours.at(-1)},id=ours,max_outputs=2`), "-device", "virtio-gpu-pci,id=model"],
    peers: [backEnd],
  });

  async function screenshot(name: string): Promise<Rgb> {
    const count = () => backEnd.stderr.split(`Wrote ${dir.file(name)}`).length;
    const before = count();
    Deno.kill(backEnd.pid, "SIGUSR2");
    await backEnd.until("the screenshot", () => count() > before);
    return await readPng(dir.file(name));
  }

  async function expectScreen(expected: Rgb, head = 0): Promise<void> {
    await guest.explain("see the picture", untilEqual(() => screendump(guest, "ours", head), () => expected));
    assert.equal(difference(await screenshot(head ? `screen-${head}.png` : "screen.png"), expected), "");
  }

  const frameBuffer = (bytes: Uint8Array) => toRgb(WIDTH, HEIGHT, bytes, [2, 1, 0]);

  async function draw(index: number): Promise<void> {
    await guest.run(`cat /noise${index} >/dev/fb0`);
    await expectScreen(frameBuffer(noise[index]));
  }

  /** Holds a mode until the returned function is called. modetest takes the first card that it can open. */
  function modetest(card: number, connector: string, mode: string, more = ""): () => Promise<string> {
    const job = guest.spawn(`rm -f done${card}
      id=$(cat /sys/class/drm/card${card}-${connector}/connector_id)
      (until [ -e done${card} ]; do sleep 0.1; done) | unshare -m sh -c \
        "mount --bind /dev/dri/card${card} /dev/dri/card0; exec modetest -M virtio_gpu -s $id:${mode} ${more}"`);
    return () => guest.run(`touch done${card}`).then(() => job.output());
  }

  async function modelPattern(mode: string, pattern: string): Promise<Rgb> {
    const stop = modetest(1, "Virtual-3", mode, `-F ${pattern}`);
    await until("the model's pattern", async () => {
      const picture = await screendump(guest, "model");
      return `${picture.width}x${picture.height}` === mode && colourCount(picture) > 8;
    }).catch(async (error) => assert.fail(`${error.message}\n${await stop()}`));
    const picture = await screendump(guest, "model");
    await stop();
    return picture;
  }

  await t.step("through /dev/fb0, in whole and in part", async () => {
    await draw(0);
    const [block, first, count] = [4000, 301, 7];
    await guest.run(`dd if=/noise1 of=/dev/fb0 bs=${block} skip=${first} seek=${first} count=${count} conv=notrunc`);
    const mixed = Uint8Array.from(noise[0]);
    mixed.set(noise[1].subarray(first * block, (first + count) * block), first * block);
    await expectScreen(frameBuffer(mixed));
  });

  await t.step("the guest gets QEMU's EDID", async () => {
    assert.match(await guest.run("strings /sys/class/drm/card0-Virtual-1/edid"), /QEMU Monitor/);
  });

  for (const [mode, pattern] of [["640x480", "smpte"], ["1920x1080", "tiles"]]) {
    await t.step(`through modetest at ${mode}`, async () => {
      const expected = await modelPattern(mode, pattern);
      const stop = modetest(0, "Virtual-1", mode, `-F ${pattern}`);
      await expectScreen(expected).finally(stop);
    });
  }

  await t.step("on a second output, under a moving cursor", async () => {
    const expected = await modelPattern("800x600", "smpte");
    await guest.run("echo on >/sys/class/drm/card0-Virtual-2/status");
    const stop = modetest(0, "Virtual-2", "800x600", "-F smpte -C");
    await expectScreen(expected, 1).finally(stop);
  });

  await t.step("during a pause, and after it", async () => {
    await draw(1);
    await guest.pause();
    await expectScreen(frameBuffer(noise[1]));
    await guest.resume();
    await expectScreen(frameBuffer(noise[1]));
    await draw(2);
  });

  await t.step("after pauses in the middle of drawing", async () => {
    const drawing = guest.spawn("until [ -e stop ]; do cat /noise0 >/dev/fb0; cat /noise1 >/dev/fb0; done");
    for (let i = 0; i < 10; i++) {
      await guest.run("true");
      await guest.pause();
      await guest.resume();
    }
    await guest.run("touch stop");
    await drawing.output();
    await expectScreen(frameBuffer(noise[1]));
  });

  await t.step("after a reboot", async () => {
    await guest.reboot();
    await draw(0);
  });

  await t.step("at exit, when QEMU has left", async () => {
    await guest.run("cat /noise2 >/dev/fb0");
    await untilEqual(() => screendump(guest, "ours"), () => frameBuffer(noise[2]));
    assert.doesNotMatch(guest.kernelLog(), /ERROR/);
    await guest[Symbol.asyncDispose]();
    await backEnd.until("QEMU's leaving", () => backEnd.stderr.includes("has left"));
    assert.equal((await backEnd.stop()).code, 0);
    assert.equal(difference(await readPng(dir.file("screen.png")), frameBuffer(noise[2])), "");
  });

  assert.doesNotMatch(backEnd.stderr, /ERROR/);
});

await testOn("sid", "examples/console.ts types into a guest's console and saves the screen", async () => {
  using dir = new TempDir();
  const [gpu, keys, file] = ["gpu", "keys", "screen.png"].map((name) => dir.file(name));
  const script = fileURLToPath(new URL("../../examples/console.ts", import.meta.url));
  await using example = await startServer(
    "example",
    [Deno.execPath(), "run", "--allow-ffi", `--allow-write=${file}`, script, gpu, keys, "uname -s | tee /typed", file],
    [gpu, keys],
    { input: true },
  );
  await using guest = await Guest.boot({
    stack: "sid",
    modules: ["virtio_gpu", "virtio_input"],
    kernelArgs: [NO_CURSOR],
    qemuArgs: [
      ...["-chardev", `socket,id=gpu,path=${gpu}`, "-device", "vhost-user-gpu-pci,chardev=gpu,id=ours"],
      ...["-chardev", `socket,id=keys,path=${keys}`, "-device", "vhost-user-input-pci,chardev=keys"],
    ],
    peers: [example],
  });
  guest.spawn("setsid sh -c 'exec sh -i </dev/tty1 >/dev/tty1 2>&1'");
  await guest.run("until grep -q '#' /dev/vcs1; do sleep 0.1; done");
  const lit = ({ data }: Rgb) => data.filter(Boolean).length;
  await until("the prompt", async () => lit(await screendump(guest, "ours")) > 0);
  const before = await screendump(guest, "ours");
  await example.write("\n");
  await example.succeeded();
  assert.equal(await guest.run("cat /typed"), "Linux");
  const saved = await readPng(file);
  assert.equal(difference(saved, await screendump(guest, "ours")), "");
  assert.ok(lit(saved) > lit(before), "the command is on the screen");
});
