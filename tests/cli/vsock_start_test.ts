/** How the executable starts, refuses to start, and ends. */
import assert from "node:assert/strict";
import { backendProgram } from "../../cli/frame/run_backend.ts";
import { vsock } from "../../cli/vsock.ts";
import manifest from "../../deno.json" with { type: "json" };
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { socketPair } from "../../ffi/libc/socket.ts";
import { HostListener } from "../devices/vsock/support/mod.ts";
import { until } from "../support/mod.ts";
import { inheritable, run, sceneTest } from "./executable.ts";

function assertFails({ code, stdout, stderr }, expectedCode, message) {
  assert.match(stderr, /^vhost-user-vsock: [^\n]+\n$/);
  assert.match(stderr, message);
  assert.deepEqual([code, stdout], [expectedCode, ""]);
}

Deno.test("--help and -h list every flag and an example, with no permission", async () => {
  const [long, short] = await Promise.all([run(["--help"], { permissions: [] }), run(["-h"])]);
  assert.deepEqual([long.code, long.stderr, short], [0, "", long]);
  for (const name of Object.keys(backendProgram(vsock).flags)) {
    assert.match(long.stdout, new RegExp(`^ +--${name} `, "m"));
  }
  assert.match(long.stdout, /Example:\n {2}vhost-user-vsock --socket /);
});

Deno.test("--version and -V print the version", async () => {
  const expected = { code: 0, stdout: `vhost-user-vsock ${manifest.version}\n`, stderr: "" };
  assert.deepEqual(await Promise.all([run(["--version"]), run(["-V"])]), [expected, expected]);
});

sceneTest("--print-capabilities prints the type and ignores all other arguments", async (scene) => {
  const { code, stdout, stderr } = await run([...scene.flags, "--nonsense", "--print-capabilities"]);
  assert.deepEqual([code, JSON.parse(stdout), stderr, scene.files], [0, { type: "vsock" }, "", []]);
});

for (
  const [name, args, code, message] of [
    ["no arguments", () => [], 2, /One of --socket/],
    ["an unknown flag with a line break", () => ["--a\nb"], 2, /Unknown flag/],
    ["a reserved CID", ({ flags }) => [...flags, "--guest-cid", 2], 2, /--guest-cid must be/],
    ["a wrong log level", ({ flags }) => [...flags, "--log-level", "loud"], 2, /--log-level must be one of/],
    ["a missing file", ({ dir }) => ["--config", dir.join("none")], 1, /none: No such file/],
    ["a folder as the file", ({ dir }) => ["--config", dir.path], 1, /Is a directory/],
    [
      "a missing folder",
      ({ dir, udsPath }) => ["--socket", dir.join("a/b"), "--uds-path", udsPath],
      1,
      /a\/b: No such file/,
    ],
    [
      "a long path",
      ({ dir, udsPath }) => ["--socket", dir.join("s".repeat(107)), "--uds-path", udsPath],
      1,
      /107 bytes/,
    ],
    ["an fd that is no socket", ({ udsPath }) => ["--fd", 0, "--uds-path", udsPath], 1, /fd 0/],
    ["an fd that is not open", ({ udsPath }) => ["--fd", 999, "--uds-path", udsPath], 2, /--fd 999 is not an fd that/],
    ["the log's fd", ({ udsPath }) => ["--fd", 2, "--uds-path", udsPath], 2, /--fd 2 is for output/],
    ["an fd of Deno's own", ({ udsPath }) => ["--fd", 7, "--uds-path", udsPath], 2, /--fd 7 is not an fd that/],
    [
      "a pidfile in a missing folder",
      ({ flags, dir }) => [...flags, "--pidfile", dir.join("a/pid")],
      1,
      /a\/pid: No such file/,
    ],
    [
      "a second guest that cannot listen",
      ({ socketPath, udsPath, dir }) => [
        `--vm=socket=${socketPath},uds-path=${udsPath}`,
        `--vm=guest-cid=4,socket=${dir.join("a/b")},uds-path=${dir.join("u")}`,
      ],
      1,
      /a\/b: No such file/,
    ],
  ]
) {
  sceneTest(`${name} gives one line and leaves no file`, async (scene) => {
    assertFails(await run(args(scene)), code, message);
    assert.deepEqual(scene.files, []);
  });
}

sceneTest("a missing permission gives the flag to add", async (scene) => {
  assertFails(await run(scene.flags, { permissions: [] }), 1, /deno run --allow-ffi /);
});

