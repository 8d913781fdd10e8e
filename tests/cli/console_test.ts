import assert from "node:assert/strict";
import { console as program } from "../../cli/console.ts";
import { readGuests } from "../../cli/console/settings.ts";
import { UsageError } from "../../cli/frame/mod.ts";
import * as C from "../devices/console/support.ts";
import { ascii, assertBytes, pattern, test, u16, until } from "../support/mod.ts";
import { Terminal } from "../support/terminal.ts";
import { Child } from "../vm/harness/child.ts";
import { writeAll } from "../vm/harness/streams.ts";
import { parseFlags } from "./command_line.ts";
import { sceneTest } from "./executable.ts";

const read = (line) => readGuests(parseFlags(program, line.split(" ")));

test("rust-vmm's command lines and our own say where each port is", () => {
  const consoleOn = (host) => ({ console: true, host });
  assert.deepEqual(read("--socket-path=s"), [[consoleOn("terminal")]]);
  assert.deepEqual(read("-s s -b nested -c 1 -p 5 -q 128"), [[consoleOn("terminal")]]);
  assert.deepEqual(read("-s s --backend=network"), [[consoleOn({ port: 12345 })]]);
  assert.deepEqual(read("-s s -b network -c 2 -p 700"), [[consoleOn({ port: 700 })], [consoleOn({ port: 701 })]]);
  assert.deepEqual(read("-s s --uds-path u --port name=a,tcp-port=7 --port uds-path=v,console=on"), [[
    consoleOn({ path: "u" }),
    { name: "a", console: false, host: { port: 7 } },
    { name: undefined, console: true, host: { path: "v" } },
  ]]);
});

