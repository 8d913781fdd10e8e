/** Sockets: how they are come by, and how they end. */
import assert from "node:assert/strict";
import { eventfd } from "../../../ffi/kernel/eventfd.ts";
import { statPath } from "../../../ffi/libc/file.ts";
import { Listener } from "../../../ffi/libc/listener.ts";
import { SOCK_SEQPACKET, socketPair } from "../../../ffi/libc/socket.ts";
import { Driver, serve, SharedMemory } from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { ascii, fdCount, mappingCount, runScript, tempDir, test, turns, until, within } from "../../support/mod.ts";
import { RawClient } from "../../support/raw_client.ts";

const device = () => ({ queues: [echo] });

async function expectEcho(socket) {
  await using driver = await Driver.attach(socket);
  assert.deepEqual(await driver.queues[0].request([ascii("hello")], 8), ascii("hello"));
}

test("options that name no socket, two sockets or a wrong fd are refused", () => {
  const ends = socketPair(SOCK_SEQPACKET);
  using packets = ends[0], _ = ends[1], event = eventfd();
  assert.throws(() => serve({ device }), /exactly one of/);
  assert.throws(() => serve({ device, socketPath: "s", fd: packets.raw }), /exactly one of/);
  assert.throws(() => serve({ device, fd: packets.raw, client: true }), /`client` needs `socketPath`/);
  assert.throws(() => serve({ device, fd: packets.raw }), /not a Unix stream socket/);
  assert.throws(() => serve({ device, fd: event.raw }), { code: "ENOTSOCK" });
  assert.throws(() => serve({ socketPath: "s" }), /`device` must be a function/);
});

test("a second front end waits until the first has left", async () => {
  await using backEnd = new BackEnd();
  using first = new RawClient(backEnd.path), second = new RawClient(backEnd.path);
  const served = second.barrier();
  await first.barrier();
  assert.equal(backEnd.news(), "connect");
  first[Symbol.dispose]();
  await served;
  assert.equal(backEnd.news(), "close, disconnect, connect");
});

test("200 front ends in a row leave the fd and mapping counts unchanged", async () => {
  await using backEnd = new BackEnd();
  using log = new SharedMemory(4096);
  const before = [fdCount(), mappingCount()];
  for (let i = 0; i < 200; i++) {
    {
      await using driver = await Driver.attach(backEnd.path);
      await driver.frontend.setLog(log);
      assert.equal((await driver.queues[0].request([ascii("x")], 1)).length, 1);
      if (i % 2) await driver.pause().then(() => driver.frontend.getInflight(1, 8)).then((it) => it[Symbol.dispose]());
    }
    await backEnd.disconnected();
  }
  assert.deepEqual([fdCount(), mappingCount(), backEnd.errors], [...before, []]);
});

test("a connected fd is served once, and then the server ends", async () => {
  const [ours, theirs] = socketPair();
  const { finished } = serve({ device, fd: theirs.release(), onListen: assert.fail });
  await expectEcho(ours.release());
  await within(finished);
});

test("a listening fd serves one front end after another, and its file is left alone", async () => {
  using dir = tempDir();
  {
    await using _ = serve({ device, fd: Listener.unix(dir.join("s")).fd.release() });
    for (let i = 0; i < 2; i++) await expectEcho(dir.join("s"));
  }
  assert.equal(statPath(dir.join("s")).kind, "socket");
});

test("a client waits for its front end, and calls again after it leaves", async () => {
  await using backEnd = new BackEnd({}, { client: true });
  for (let i = 0; i < 2; i++) {
    await turns();
    using listener = Listener.unix(backEnd.path);
    await expectEcho((await until(() => listener.accept())).release());
  }
  assert.deepEqual(backEnd.errors, []);
});

test("a client reports a path that cannot work, and ends when told to", async () => {
  using dir = tempDir();
  Deno.writeTextFileSync(dir.join("file"), "");
  const codes = [];
  const onError = ({ code }) => codes.push(code) && server.shutdown();
  const server = serve({ device, socketPath: dir.join("file/s"), client: true, onError });
  await within(server.finished);
  assert.deepEqual(codes, ["ENOTDIR"]);
});