for (const signal of ["SIGTERM", "SIGINT"]) {
  sceneTest(`${signal} ends it with status 0 and its files removed, even with data stuck`, async (scene) => {
    const child = await scene.serve(["--pidfile", scene.dir.join("pid")]);
    assert.equal(Deno.readTextFileSync(scene.dir.join("pid")), `${child.pid}\n`);
    const guest = scene.use(await VsockGuest.attach(scene.socketPath));
    scene.use(new HostListener(`${scene.udsPath}_1`));
    const writing = assert.rejects((await guest.connect(1)).write(new Uint8Array(2 ** 22)));
    await until(() => guest.wire.unsent === 0);
    assert.equal(await child.kill(signal), 0);
    assert.deepEqual(scene.files, ["vm.vsock_1"]);
    assert.doesNotMatch(child.stderr, /ERROR/);
    await writing;
  });
}

sceneTest("the sockets and pidfile of a killed process are replaced", async (scene) => {
  const pidfile = ["--pidfile", scene.dir.join("pid")];
  await (await scene.serve(pidfile)).kill("SIGKILL");
  assert.deepEqual(scene.files, ["pid", "vhost.sock", "vm.vsock"]);
  const child = await scene.serve(pidfile);
  assert.equal(Deno.readTextFileSync(scene.dir.join("pid")), `${child.pid}\n`);
  scene.use(await VsockGuest.attach(scene.socketPath));
});

sceneTest("the sockets and pidfile of a running process are refused, and it notices nothing", async (scene) => {
  const { dir, socketPath, udsPath } = scene;
  const child = await scene.serve(["--pidfile", dir.join("pid")]);
  const [socket, uds, pidfile] = await Promise.all([
    run(["--socket", socketPath, "--uds-path", dir.join("u1")]),
    run(["--socket", dir.join("s2"), "--uds-path", udsPath]),
    run(["--socket", dir.join("s3"), "--uds-path", dir.join("u3"), "--pidfile", dir.join("pid")]),
  ]);
  assertFails(socket, 1, /vhost\.sock: another process/);
  assertFails(uds, 1, /vm\.vsock: another process/);
  assertFails(pidfile, 1, /a running process holds it/);
  assert.deepEqual([scene.files, child.lines.length], [["pid", "vhost.sock", "vm.vsock"], 1]);
  scene.use(await VsockGuest.attach(socketPath));
});

for (const name of ["vhost.sock", "vm.vsock", "pid"]) {
  sceneTest(`another file in place of ${name} is refused and kept`, async (scene) => {
    Deno.writeTextFileSync(scene.dir.join(name), "precious");
    assertFails(await run([...scene.flags, "--pidfile", scene.dir.join("pid")]), 1, /it exists and/);
    assert.deepEqual([scene.files, Deno.readTextFileSync(scene.dir.join(name))], [[name], "precious"]);
  });
}

sceneTest("--fd with a connected socket serves that front end, and ends when it leaves", async (scene) => {
  const [ours, theirs] = socketPair().map((fd) => scene.use(fd));
  const fd = inheritable(theirs);
  const child = scene.spawn([`--fd=${fd.raw}`, "--uds-path", scene.udsPath, "--guest-cid=9"]);
  fd.close();
  const guest = scene.use(await VsockGuest.attach(ours.release()));
  assert.equal(guest.wire.cid, 9);
  await guest[Symbol.asyncDispose]();
  assert.deepEqual([await child.exited(), scene.files], [0, []]);
});

sceneTest("--fd with a listening socket serves one front end after another, and leaves its file", async (scene) => {
  const fd = scene.use(inheritable(scene.use(Listener.unix(scene.socketPath)).fd));
  const child = scene.spawn(["--fd", fd.raw, "--uds-path", scene.udsPath]);
  for (let i = 0; i < 2; i++) {
    await using guest = await VsockGuest.attach(scene.socketPath);
    assert.equal(guest.wire.cid, 3);
  }
  assert.deepEqual([await child.kill(), scene.files], [0, ["vhost.sock"]]);
});

sceneTest("--client calls a front end that listens later, and again after it hangs up", async (scene) => {
  const child = scene.spawn([...scene.flags, "--client"]);
  assert.match(await child.logged(/Calling the front end/), /vhost\.sock,server=on /);
  const listener = scene.use(Listener.unix(scene.socketPath));
  for (let i = 0; i < 2; i++) {
    await using guest = await VsockGuest.attach((await until(() => listener.accept())).release());
    assert.equal(guest.wire.cid, 3);
  }
  assert.deepEqual([await child.kill(), scene.files], [0, ["vhost.sock"]]);
});
