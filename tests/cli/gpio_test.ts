/** vhost-user-gpio on virtual lines. What would open a chip is in tests/vm, where it runs inside a guest. */
import assert from "node:assert/strict";
import { parseChips } from "../../cli/gpio.ts";
import { GpioGuest } from "../devices/gpio/support.ts";
import { runCommand, startCommand } from "../support/command.ts";
import { tempDir, test, within } from "../support/mod.ts";

test("--device-list takes vhost-device-gpio's form, and a chip's usual names", () => {
  assert.deepEqual(parseChips("3:s4:6:s4"), ["/dev/gpiochip3", 4, "/dev/gpiochip6", 4]);
  assert.deepEqual(parseChips("gpiochip1:/dev/board"), ["/dev/gpiochip1", "/dev/board"]);
});

test("--device-list refuses what is not a chip, by name", () => {
  for (const list of ["", "0,1", "0 1", "-1", "s", "0x1"]) {
    assert.throws(() => parseChips(list), { message: new RegExp(`has "${list}", which is not a chip`) });
  }
  for (const list of ["s0", "s65536"]) assert.throws(() => parseChips(list), /from 1 to 65535 lines/);
  assert.throws(() => parseChips("1:gpiochip1"), /names \/dev\/gpiochip1 twice/);
});

test("--socket-count must agree with the list", async () => {
  using dir = tempDir();
  const { code, stderr } = await runCommand("cli/gpio.ts", "-s", dir.join("s"), "-c", "3", "-l", "s1:s2");
  assert.equal(code, 2);
  assert.match(stderr, /--socket-count is 3, but --device-list names 2/);
});

test("each socket has its own virtual lines, and goes on SIGTERM", async () => {
  using dir = tempDir();
  const args = ["-s", dir.join("s"), "-c", "2", "-l", "s1:s2"];
  await using child = await startCommand(["--allow-ffi"], "cli/gpio.ts", args, dir.join("s1"));
  await using first = await GpioGuest.attach(dir.join("s0"));
  await using second = await GpioGuest.attach(dir.join("s1"));
  assert.deepEqual([await first.names(), await second.names()], [["dummy0"], ["dummy0", "dummy1"]]);
  child.kill("SIGTERM");
  assert.deepEqual([(await within(child.status)).code, [...Deno.readDirSync(dir.path)]], [0, []]);
});
