/** What the executable logs. */
import assert from "node:assert/strict";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { VsockWire } from "../../devices/vsock/driver/wire.ts";
import * as P from "../../devices/vsock/packet.ts";
import { HostSocket, RawGuest } from "../devices/vsock/support/mod.ts";
import { until } from "../support/mod.ts";
import { sceneTest } from "./executable.ts";

sceneTest("the first line has the QEMU arguments, and each front end gets two more", async (scene) => {
  const child = await scene.serve();
  await (await VsockGuest.attach(scene.socketPath))[Symbol.asyncDispose]();
  await child.logged(/has left/);
  assert.deepEqual(
    child.lines.map((line) => line.replace(/^\d{4}-\d\d-\d\dT[\d:.]+Z /, "")),
    [
      "Listening. Attach a guest with: -m 1G -object memory-backend-memfd,id=ram,size=1G,share=on -machine memory-backend=ram"
      + ` -chardev socket,id=vhost,path=${scene.socketPath} -device vhost-user-vsock-pci,chardev=vhost`,
      "A front end has connected",
      "The front end has left",
    ].map((line) => `INFO  ${scene.socketPath}: ${line}`),
  );
  assert.equal(child.stdout, "");
});

sceneTest("a path in the QEMU arguments is quoted for QEMU and for a shell", async (scene) => {
  const child = scene.spawn(["--socket", "it's a,b", "--uds-path", "u"], { cwd: scene.dir.path });
  assert.ok(
    (await child.logged(/Listening/)).includes(String.raw` -chardev 'socket,id=vhost,path=it'\''s a,,b' -device`),
  );
});

for (
  const [flags, RUST_LOG, levels] of [
    [["--log-level", "off"], "trace", []],
    [["--log-level=ERROR"], "", ["ERROR"]],
    [["--log-level", "trace"], "", ["ERROR", "INFO", "TRACE"]],
    [["--log-level", "off", "--trace"], "", ["TRACE"]],
    [[], "warn", ["ERROR"]],
    [[], "warn,vhost_device_vsock=TRACE", ["ERROR", "INFO", "TRACE"]],
    [[], "nonsense", ["ERROR", "INFO"]],
  ]
) {
  sceneTest(`RUST_LOG=${RUST_LOG} ${flags.join(" ")} logs ${levels.join(", ") || "nothing"}`, async (scene) => {
    const child = scene.spawn([...scene.flags, ...flags, "--pidfile", scene.dir.join("pid")], { env: { RUST_LOG } });
    await until(() => scene.files.includes("pid"), 30_000);
    const raw = new RawGuest(scene.use(await VsockWire.attach(scene.socketPath)));
    raw.send(P.OP_REQUEST, { srcCid: 9 });
    await raw.sent();
    await child.kill();
    assert.deepEqual([...new Set(child.lines.map((line) => line.split(" ")[1]))].sort(), levels);
  });
}

sceneTest("--trace shows every message, decoded, with no limit on their number", async (scene) => {
  const child = await scene.serve(["--trace"]);
  const { frontend } = scene.use(await VsockWire.attach(scene.socketPath)).driver;
  for (let i = 0; i < 200; i++) await frontend.readConfig(0, 8);
  await child.logged(/TRACE .* <- GET_CONFIG/, 201);
  await child.logged(/TRACE .* -> GET_FEATURES.*VERSION_1/);
});

sceneTest("a guest that floods the log is cut short, counted, and hides nothing of another", async (scene) => {
  const child = scene.spawn([3, 4].map((cid) => `--vm=guest-cid=${cid},socket=s${cid},uds-path=u${cid}`), {
    cwd: scene.dir.path,
  });
  await child.logged(/Listening/, 2);
  const [noisy, quiet] = await Array.fromAsync(
    ["s3", "s4"],
    async (name) => new RawGuest(scene.use(await VsockWire.attach(scene.dir.join(name))), { srcCid: 9 }),
  );
  for (let i = 0; i < 2000; i++) noisy.send(P.OP_REQUEST);
  await noisy.sent();
  quiet.send(P.OP_REQUEST);
  await child.logged(/ERROR s4: .*source is CID 9/);
  assert.ok(child.lines.length < 200);
  await until(() => (noisy.send(P.OP_REQUEST), /ERROR s3: .*\(\d+ earlier lines were left out\)/.test(child.stderr)));
});

sceneTest("text from outside cannot forge a line or steer the terminal", async (scene) => {
  const child = scene.spawn(["--socket", "a\nb\x1b[2J\u2028", "--uds-path", scene.udsPath], { cwd: scene.dir.path });
  await child.logged(/Listening/);
  await scene.use(HostSocket.connect(scene.udsPath)).write(Uint8Array.of(0x0d, 0x1b, 0x7f, 0x85, 0x9b, 0x0a));
  await child.logged(/ERROR.*Cannot connect a host client/);
  assert.equal(child.lines.length, 2);
  assert.match(child.stderr, /^[ -~\n]*$/);
});

sceneTest("a malformed vhost-user message is logged, and the next front end is served", async (scene) => {
  const child = await scene.serve();
  const frontend = scene.use(HostSocket.connect(scene.socketPath));
  await frontend.write(new Uint8Array(Uint32Array.of(1, 1, 0xffffffff).buffer));
  assert.equal(await frontend.read(), null);
  assert.match(await child.logged(/ERROR/), /GET_FEATURES.*4294967295/);
  assert.equal(scene.use(await VsockGuest.attach(scene.socketPath)).wire.cid, 3);
});
