/** The public program frame, as an author outside the project uses it. */
import assert from "node:assert/strict";
import { Args } from "../../cli/frame/args.ts";
import { runBackend, UsageError } from "../../cli/frame/mod.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { Driver } from "../../mod.ts";
import { test } from "../support/mod.ts";
import { inheritable, sceneTest } from "./executable.ts";

const ROOT = new URL("../../", import.meta.url).href;
const IMPORTS = `import { runBackend, UsageError } from "${ROOT}cli/frame/mod.ts";
  import { le16, le32, serve, struct, u8 } from "${ROOT}mod.ts";`;

/** Writes a program into the scene's folder, and returns a function that starts it there. */
function program(scene, source, options = {}) {
  const script = scene.dir.join("main.ts");
  Deno.writeTextFileSync(script, source);
  return (...args) => scene.spawn(args, { script, cwd: scene.dir.path, ...options });
}

async function outcome(child) {
  return [await child.exited(), child.stdout, child.stderr];
}

const GPIO = `${IMPORTS}
  const Config = struct({ ngpio: le16, padding: le16, gpio_names_size: le32 });
  const Request = struct({ type: le16, gpio: le16, value: le32 });
  const Response = struct({ status: u8, value: u8 });
  const execute = ({ gpio }: { gpio: number }) => ({ status: 0, value: gpio & 1 });

  await runBackend({
    name: "vhost-user-gpio",
    flags: { lines: { value: "N", help: "How many lines" } },
    device: (flags) => ({
      config: Config.encode({ ngpio: flags.lines }),
      queues: [(request) => request.writeStruct(Response, execute(request.readStruct(Request)))],
    }),
  });`;

sceneTest("a device and one flag make a program with the common flags, a log and a clean end", async (scene) => {
  const child = program(scene, GPIO)("--socket-path=s", "--lines", "0x10", "--pidfile=pid", "--trace");
  await child.logged(/INFO {2}s: Listening$/);
  assert.deepEqual(scene.files, ["main.ts", "pid", "s"]);
  const driver = scene.use(await Driver.attach(scene.dir.join("s")));
  assert.deepEqual(await driver.frontend.readConfig(0, 2), Uint8Array.of(16, 0));
  assert.deepEqual(await driver.queues[0].request([Uint8Array.of(4, 0, 3, 0, 0, 0, 0, 0)], 2), Uint8Array.of(0, 1));
  await child.logged(/TRACE s: <- GET_CONFIG/);
  assert.deepEqual([await child.kill(), scene.files], [0, ["main.ts"]]);
});

sceneTest(
  "that program has help, a version and capabilities, and names mistakes, with no permission",
  async (scene) => {
    const start = program(scene, GPIO, { permissions: [] });
    const [, help] = await outcome(start("--help"));
    assert.match(
      help,
      /^Usage:\n {2}vhost-user-gpio --socket-path PATH \[FLAGS\]\n\nFlags:\n +--lines N +How many lines\n/,
    );
    assert.deepEqual(await outcome(start("-V")), [0, "vhost-user-gpio\n", ""]);
    assert.deepEqual(await outcome(start("--wrong", "--print-capabilities")), [0, "{}\n", ""]);
    const refusal = (message) => [2, "", `vhost-user-gpio: ${message}\n`];
    assert.deepEqual(await outcome(start()), refusal("One of --socket-path and --fd is required. See --help"));
    assert.deepEqual(await outcome(start("--line=1")), refusal("Unknown flag \"--line\". Did you mean --lines?"));
  },
);

sceneTest("the option vduse adds a flag that stands in place of the socket", async (scene) => {
  const source = `${IMPORTS}
    await runBackend({ name: "disk", vduse: true, positionals: ["socket-path"], device: () => ({ queues: [() => {}] }) });`;
  const start = program(scene, source);
  const refusal = (message) => [2, "", `disk: ${message}\n`];
  assert.deepEqual(await outcome(start()), refusal("SOCKET is required, or else --vduse. See --help"));
  for (const flag of ["--client", "--iommu", "--postcopy", "--xen"]) {
    assert.deepEqual(await outcome(start("--vduse=a", flag)), refusal(`--vduse cannot be used with ${flag}`));
  }
  // A device with no type is refused before the kernel is asked.
  const [status, , stderr] = await outcome(start("--vduse=a"));
  assert.match(stderr, /^disk: Cannot serve the device through VDUSE: it has no `deviceId`/);
  assert.equal(status, 1);
});

