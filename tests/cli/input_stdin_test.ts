/** The kinds of standard input that a script can come from. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { inputTest, inScene } from "../devices/input/support.ts";
import { ascii, test, turns, u16, until } from "../support/mod.ts";
import { Executable } from "./executable.ts";

const [A, B] = [30, 48].map((code) => [`1:${code}:1`, `1:${code}:0`]);
const STOPPED = /WARN +keyboard: The script has stopped at its error, and sends nothing more/;

async function start(scene, redirect?: string) {
  const flags = ["-s", scene.socketPath, "--virtual=keyboard", "--delay=0"];
  const child = scene.use(new Executable(flags, { name: "input", redirect }));
  await child.logged(/Listening/);
  return { child, guest: await scene.attach() };
}

/** `echo` opens the FIFO, writes and closes it. Its first call lets the shell's redirection go ahead. */
async function startOnFifo(scene) {
  const path = scene.dir.join("fifo");
  await new Deno.Command("mkfifo", { args: [path] }).output();
  const echo = (text) => Deno.writeFile(path, typeof text === "string" ? ascii(text) : text);
  const [started] = await Promise.all([start(scene, `<${path}`), echo("")]);
  return { ...started, echo };
}

async function assertNoMoreEvents(guest): Promise<void> {
  await guest.driver.frontend.readConfig(0, 1);
  assert.equal(await Promise.race([guest.event().catch(() => {}), turns(20)]), undefined);
}

inputTest("a FIFO is read for one writer after another, each with its own last line and encoding", async (scene) => {
  const { child, guest, echo } = await startOnFifo(scene);
  for (const text of ["type a\n", "type a", u16(0xfeff, ...ascii("type a")), "\ufefftype a"]) {
    await echo(text);
    assert.deepEqual(await guest.reports(2), A);
    await guest.driver.frontend.readConfig(0, 1);
  }
  assert.doesNotMatch(child.stderr, /ended|ERROR/);
  assert.equal(await child.kill(), 0);
});

inputTest("after an error, a FIFO's later writers are not held up, and send nothing", async (scene) => {
  const { child, guest, echo } = await startOnFifo(scene);
  await echo("type “old”\n");
  await child.logged(STOPPED);
  await echo("key enter\n".repeat(20_000));
  await child.logged(/Ignoring input: the script has stopped$/);
  await assertNoMoreEvents(guest);
  assert.equal(await child.kill(), 0);
});

inputTest("after an error in a pipe nothing is sent, its writer fails, and the device stays", async (scene) => {
  const { child, guest } = await start(scene);
  await child.input.write(ascii("type a\ntipe b\nkey enter\n"));
  await child.logged(/ERROR keyboard: Line 2: Unknown command "tipe". Did you mean type\?$/);
  await child.logged(STOPPED);
  await assert.rejects(child.input.write(ascii("key enter\n".repeat(200_000))), Deno.errors.BrokenPipe);
  assert.deepEqual(await guest.reports(2), A);
  await assertNoMoreEvents(guest);
  assert.equal(await child.kill(), 0);
});

inputTest("a line without end is refused", async (scene) => {
  const { child } = await start(scene, "</dev/zero");
  await child.logged(/Line 1: Cannot read the line: it has more than 65536 characters$/);
  assert.equal(await child.kill(), 0);
});

inputTest("a line may have 65,536 characters, of any size", async (scene) => {
  const path = scene.dir.join("script");
  Deno.writeTextFileSync(path, `${`#${"€".repeat(65535)}\n`.repeat(2)}type a\n#${"x".repeat(65536)}\ntype b\n`);
  const { child, guest } = await start(scene, `<${path}`);
  await child.logged(/Line 4: Cannot read the line: it has more than 65536 characters$/);
  assert.deepEqual(await guest.reports(2), A);
  await assertNoMoreEvents(guest);
});

/** An interactive shell on a terminal of its own, which hangs up on its jobs when it is disposed of. */
function terminal(scene) {
  const shell = new Deno.Command("script", {
    args: ["-qc", "bash --norc -i", "/dev/null"],
    env: { HISTFILE: "", RUST_LOG: "" },
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const keys = shell.stdin.getWriter();
  let screen = "";
  const shown = shell.stdout.pipeThrough(new TextDecoderStream()).pipeTo(
    new WritableStream({ write: (text) => void (screen += text) }),
  );
  scene.defer(async () => {
    shell.kill("SIGKILL");
    await Promise.all([shell.status, shown, keys.abort()]);
  });
  return async (typed: string, awaited = /^/) => {
    screen = "";
    await keys.write(ascii(typed));
    return await until(() => awaited.exec(screen), 30_000);
  };
}

test(
  "a background job serves its guest, and reads its terminal when it is in the foreground",
  () =>
    inScene(async (scene) => {
      const enter = terminal(scene);
      const program = fileURLToPath(import.meta.resolve("../../cli/input.ts"));
      await enter(
        `'${Deno.execPath()}' run --allow-ffi '${program}' -s ${scene.socketPath} --virtual keyboard &\n`,
        /Listening/,
      );
      const guest = await scene.attach();
      const assertRuns = async () => {
        await enter("sleep 0.5; jobs\n", /Running/);
        assert.deepEqual(await guest.ask(1), ascii("vhostkit keyboard"));
      };
      await assertRuns();
      await enter("fg\n", /--virtual/);
      await enter("tipe a\ntype a\n", /Line 1: Unknown command/);
      assert.deepEqual(await guest.reports(2), A);

      await enter("\x1a", /Stopped/);
      await enter("bg\n", /&/);
      await assertRuns();
      await enter("fg\n", /--virtual/);
      await enter("type b\n");
      assert.deepEqual(await guest.reports(2), B);
      await enter("\x03");
      await until(() => !existsSync(scene.socketPath));
    }),
  existsSync("/usr/bin/script") ? undefined : "it needs util-linux's script",
);
