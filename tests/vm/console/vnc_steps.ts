/** Three VNC clients from Debian against a real guest. */
import assert from "node:assert/strict";
import { difference, readPng, type Rgb, toRgb, untilEqual } from "../gpu/pictures.ts";
import { Child, execute, stableProgram, until } from "../harness/mod.ts";
import { startXServer } from "../harness/x_server.ts";
import { type ConsoleScene, HEIGHT, pointingAt, WIDTH } from "./scene.ts";

export const PASSWORD = "sesame";

/** Whether each colour is within `tolerance` of the right one, on average. */
function isNear(actual: Rgb, expected: Rgb, tolerance: number): boolean {
  const error = expected.data.reduce((sum, value, i) => sum + Math.abs(value - actual.data[i]), 0);
  return actual.width === expected.width && error <= tolerance * expected.data.length;
}

export async function vncSteps(t: Deno.TestContext, scene: ConsoleScene): Promise<void> {
  const { backEnd, dir, guest } = scene;
  const port = Number(/Monitor 1 is on 127.0.0.1:(\d+)/.exec(backEnd.stderr)![1]);
  const shell = (line: string, ...argv: string[]) => execute(["sh", "-c", line, "sh", ...argv], { cwd: dir.path });
  const vncpasswd = await stableProgram("tigervncpasswd", "tigervnc-tools");
  await shell(`echo ${PASSWORD} | "$@" -f >right; echo sesamE | "$@" -f >wrong`, ...vncpasswd);
  const noise = await scene.drawNoise();

  await t.step("gtk-vnc gets exact pixels", async () => {
    const gvnccapture = await stableProgram("gvnccapture", "gvncviewer");
    // It reads the password only from a terminal, which `script` provides.
    const command = [...gvnccapture, "--quiet", `127.0.0.1:${port - 5900}`, "gtk.png"].join(" ");
    await shell(`(sleep 2; echo ${PASSWORD}) | script -qec "$1" /dev/null`, command);
    assert.equal(difference(await readPng(dir.file("gtk.png")), noise), "");
  });

  await t.step("vncsnapshot, which speaks RFB 3.3, gets in with the right password alone", async () => {
    const vncsnapshot = await stableProgram("vncsnapshot");
    const snap = (file: string) =>
      shell(`"$@" -passwd ${file} -quality 100 127.0.0.1::${port} old.jpg`, ...vncsnapshot);
    await assert.rejects(snap("wrong"), /authentication failed/);
    await backEnd.until("the refusal", () => backEnd.stderr.includes("the password is wrong"));
    await snap("right");
    assert.match(
      await execute([...await stableProgram("rdjpgcom", "libjpeg-turbo-progs"), "-verbose", dir.file("old.jpg")]),
      /800w \* 600h/,
    );
  });

  await using x = await startXServer();
  const env = { DISPLAY: x.display, HOME: dir.path };
  const [viewer, xdotool] = [await stableProgram("xtigervncviewer", "tigervnc-viewer"), await stableProgram("xdotool")];
  const user = (...words: (string | number)[]) =>
    execute(["env", `DISPLAY=${x.display}`, ...xdotool, ...words.map(String)]);
  const seen = async (width = WIDTH, height = HEIGHT) => toRgb(width, height, await x.corner(width, height), [2, 1, 0]);
  /** With no window manager, the test itself puts the window in the corner and gives it the keyboard. */
  async function openViewer(...flags: string[]): Promise<Child> {
    const argv = [
      ...viewer,
      "-passwd",
      dir.file("right"),
      "-AutoSelect=0",
      "-MenuKey=",
      ...flags,
      `127.0.0.1::${port}`,
    ];
    const child = new Child(argv, { name: "TigerVNC", env });
    await user(
      "search",
      "--sync",
      "--onlyvisible",
      "--name",
      "^vhostkit",
      "windowmove",
      "--sync",
      0,
      0,
      "windowfocus",
      "--sync",
    );
    return child;
  }

  await t.step("TigerVNC gets near colours in a format of 8 bits", async () => {
    await using _viewer = await openViewer("-FullColor=0", "-LowColorLevel=2");
    await until("the picture", async () => isNear(await seen(), noise, 14));
  });

  await using tiger = await openViewer("-PreferredEncoding=ZRLE");
  await t.step("TigerVNC gets exact pixels, also after a change of size", async () => {
    await untilEqual(seen, () => noise);
    const modetest = guest.spawn(`rm -f done; id=$(cat /sys/class/drm/card0-Virtual-1/connector_id)
      (until [ -e done ]; do sleep 0.1; done) | modetest -M virtio_gpu -s $id:640x480`);
    await until("the new size", async () => (await scene.screen()).width === 640);
    await untilEqual(() => seen(640, 480), scene.screen);
    await guest.run("touch done");
    await modetest.output();
    await until("the old size", async () => (await scene.screen()).width === WIDTH);
    await untilEqual(seen, scene.screen);
  });

  await t.step("its clicks reach evdev", async () => {
    const expected = [...pointingAt(123, 456), "1:272=1", "1:272=0", "1:273=1", "1:273=0", "2:8=-1", "2:6=1"];
    await scene.expectEvents(
      "tablet",
      expected,
      () => user("mousemove", 123, 456, ...[1, 3, 5, 7].flatMap((button) => ["click", button])),
    );
  });

  await t.step("a command is typed in it, and its output seen", async () => {
    await scene.startShell();
    await user("type", "echo VNC_$((6*7))\n");
    await scene.printed(/^VNC_42$/);
    await untilEqual(seen, scene.screen);
  });

  await t.step("its keys reach evdev, and are released when it is killed", async () => {
    await scene.expectEvents(
      "keyboard",
      ["1:111=1", "1:111=0", "1:97=1"],
      () => user("key", "Delete", "keydown", "Control_R"),
    );
    await scene.expectEvents("keyboard", ["1:97=0"], () => tiger.stop("SIGKILL"));
  });
}