sceneTest("the flags for sockets do not reach a VDUSE device, and are refused if there is no socket", async (scene) => {
  const source = `${IMPORTS}
    const createServer = ({ client, enableFeatures, enableProtocolFeatures }) => {
      console.log([client, enableFeatures > 0n, enableProtocolFeatures > 0n].includes(true));
      return { finished: Promise.resolve(), [Symbol.dispose]() {} };
    };
    await runBackend({
      name: "ports",
      start(flags, backend) {
        backend.serve(createServer, { vduse: "a" });
        if (flags["socket-path"]) backend.serve(createServer);
      },
    });`;
  const start = program(scene, source);
  for (const flag of ["--client", "--iommu", "--postcopy", "--xen"]) {
    const [mixed, alone] = await Promise.all([start(flag, "--socket-path=s"), start(flag)].map(outcome));
    assert.deepEqual(mixed.slice(0, 2), [0, "false\ntrue\n"]);
    assert.deepEqual(alone, [2, "false\n", `ports: ${flag} cannot be used with VDUSE alone: it is for sockets\n`]);
  }
});

sceneTest("a program whose last VDUSE device is lost ends with status 1", async (scene) => {
  const source = `${IMPORTS}
    import { DeviceLostError } from "${ROOT}core/vduse/vduse_service.ts";
    const createServer = ({ onError }) => {
      onError(Deno.args.length > 0 ? new DeviceLostError("lost") : new Error("survived"));
      return { finished: Promise.resolve(), [Symbol.dispose]() {} };
    };
    await runBackend({ name: "disk", start: (_, backend) => void backend.serve(createServer, { vduse: "a" }) }, []);`;
  const start = program(scene, source);
  assert.equal(await start().exited(), 0);
  const [status, , stderr] = await outcome(start("lose"));
  assert.match(stderr, /ERROR a: lost\n[^]*^disk: No device is left to serve\n$/m);
  assert.equal(status, 1);
});

sceneTest("the types of the flags follow from their declarations", async (scene) => {
  const start = program(
    scene,
    `${GPIO.replace("await runBackend", "if (Deno.args.length === 0) await runBackend")}
    type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
    const expect = <Wanted>() => <Found>(_: Found, ..._equal: Equal<Wanted, Found> extends true ? [] : [never]) => {};
    await runBackend({
      name: "types",
      flags: {
        "max-lines": { value: "N", help: "-" },
        delay: { value: "MS", range: [0, 9], default: 1, help: "-" },
        file: { value: "FILE", required: true, help: "-" },
        label: { value: "TEXT", help: "-" },
        mode: { value: "MODE", choices: ["in", "out"], default: "in", help: "-" },
        fd: { value: "N", repeatable: true, help: "-" },
        quiet: { help: "-" },
      },
      device(flags, connection) {
        expect<number | undefined>()(flags["max-lines"]);
        expect<number>()(flags.delay);
        expect<string>()(flags.file);
        expect<string | undefined>()(flags.label);
        expect<"in" | "out">()(flags.mode);
        expect<number[]>()(flags.fd);
        expect<boolean>()(flags.quiet);
        expect<boolean>()(flags.client);
        expect<bigint>()(connection.features);
        // @ts-expect-error There is no such flag.
        flags.other;
        // @ts-expect-error This shows that a wrong type is noticed.
        expect<string>()(flags.delay);
        return { queues: [] };
      },
    });`,
    { permissions: ["--check", "--no-config"] },
  );
  assert.deepEqual(await outcome(start("--version")), [0, "types\n", ""]);
});

const FLAGS = {
  "max-lines": { value: "N", short: "m", help: "-" },
  "delay": { value: "MS", range: [1, 9], default: 5, help: "-" },
  "mode": { value: "MODE", choices: ["in", "out"], help: "-" },
  "quiet": { excludes: ["mode"], help: "-" },
  "file": { value: "FILE", required: true, help: "-" },
  "tag": { value: "TAG", repeatable: true, help: "-" },
};
const parse = (line) => new Args(line.split(" "), FLAGS, ["file", "tag"]).values();