test("a command line that cannot work is refused by name", () => {
  for (
    const [line, reason] of [
      ["-s s -c 2", /--socket-count 2 needs --backend network/],
      ["-s s -b network -c 2 -p 65535", /leaves no room for 2 guests/],
      ["-s s -b network -c 2 --port uds-path=u", /--port is for one guest/],
      ["-s s -b network --uds-path u", /cannot be used with --backend/],
      ["-s s -q 100", /power of two/],
      ["--fd 0", /--fd 0 is the console's input/],
      ["-s s --port name=a", /--port name=a: Give one of uds-path and tcp-port/],
      ["-s s --port nane=a", /Did you mean name/],
      ["-s s --port name=a,uds-path=u --port name=a,uds-path=v", /"a" is used twice/],
    ]
  ) assert.throws(() => read(line), (error) => error instanceof UsageError && reason.test(error.message), line);
});

async function serve(scene, flags, options = {}) {
  const child = scene.spawn(["-s", "s", ...flags], { name: "console", cwd: scene.dir.path, ...options });
  await child.logged(/Listening/);
  const guest = scene.use(await C.ConsoleDriver.attach(scene.dir.join("s0")));
  await guest.start();
  const connect = async (name) => scene.use(await Deno.connect({ transport: "unix", path: scene.dir.join(name) }));
  return { child, guest, connect };
}

sceneTest("each guest's console is on a TCP port of its own, and gets the output from before", async (scene) => {
  const { child, guest } = await serve(scene, ["-b", "network", "-p", 0, "-c", 2]);
  const portOf = async (socket) => +/\d+$/.exec(await child.logged(RegExp(`${socket}: Port 0 is on 127.0.0.1:`)))[0];
  assert.notEqual(await portOf("s0"), await portOf("s1"));
  await guest.write(0, ascii("login: "));
  const client = scene.use(await Deno.connect({ hostname: "127.0.0.1", port: await portOf("s0") }));
  assert.deepEqual(await C.readBytes(client.readable, 7), ascii("login: "));
  await client.write(ascii("root"));
  assert.deepEqual(await guest.read(0), ascii("root"));
});

sceneTest("clients take turns, and those that have left still have their input delivered", async (scene) => {
  const { child, guest, connect } = await serve(scene, ["--uds-path", "u", "--port", "uds-path=p"]);
  for (let i = 0; i < 16; i++) {
    const client = await connect("p");
    await client.write(Uint8Array.of(i));
    client.close();
  }
  assert.equal(await (await connect("p")).read(new Uint8Array(1)), null);
  await child.logged(/ERROR.*it has 16 already/);
  for (let i = 0; i < 16; i++) assert.deepEqual(await guest.read(1), Uint8Array.of(i));
  const last = await connect("p");
  await last.write(ascii("?"));
  await guest.read(1);
  await guest.write(1, ascii("!"));
  assert.deepEqual(await C.readBytes(last.readable, 1), ascii("!"));
  assert.equal(await child.kill(), 0);
  assert.deepEqual(scene.files, []);
  assert.equal(child.lines.filter((line) => /ERROR/.test(line)).length, 1);
});

sceneTest("a slow side holds the other up and loses nothing, and does not hold up the exit", async (scene) => {
  const { child, guest, connect } = await serve(scene, ["--uds-path", "u"]);
  const client = await connect("u");
  await guest.expect(C.control(0, C.CONSOLE_PORT), C.control(0, C.PORT_OPEN));
  const data = pattern(2 ** 22);
  const [output, input] = [guest.write(0, data), writeAll(client, data)];
  await C.assertPending(Promise.race([output, input]));
  assertBytes(await C.readBytes(client.readable, data.length), data);
  const chunks = [];
  for (let length = 0; length < data.length; length += chunks.at(-1).length) chunks.push(await guest.read(0, 50000));
  assertBytes(Buffer.concat(chunks), data);
  await C.assertPending(guest.write(0, data).catch(() => {}));
  assert.equal(await child.kill(), 0);
});

sceneTest("on pipes every byte passes, and output goes on after the end of the input", async (scene) => {
  const { child, guest } = await serve(scene, []);
  await child.input.write(ascii("a\x1d\x03\r"));
  await child.input.close();
  assert.deepEqual(await guest.read(0), ascii("a\x1d\x03\r"));
  await guest.write(0, ascii("prompt> "));
  await until(() => child.stdout === "prompt> ");
  await guest.write(0, ascii("last"));
  assert.equal(await child.kill(), 0);
  assert.equal(child.stdout, "prompt> last");
});

sceneTest("a standard output that fails is logged, and the guest goes on", async (scene) => {
  const { child, guest } = await serve(scene, [], { redirect: ">/dev/full" });
  await guest.write(0, pattern(2 ** 20));
  await child.logged(/ERROR.*Cannot write standard output/);
});

sceneTest("a standard output that nobody reads holds up neither another port nor the exit", async (scene) => {
  await new Deno.Command("mkfifo", { args: [scene.dir.join("fifo")] }).output();
  const { child, guest, connect } = await serve(scene, ["--port", "uds-path=p"], { redirect: "1<>fifo" });
  await C.assertPending(guest.write(0, pattern(2 ** 20)).catch(() => {}));
  await guest.write(1, ascii("alive"));
  assert.deepEqual(await C.readBytes((await connect("p")).readable, 5), ascii("alive"));
  assert.equal(await child.kill(), 0);
});

async function onTerminal(scene, flags = [], denoFlags = []) {
  const terminal = new Terminal(scene.dir.path);
  const script = import.meta.resolve("../../cli/console.ts");
  const argv = [Deno.execPath(), "run", "--allow-ffi", ...denoFlags, script, "-s", "s", "--pidfile", "pid", ...flags];
  const child = scene.use(new Child(terminal.command(argv), { name: "script", input: true }));
  await child.until("its start", () => child.stdout.includes("Listening"));
  assert.notEqual(await terminal.stty("-g"), terminal.modesBefore);
  return { terminal, child, pid: +Deno.readTextFileSync(scene.dir.join("pid")) };
}

sceneTest("a terminal passes keys as they are, and its sizes", async (scene) => {
  const { terminal, child, pid } = await onTerminal(scene, ["--rows-first"]);
  const guest = scene.use(await C.ConsoleDriver.attach(scene.dir.join("s0")));
  await guest.start();
  await guest.expect(C.control(0, C.CONSOLE_PORT), C.control(0, C.RESIZE, 1, u16(24, 80)), C.control(0, C.PORT_OPEN));
  await terminal.stty("cols", "100");
  await guest.expect(C.control(0, C.RESIZE, 1, u16(24, 100)));
  // A shell sets its own modes while a job is stopped.
  const raw = await terminal.stty("-g");
  await terminal.stty(terminal.modesBefore);
  Deno.kill(pid, "SIGCONT");
  await until(async () => await terminal.stty("-g") === raw);
  for (const key of "\x03\x1a\x13\x1c\x04\r") {
    await child.write(key);
    assert.deepEqual(await guest.read(0), ascii(key));
  }
  await child.write("\x1d");
  await child.succeeded();
  assert.equal(terminal.modesAfter, terminal.modesBefore);
});

sceneTest("Ctrl-] works behind keys that no guest has taken", async (scene) => {
  const { terminal, child } = await onTerminal(scene);
  for (const key of "typed\x1d") await child.write(key), await terminal.stty("-g");
  await child.succeeded();
  assert.equal(terminal.modesAfter, terminal.modesBefore);
});

sceneTest("an uncaught error restores the terminal", async (scene) => {
  Deno.writeTextFileSync(
    scene.dir.join("bug.js"),
    `Deno.addSignalListener("SIGURG", () => queueMicrotask(() => bug));`,
  );
  const { terminal, child, pid } = await onTerminal(scene, [], ["--preload", scene.dir.join("bug.js")]);
  Deno.kill(pid, "SIGURG");
  await assert.rejects(child.succeeded(), /status 1[^]*bug is not defined/);
  assert.equal(terminal.modesAfter, terminal.modesBefore);
});

for (const signal of ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT"]) {
  sceneTest(`${signal} restores the terminal and removes the socket`, async (scene) => {
    const { terminal, child, pid } = await onTerminal(scene);
    Deno.kill(pid, signal);
    await child.succeeded();
    assert.equal(terminal.modesAfter, terminal.modesBefore);
    assert.ok(!scene.files.includes("s0"));
  });
}
