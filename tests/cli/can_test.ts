/** vhost-user-can on a virtual bus. What would open an interface is in tests/vm, where it runs inside a guest. */
import assert from "node:assert/strict";
import { can } from "../../cli/can.ts";
import { backendProgram } from "../../cli/frame/run_backend.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { CanGuest, KINDS, OK } from "../devices/can/support.ts";
import { runCommand, startCommand } from "../support/command.ts";
import { startScript, tempDir, test, until, within } from "../support/mod.ts";
import { inheritable } from "./executable.ts";

const run = (...args) => runCommand("cli/can.ts", ...args);
const start = (args, socketPath) => startCommand(["--allow-ffi"], "cli/can.ts", args, socketPath);
const filesIn = (dir) => [...Deno.readDirSync(dir.path)].map(({ name }) => name).sort();

test("--help lists every flag, and vhost-device-can's short ones", async () => {
  const { code, stdout } = await run("-h");
  assert.equal(code, 0);
  for (const name of Object.keys(backendProgram(can).flags)) assert.match(stdout, new RegExp(` --${name} `));
  for (const pair of ["-s, --socket-path", "-c, --socket-count", "-d, --can-devices"]) assert.ok(stdout.includes(pair));
});

test("-V prints the version, and --print-capabilities overrides the other flags", async () => {
  const [version, capabilities] = await Promise.all([run("-V"), run("--wrong", "--print-capabilities")]);
  assert.match(version.stdout, /^vhost-user-can \d+\.\d+\.\d+\n$/);
  assert.deepEqual([capabilities.code, JSON.parse(capabilities.stdout)], [0, { type: "can" }]);
});

test("one socket has a suffix too, replaces a stale file, serves again, and goes on SIGTERM", async () => {
  using dir = tempDir();
  const args = [`--socket-path=${dir.join("s")}`, "--virtual-bus"];
  await using killed = await start(args, dir.join("s0"));
  killed.kill("SIGKILL");
  await killed.status;
  assert.deepEqual(filesIn(dir), ["s0"]);
  await using child = await start(args, dir.join("s0"));
  for (let i = 0; i < 2; i++) {
    await using guest = await CanGuest.attach(dir.join("s0"));
    assert.equal(await guest.send("001#"), OK);
  }
  child.kill("SIGTERM");
  assert.deepEqual([(await within(child.status)).code, filesIn(dir)], [0, []]);
});

test("--virtual-bus joins the sockets, and --dump prints each frame once in candump's log format", async () => {
  using dir = tempDir();
  const args = ["-s", dir.join("s"), "-c", "3", "--virtual-bus", "--dump", "--log-level", "off"];
  await using child = startScript(`
    import { can } from "~/cli/can.ts";
    import { runBackend } from "~/cli/frame/mod.ts";
    await runBackend(can, ${JSON.stringify(args)});`);
  await until(() => Deno.readTextFileSync("/proc/net/unix").includes(dir.join("s2")));
  await using first = await until(() => CanGuest.attach(dir.join("s2")).catch(() => {}));
  await using second = await CanGuest.attach(dir.join("s0"));
  await first.sendAll(KINDS);
  assert.deepEqual([await second.receive(KINDS.length), filesIn(dir)], [KINDS, ["s0", "s1", "s2"]]);
  for (const text of KINDS) assert.match(await child.line(), new RegExp(`^\\(\\d{10}\\.\\d{6}\\) vcan0 ${text}$`));
});

test("--fd serves an inherited socket", async () => {
  using dir = tempDir();
  using listener = Listener.unix(dir.join("s"));
  using fd = inheritable(listener.fd);
  await using _child = await start(["--fd", `${fd.raw}`, "--virtual-bus"], dir.join("s"));
  await using guest = await CanGuest.attach(dir.join("s"));
  assert.equal(await guest.send("001#"), OK);
});

// Each of these fails before any socket for CAN is made.
for (
  const [args, status, message] of [
    [["-s", "S"], 2, /One of --can-devices and --virtual-bus is required/],
    [["-s", "S", "-d", " "], 2, /-d needs a value/],
    [["--virtual-bus"], 2, /One of --socket-path and --fd is required/],
    [["-s", "S", "-d", "a/", "--virtual-bus"], 2, /--virtual-bus cannot be used with --can-devices/],
    [["-s", "S", "-d", "a/ b/", "-c", "3"], 2, /--socket-count is 3, but --can-devices names 2/],
    [["-s", "S", "--virtual-bus", "-c", "0"], 2, /--socket-count must be a whole number from 1 to 1024/],
    [["-s", "S", "--virtual"], 2, /Did you mean --virtual-bus|Known: .*--virtual-bus/],
    [["-s", "S", "-d", "a-name-that-is-too-long"], 1, /a-name-that-is-too-long: a name has 1 to 15 bytes/],
    [["-s", "S/missing/s", "--virtual-bus"], 1, /missing\/s0.*No such file/],
  ]
) {
  test(`${JSON.stringify(args)} fails with one line, and leaves no file`, async () => {
    using dir = tempDir();
    const { code, stdout, stderr } = await run(...args.map((arg) => arg.replace(/^S/, dir.join("s"))));
    assert.match(stderr, /^vhost-user-can: [^\n]+\n$/);
    assert.match(stderr, message);
    assert.deepEqual([code, stdout, filesIn(dir)], [status, "", []]);
  });
}
