/** The executable. What needs a real evdev node is in tests/vm/input. */
import assert from "node:assert/strict";
import { UsageError } from "../../cli/frame/mod.ts";
import { input } from "../../cli/input.ts";
import { inputTest } from "../devices/input/support.ts";
import { ascii, test } from "../support/mod.ts";
import { parseFlags, startWith } from "./command_line.ts";
import { Executable } from "./executable.ts";

const startInput = (args) => new Executable(args, { name: "input" });

inputTest(
  "--virtual serves the path as given, takes lines as they come, logs LEDs and outlives its script",
  async (scene) => {
    const child = scene.use(startInput(["-s", scene.socketPath, "--virtual=keyboard", "--delay", "0"]));
    await child.input.write(ascii("type a\n"));
    await child.logged(new RegExp(`path=${scene.socketPath} -device vhost-user-input-pci,chardev=vhost$`));
    const guest = await scene.attach();
    assert.deepEqual(await guest.reports(2), ["1:30:1", "1:30:0"]);
    await child.input.write(ascii("key esc\n"));
    assert.deepEqual(await guest.reports(2), ["1:1:1", "1:1:0"]);
    await child.input.close();
    await child.logged(/The script has ended/);
    await guest.status("17:1:1 17:0:0");
    await child.logged(/Caps lock is on$/);
    await child.logged(/Num lock is off$/);
    await guest[Symbol.asyncDispose]();
    assert.deepEqual(await (await scene.attach()).ask(1), ascii("vhostkit keyboard"));
    assert.equal(await child.kill(), 0);
  },
);

for (
  const [state, script] of [["is silent", ""], ["sleeps", "sleep 600000\n"], ["waits for a guest", "click\n".repeat(9)]]
) {
  inputTest(`SIGTERM ends it while standard input is open and the script ${state}`, async (scene) => {
    const child = scene.use(startInput(["--socket-path", scene.socketPath, "--virtual", "mouse"]));
    await child.input.write(ascii(`scroll 1\n${script}`));
    await child.logged(/Listening/);
    await using guest = await scene.attach();
    assert.equal(await guest.report(), "2:8:1");
    assert.equal(await child.kill(), 0);
    assert.deepEqual([...Deno.readDirSync(scene.dir.path)], []);
  });
}

inputTest("-c prints the capabilities, whatever else is given", async (scene) => {
  const child = scene.use(startInput(["--wrong", "-c"]));
  assert.equal(await child.exited(), 0);
  assert.deepEqual(JSON.parse(child.stdout), { type: "input", features: ["evdev-path", "no-grab"] });
});

inputTest(
  "in both families of flags, a path that is no evdev node gets one line and leaves no socket",
  async (scene) => {
    const [file, missing] = [scene.dir.join("file"), scene.dir.join("missing")];
    Deno.writeTextFileSync(file, "");
    const notEvdev = (path) => `Cannot use ${path}: it is not an evdev node. Give one of /dev/input/event*`;
    const notFound = `Cannot open ${missing}: No such file or directory. /proc/bus/input/devices lists the devices`;
    for (
      const [flags, line] of [
        [["-p", file, "-n"], notEvdev(file)],
        [[`--evdev-path=${missing}`, "--no-grab"], notFound],
        [["-e", `${scene.dir.path},${file}`], notEvdev(scene.dir.path)],
        [[`--event-list=${missing}`], notFound],
      ] as const
    ) {
      const child = scene.use(startInput(["-s", scene.socketPath, ...flags]));
      assert.deepEqual([await child.exited(), child.lines], [1, [`vhost-user-input: ${line}`]]);
    }
    assert.deepEqual([...Deno.readDirSync(scene.dir.path)].map(({ name }) => name), ["file"]);
  },
);

test("a mistake in the flags is named before anything is opened", async () => {
  for (
    const [line, expected] of Object.entries({
      "-s s": /One of --evdev-path, --event-list and --virtual is required/,
      "-s s -e ,": /One of --evdev-path/,
      "-p a": /One of --socket-path and --fd is required/,
      "-e a": /One of --socket-path and --fd is required/,
      "-s s -f 3 -p a": /--fd cannot be used with --socket-path/,
      "-s s -p a -e b": /--evdev-path cannot be used with --event-list/,
      "-s s -p a -p b": /-p is given twice/,
      "-s s -e a,b -e a": /Device.*a/,
      "-s s -p a --delay 1": /--evdev-path cannot be used with --delay/,
      "-s s --virtual mouse -n": /--virtual cannot be used with --no-grab/,
      "-s s --virtual pen": /one of keyboard, mouse, tablet/,
      "-s s --virtual mouse --delay 60001": /from 0 to 60000/,
      "-s s --virtual mouse --layout de": /--layout needs --virtual keyboard/,
      "-s s -p a --layout de": /--layout needs --virtual keyboard/,
      "-f 0 --virtual mouse": /reads its script from fd 0/,
    })
  ) {
    await assert.rejects(startWith(input, line.split(" ")), (error: Error) => {
      assert.match(error.message, expected);
      return error instanceof UsageError;
    }, line);
  }
});

test("the command lines in the manuals of vhost-device-input and QEMU's vhost-user-input are accepted", () => {
  const list = "/dev/input/event14,/dev/input/event15";
  const rustVmm = parseFlags(input, ["--socket-path", "/some/path/input.sock", "--event-list", list]);
  assert.deepEqual([rustVmm["socket-path"], rustVmm["event-list"]], ["/some/path/input.sock", [list]]);
  const qemu = parseFlags(input, ["--socket-path=input.sock", "--evdev-path=/dev/input/event17"]);
  assert.deepEqual([qemu["socket-path"], qemu["evdev-path"]], ["input.sock", "/dev/input/event17"]);
});
