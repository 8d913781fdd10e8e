/** vhost-user-i2c's flags. What would open an adapter is in tests/vm, where it runs inside a guest. */
import assert from "node:assert/strict";
import { parseAdapters } from "../../cli/i2c.ts";
import { runCommand } from "../support/command.ts";
import { tempDir, test } from "../support/mod.ts";

test("--device-list takes vhost-device-i2c's forms, and the usual spellings", () => {
  assert.deepEqual([...parseAdapters("2:32:21,3:10:23")], [[2, [32, 21]], [3, [10, 23]]]);
  assert.deepEqual([...parseAdapters("i915 gmbus dpd:32, DPDDC-D:0")], [["i915 gmbus dpd", [32]], ["DPDDC-D", [0]]]);
  assert.deepEqual([...parseAdapters("i2c-1:0x48,/dev/board:0X7f")], [["i2c-1", [0x48]], ["/dev/board", [0x7f]]]);
});

test("--device-list refuses what is wrong or ambiguous, by name", () => {
  for (const word of ["", "0048", "4a", "128", "0xa0", "-1", "1e1"]) {
    assert.throws(() => parseAdapters(`1:${word}`), { message: new RegExp(`address "${word}". Write a 7-bit`) });
  }
  for (const list of ["", "1", ":32", "1:32,33"]) {
    assert.throws(() => parseAdapters(list), /an adapter and its addresses/);
  }
  assert.throws(() => parseAdapters("1:32,2:0x20"), /address 0x20 twice/);
  assert.throws(() => parseAdapters("1:32,1:33"), /adapter 1 twice/);
});

test("an adapter that cannot be opened ends the program with one line, and leaves no socket", async () => {
  using dir = tempDir();
  const { code, stderr } = await runCommand("cli/i2c.ts", "-s", dir.join("s"), "-l", `${dir.join("none")}:32`);
  assert.deepEqual([code, stderr], [1, `vhost-user-i2c: Cannot open ${dir.join("none")}: No such file or directory\n`]);
  assert.deepEqual([...Deno.readDirSync(dir.path)], []);
});
