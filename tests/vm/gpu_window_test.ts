/** What a user sees in QEMU's GL window. `screendump` can be right while the window is not. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { serveGpu } from "../../devices/gpu/mod.ts";
import { difference, toRgb, untilEqual } from "./gpu/pictures.ts";
import { openWindow, windowRoot } from "./gpu/window.ts";
import { TempDir, testOn, until } from "./harness/mod.ts";

/** The guest takes the size of the window, which the BIOS has left in VGA's text mode. */
const [WIDTH, HEIGHT] = [720, 400];

await testOn("sid", "the GL window shows the still picture of a vhost-user-vga, also after blanking", async () => {
  using dir = new TempDir();
  const errors: Error[] = [];
  await using gpu = serveGpu({ socketPath: dir.file("gpu"), onError: (error) => errors.push(error) });
  const noise = randomBytes(4 * WIDTH * HEIGHT);
  const expected = toRgb(WIDTH, HEIGHT, noise, [2, 1, 0]);
  await using guest = await openWindow(
    { modules: ["virtio_pci", "virtio_gpu"], files: { "/noise": noise } },
    [
      "-chardev",
      `socket,id=gpu,path=${dir.file("gpu")}`,
      "-device",
      `vhost-user-vga,chardev=gpu,xres=${WIDTH},yres=${HEIGHT}`,
    ],
  );
  const picture = () => guest.picture(WIDTH, HEIGHT);

  // The console would draw again after each unblanking, and so hide a window that waits for a second update.
  await guest.run("echo 0 >$(dirname $(grep -l 'frame buffer' /sys/class/vtconsole/*/name))/bind");
  await guest.run("cat /noise >/dev/fb0");
  await untilEqual(picture, () => expected);
  for (let i = 0; i < 3; i++) {
    await guest.run("echo 1 >/sys/class/graphics/fb0/blank");
    await until("the blank window", async () => !gpu.screen.frame(0) && difference(await picture(), expected) !== "");
    await guest.run("echo 0 >/sys/class/graphics/fb0/blank");
    await untilEqual(picture, () => expected);
  }
  assert.deepEqual(errors, []);
}, windowRoot);