test("flags and positional arguments become numbers, strings, booleans and arrays", () => {
  const defaults = { "max-lines": undefined, delay: 5, mode: undefined, quiet: false, file: "f", tag: [] };
  assert.deepEqual(parse("f"), defaults);
  assert.deepEqual(parse("-m 0 f --delay=9 --mode OUT"), { ...defaults, "max-lines": 0, delay: 9, mode: "out" });
  assert.deepEqual(parse("a --file f --quiet -- -b"), { ...defaults, quiet: true, tag: ["a", "-b"] });
});

test("a command line that breaks a declaration is a usage error that names the flag", () => {
  for (
    const [line, message] of Object.entries({
      "--quiet": "FILE is required. See --help",
      "f -m 1.5": `--max-lines must be a whole number from 0 to ${Number.MAX_SAFE_INTEGER}, not "1.5"`,
      "f --delay 0": "--delay must be a whole number from 1 to 9, not \"0\"",
      "f --mode up": "--mode must be one of in, out, not \"up\"",
      "f --mode in --quiet": "--quiet cannot be used with --mode",
    })
  ) {
    assert.throws(() => parse(line), (error) => (assert.equal(error.message, message), error instanceof UsageError));
  }
});

test("a mistake in the options is a TypeError that names it", () => {
  const flag = (a) => ({ flags: { a: { help: "-", ...a } } });
  for (
    const [options, message] of [
      [{ name: undefined }, /`name` must be a string/],
      [{ flag: {} }, /Unknown member "flag". Did you mean flags\?/],
      [{ device: undefined }, /exactly one of `device` and `start`/],
      [{ start() {} }, /exactly one of `device` and `start`/],
      [{ device: {} }, /`device` must be a function/],
      [{ qemuDevice: "-device x" }, /`qemuDevice` must be a function, not the string/],
      [{ maxBlockingWaitMs: 0 }, /`maxBlockingWaitMs` must be a whole number from 1 to 1000/],
      [{ positionals: ["socket"] }, /in `positionals`: Unknown flag "socket"/],
      [{ positionals: ["client"] }, /--client takes no value/],
      [{ flags: { a: "N" } }, /`flags.a` must be an object/],
      [{ flags: { "--a": { help: "-" } } }, /no leading dashes/],
      [{ flags: { help: { help: "-" } } }, /`flags.help` cannot be declared/],
      [{ flags: { fd: { value: "FD", help: "-" } } }, /`flags.fd` must be a whole number/],
      [{ flags: { pidfile: { value: "P", repeatable: true, help: "-" } } }, /cannot be repeatable/],
      [flag({ help: undefined }), /`flags.a.help` must be a string/],
      [flag({ value: "N", max: 3 }), /in `flags.a`: Unknown member "max"/],
      [flag({ value: "N", range: [2, 1] }), /`flags.a.range` must be \[min, max\]/],
      [flag({ value: "N", range: [1, 2], default: 3 }), /`flags.a.default` must be a whole number from 1 to 2/],
      [flag({ value: "MS", default: 3 }), /`flags.a.default` must be a string/],
      [flag({ value: "A", choices: ["a"], default: "b" }), /`flags.a.default` must be one of a/],
      [flag({ value: "A", default: "a", required: true }), /both `default` and `required`/],
      [flag({ required: true }), /has `required`, so it needs `value`/],
      [flag({ short: "h" }), /-h stands for both --a and --help/],
      [flag({ excludes: ["clent"] }), /Did you mean client\?/],
    ]
  ) {
    // Options that passed would make it print its version and exit, which fails the test.
    assert.throws(() => runBackend({ name: "x", device() {}, ...options }, ["-V"]), { name: "TypeError", message });
  }
});

