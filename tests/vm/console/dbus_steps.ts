/** GLib's D-Bus client against a real guest. */
import { type Rgb, toRgb, untilEqual } from "../gpu/pictures.ts";
import { DbusClient } from "./dbus_client.ts";
import { type ConsoleScene, pointingAt } from "./scene.ts";

/** QEMU's key numbers. */
const [RIGHT_CTRL, DELETE, ENTER] = [0x9d, 0xd3, 0x1c];
const PWD = [0x19, 0x11, 0x20];

export async function dbusSteps(t: Deno.TestContext, scene: ConsoleScene, address: string): Promise<void> {
  await using client = new DbusClient(address);
  const listeners = [await client.listen("plain"), await client.listen("map")];

  async function bothShow(expected: () => Rgb | Promise<Rgb>): Promise<void> {
    for (const listener of listeners) {
      await untilEqual(async () => {
        const { width = 0, height = 0, pixels = new Uint32Array() } = await client.picture(listener) ?? {};
        return toRgb(width, height, new Uint8Array(pixels.buffer), [2, 1, 0]);
      }, expected);
    }
  }

  await t.step("a D-Bus client gets exact pixels, in messages and in shared memory", async () => {
    const noise = await scene.drawNoise();
    await bothShow(() => noise);
  });

  await t.step("its clicks and touches reach evdev", async () => {
    const expected = [...pointingAt(321, 54), "1:273=1", "1:273=0", "2:8=1", ...pointingAt(7, 8), "1:272=1", "1:272=0"];
    await scene.expectEvents("tablet", expected, async () => {
      for (const button of [2, 3]) await client.click(321, 54, button);
      for (const kind of [0, 2]) await client.call("MultiTouch.SendEvent", "utdd", [kind, 0, 7.5, 8.5]);
    });
  });

  await t.step("it types a command, and sees the output", async () => {
    await scene.startShell();
    for (const key of [...PWD, ENTER]) await client.press(key);
    await scene.printed(/^\/\w*$/);
    await bothShow(scene.screen);
  });

  await t.step("its keys reach evdev, and are released when it is killed", async () => {
    await scene.expectEvents("keyboard", ["1:111=1", "1:111=0", "1:97=1"], async () => {
      await client.press(DELETE);
      await client.call("Keyboard.Press", "u", [RIGHT_CTRL]);
    });
    await scene.expectEvents("keyboard", ["1:97=0"], () => client.process.stop("SIGKILL"));
  });
}
