/**
 * Types a command into a guest's console, and saves what the screen shows then.
 *
 *   deno run --allow-ffi --allow-write=screen.png examples/console.ts /tmp/gpu.sock /tmp/keys.sock "uname -a" screen.png
 *
 * Give QEMU shared memory, `-display none`, and:
 *
 *   -chardev socket,id=gpu,path=/tmp/gpu.sock -device vhost-user-gpu-pci,chardev=gpu
 *   -chardev socket,id=keys,path=/tmp/keys.sock -device vhost-user-input-pci,chardev=keys
 *
 * Press Enter here once the guest has a shell on its console.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { runBackend } from "../cli/frame/mod.ts";
import { serveGpu } from "../devices/gpu/mod.ts";
import { serveKeyboard } from "../devices/input/mod.ts";

const QUIET_MS = 2000;
/** A change as small as a blinking cursor does not count. */
const CURSOR_PIXELS = 32 * 32;
const LONGEST_WAIT_MS = 30_000;

await runBackend({
  name: "console.ts",
  flags: {
    "keyboard-socket": { value: "KEYBOARD_SOCKET", required: true, help: "The keyboard's socket. SOCKET is the GPU's" },
    "command": { value: "COMMAND", required: true, help: "What to type" },
    "screenshot": { value: "FILE", required: true, help: "Where to save the screen as PNG" },
  },
  positionals: ["socket-path", "keyboard-socket", "command", "screenshot"],
  start(flags, backend) {
    let changedAt = 0;
    const gpu = backend.serve((options) =>
      serveGpu({
        ...options,
        onDamage(_, { width, height }) {
          if (width * height > CURSOR_PIXELS) changedAt = Date.now();
        },
      })
    );
    const keyboard = backend.serve(serveKeyboard, { socketPath: flags["keyboard-socket"] });

    backend.onReady(async () => {
      await Deno.stdin.read(new Uint8Array(1));
      await keyboard.type(`${flags.command}\n`);
      const typedAt = changedAt = Date.now();
      while (Date.now() < Math.min(changedAt + QUIET_MS, typedAt + LONGEST_WAIT_MS)) await sleep(100);

      const png = await gpu.png();
      if (!png) throw new Error("The guest's screen is off");
      await Deno.writeFile(flags.screenshot, png);
      backend.stop();
    });
  },
});