const TWO_SOCKETS = `${IMPORTS}
  await runBackend({
    name: "two",
    version: "1.2.3",
    flags: { then: { value: "WHAT", help: "-" }, count: { value: "N", default: 2, help: "-" } },
    positionals: ["socket-path", "then"],
    capabilities: { type: "gpio" },
    clientWarning: "Careful",
    qemuDevice: (chardev) => "-device gpio,chardev=" + chardev,
    async start(flags, backend) {
      await new Promise((resolve) => setTimeout(resolve, 1));
      backend.use({ [Symbol.asyncDispose]: async () => backend.print("resource") });
      if (flags.then === "hang") await new Promise(() => backend.log().write("info", "Hanging"));
      if (flags.then === "forget") return;
      backend.numberedSockets(flags.count).forEach((socket, i) => {
        const resources = { [Symbol.dispose]: () => backend.print("server " + i) };
        backend.serve((options) => serve({ ...options, resources, device: () => ({ queues: [() => {}] }) }), socket);
      });
      if (flags.then === "refuse") throw new UsageError("Refused");
      backend.onReady(async () => {
        await null;
        backend.log("task").write("warn", "Ready\\n");
        if (flags.then === "fail") throw new Error("Failed");
        if (flags.then === "stop") backend.stop();
        if (flags.then === "late") backend.serve(serve);
      });
    },
  });`;
const DISPOSED = "server 1\nserver 0\nresource\n";

sceneTest("an async start serves several sockets, and all is disposed of in reverse on a signal", async (scene) => {
  const start = program(scene, TWO_SOCKETS);
  const child = start("s");
  await child.logged(/ s1: Listening. Attach a guest with: .*,id=vhost,path=s1 -device gpio,chardev=vhost$/);
  await child.logged(/WARN {2}task: Ready\\u\{a\}$/);
  for (const name of ["s0", "s1"]) scene.use(await Driver.attach(scene.dir.join(name)));
  assert.deepEqual([await child.kill("SIGINT"), child.stdout, scene.files], [0, DISPOSED, ["main.ts"]]);
  assert.deepEqual(await outcome(start("-V")), [0, "two 1.2.3\n", ""]);
  assert.deepEqual(JSON.parse((await outcome(start("--print-capabilities")))[1]), { type: "gpio" });
  await start("s", "--client").logged(/WARN {2}s1: Careful$/);
});

sceneTest("however a program ends, it cleans up and has the exit status that fits", async (scene) => {
  const start = program(scene, TWO_SOCKETS);
  for (
    const [then, ...expected] of [
      ["stop", 0, DISPOSED, ""],
      ["refuse", 2, DISPOSED, "two: Refused\n"],
      ["fail", 1, DISPOSED, "two: Failed\n"],
      ["late", 1, DISPOSED, "two: Cannot serve: `start` is over\n"],
      ["forget", 1, "resource\n", "two: Cannot run a back end: `start` has not called `backend.serve`\n"],
    ]
  ) {
    assert.deepEqual(await outcome(start("s", then, "--log-level=off", "--pidfile=pid")), expected);
    assert.deepEqual(scene.files, ["main.ts"]);
  }
  assert.match((await outcome(start("s", "fail", "--log-level=debug")))[2], /DEBUG two: Error: Failed.*main\.ts:\d+/);
  const hanging = start("s", "hang");
  await hanging.logged(/two: Hanging$/);
  assert.deepEqual([await hanging.kill(), hanging.stdout], [0, "resource\n"]);
});

sceneTest("--fd takes the place of a positional socket", async (scene) => {
  using listener = Listener.unix(scene.dir.join("s"));
  using fd = inheritable(listener.fd);
  const child = program(scene, TWO_SOCKETS)("stop", "--fd", fd.raw, "--count=1");
  await child.logged(new RegExp(`fd ${fd.raw}: Serving$`));
  assert.equal(await child.exited(), 0);
});

sceneTest("the programs in docs/writing-a-program.md compile, serve and end cleanly", async (scene) => {
  const page = Deno.readTextFileSync(new URL("docs/writing-a-program.md", ROOT));
  const examples = [...page.matchAll(/```ts\n([^]*?)```\n\n```sh\ndeno run (.*?) \w+\.ts (.*)\n/g)];
  assert.equal(examples.length, page.split("```ts\n").length - 1);
  for (const [, source, permissions, args] of examples) {
    const options = { permissions: ["--check", "--no-config", ...permissions.split(" ")] };
    const child = program(scene, source.replaceAll("\"../", `"${ROOT}`), options)(...args.split(" "));
    const [, socket] = / (\S+): Listening/.exec(await child.logged(/Listening/));
    await using _ = await Driver.attach(scene.dir.join(socket));
    assert.equal(await child.kill(), 0);
    assert.doesNotMatch(child.stderr, /ERROR/);
  }
});