test("shutdown removes the socket at once, hangs up, and can be repeated", async () => {
  await using backEnd = new BackEnd();
  await using driver = await Driver.attach(backEnd.path);
  const finished = backEnd.server.shutdown();
  assert.equal(statPath(backEnd.path), undefined);
  await using _successor = serve({ device, socketPath: backEnd.path });
  await within(Promise.all([finished, backEnd.server.shutdown(), driver.frontend.closed]));
  assert.match(backEnd.news(), /ready, stop, disable 0, close, disconnect$/);
  await expectEcho(backEnd.path);
});

test("a signal shuts the server down, even one that is aborted already", async () => {
  const controller = new AbortController();
  for (let i = 0; i < 2; i++) {
    await using backEnd = new BackEnd({}, { signal: controller.signal });
    await turns(1);
    controller.abort();
    await within(backEnd.server.finished);
    assert.equal(statPath(backEnd.path), undefined);
  }
});

const SOCKET_CALLBACKS = ["onListen", "onConnect", "onTrace", "onDisconnect"];
const DEVICE_CALLBACKS = [
  "beforeMessage",
  "afterMessage",
  "onFeatures",
  "onQueueEnable",
  "onReady",
  "onStop",
  "onClose",
];

for (const name of [...SOCKET_CALLBACKS, ...DEVICE_CALLBACKS, "a handler"]) {
  test(`${name} can add a socket, and wait for its own to shut down`, async () => {
    using dir = tempDir();
    await using added = new AsyncDisposableStack();
    let successor;
    const callback = async () => {
      successor ??= added.use(serve({ device, socketPath: dir.join("s") }));
      await backEnd.server.shutdown();
    };
    const callbacks = name === "a handler" ? { queues: [callback] } : { [name]: callback };
    await using backEnd = SOCKET_CALLBACKS.includes(name) ? new BackEnd({}, callbacks) : new BackEnd(callbacks);
    await expectEcho(backEnd.path).catch(() => {});
    await within(backEnd.server.finished);
    await expectEcho(dir.join("s"));
    assert.deepEqual([statPath(backEnd.path), backEnd.errors], [undefined, []]);
  });
}

const hardFdLimit = Deno.readTextFileSync("/proc/self/limits").match(/Max open files\s+\S+\s+(\S+)/)[1];

test("one process serves 1,024 sockets at once", async () => {
  using dir = tempDir();
  const script = `
    import { Driver, serve } from "~/mod.ts";
    const paths = Array.from({ length: 1024 }, (_, i) => "${dir.path}/" + i);
    const servers = paths.map((socketPath, i) =>
      serve({ socketPath, device: () => ({ queues: [(request) => request.writeUint16(i)] }) })
    );
    const options = { queueSize: 2, memorySize: 4096, protocolFeatures: 0n };
    const drivers = await Promise.all(paths.map((path) => Driver.attach(path, options)));
    const answers = await Promise.all(drivers.map(({ queues }) => queues[0].request([], 2)));
    await Promise.all(servers.map((server) => server.shutdown()));
    console.log(answers.filter(([low, high], i) => low + 256 * high === i).length);`;
  assert.equal(await runScript(script, { maxFds: 16384 }), "1024");
  assert.deepEqual([...Deno.readDirSync(dir.path)], []);
}, Number(hardFdLimit) < 16384 ? "it needs a limit of 16,384 open files" : undefined);

test("a process exits by itself once its servers are shut down", async () => {
  using dir = tempDir();
  const script = `
    import { Driver, serve } from "~/mod.ts";
    const device = () => ({ queues: [() => new Promise(() => {})] });
    const server = serve({ device, socketPath: "${dir.join("s")}" });
    const client = serve({ device, socketPath: "${dir.join("absent")}", client: true });
    const driver = await Driver.attach("${dir.join("s")}");
    const request = driver.queues[0].request([], 1).catch(() => {});
    const paused = driver.pause().catch(() => {});
    // By the time this fires, the reactor has parked.
    await new Promise((resolve) => setTimeout(resolve, 30));
    await Promise.all([server.shutdown(), client.shutdown(), request, paused]);
    console.log("done");`;
  assert.equal(await runScript(script), "done");
});
