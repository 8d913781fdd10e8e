/** Standard streams that are closed, or that nobody reads. */
import assert from "node:assert/strict";
import { Fd, pipe } from "../../ffi/libc/fd.ts";
import { libc } from "../../ffi/libc/libc.ts";
import { socketPair } from "../../ffi/libc/socket.ts";
import { CanGuest, OK } from "../devices/can/support.ts";
import * as net from "../devices/net/support/executable.ts";
import { train } from "../devices/net/support/mod.ts";
import { until } from "../support/mod.ts";
import { GET_FEATURES, RawClient } from "../support/raw_client.ts";
import { assertResting } from "../support/usage.ts";
import { attach, BACK_ENDS, sendNonsense, start } from "./back_ends.ts";
import { inheritable, sceneTest } from "./executable.ts";

function terminal() {
  const library = Deno.dlopen("libc.so.6", {
    openpty: { parameters: ["buffer", "buffer", "pointer", "pointer", "pointer"], result: "i32" },
  });
  const ends = [new Int32Array(1), new Int32Array(1)];
  assert.equal(library.symbols.openpty(...ends, null, null, null), 0);
  library.close();
  return ends.map(([raw]) => {
    using _ = new Fd(raw);
    return Fd.duplicate(raw);
  });
}

/** Starts a back end with one stream on a blocking fd, whose other end the test reads only when it wants to. */
async function startWith(scene, name, flags, stream, [reader, writer] = pipe()) {
  scene.use(reader).setNonblocking();
  scene.use(writer).setNonblocking(false);
  using inherited = inheritable(writer);
  const child = await start(scene, name, flags, { redirect: `${stream}>&${inherited.raw}` });
  let text = "";
  const read = () => {
    const bytes = new Uint8Array(2 ** 16);
    for (let count; (count = reader.read(bytes));) text += new TextDecoder().decode(bytes.subarray(0, count));
    return text;
  };
  return { child, reader, writer, read };
}

for (const name of Object.keys(BACK_ENDS)) {
  sceneTest(`${name} serves with a standard error whose reader has gone`, async (scene) => {
    const { child, reader } = await startWith(scene, name, ["--trace"], 2);
    reader.close();
    assert.equal((await sendNonsense(await attach(scene, name), name, 10)).length, 10);
    assert.equal(await child.kill(), 0);
  });
}

sceneTest("a back end that starts with its standard streams closed logs into none of its own fds", async (scene) => {
  const child = await start(scene, "can", ["--trace", "--dump"], { redirect: "<&- >&- 2>&-" });
  assert.equal(await scene.use(await CanGuest.attach(scene.dir.join("s0"))).send("001#"), OK);
  for (const fd of [1, 2]) assert.equal(Deno.readLinkSync(`/proc/${child.pid}/fd/${fd}`), "/dev/null");
  await assertResting(child.pid);
  assert.equal(await child.kill(), 0);
});

for (const [kind, open] of Object.entries({ pipe, socket: socketPair, terminal })) {
  sceneTest(
    `a standard error that is an unread ${kind} holds nothing up, and its losses are counted`,
    async (scene) => {
      const { child, writer, read } = await startWith(scene, "vsock", ["--trace"], 2, open());
      using client = new RawClient(scene.dir.join("s0"));
      for (let batch = 0; batch < 55; batch++) {
        for (let i = 0; i < 100; i++) client.send(GET_FEATURES);
        for (let i = 0; i < 100; i++) await client.receive();
      }
      await assertResting(child.pid);
      assert.equal(libc().fcntl(writer.raw, /* F_GETFL */ 3, 0) & /* O_NONBLOCK */ 0o4000, 0);
      const [, lost] = await until(
        () => /WARN +standard error: (\d+) lines were not read/.exec(read().slice(-200)),
        30_000,
      );
      assert.equal(read().match(/^\S+ TRACE s0: (<-|->) GET_FEATURES/gm).length + Number(lost), 11_000);
      assert.ok(read().length > 2 ** 20 && read().length < 1.5 * 2 ** 20);
    },
  );
}

sceneTest("an unread --dump holds up neither the bus nor the exit, and the log counts its losses", async (scene) => {
  const { child, read } = await startWith(scene, "can", ["--dump"], 1);
  const guest = scene.use(await CanGuest.attach(scene.dir.join("s0")));
  const frame = `123##4${"A5".repeat(64)}`;
  assert.deepEqual(new Set(await guest.sendAll(Array(8000).fill(frame))), new Set([OK]));
  assert.equal(await child.kill(), 0);
  const [, lost] = /WARN +standard output: (\d+) lines were not read/.exec(child.stderr);
  const lines = read().split("\n").slice(0, -1);
  assert.deepEqual([new Set(lines.map((line) => line.split(" ")[2])), lines.length + +lost], [new Set([frame]), 8000]);
});

sceneTest("a reader that is only late gets all of --dump, even at the exit", async (scene) => {
  const { child, read } = await startWith(scene, "can", ["--dump"], 1);
  await scene.use(await CanGuest.attach(scene.dir.join("s0"))).sendAll(Array(3000).fill("123#0102030405060708"));
  const exit = child.kill();
  await until(() => read().split("\n").length === 3001);
  assert.equal(await exit, 0);
  assert.doesNotMatch(child.stderr, /WARN/);
});

sceneTest("a capture into an unread pipe holds up no frame, and counts those that it misses", async (scene) => {
  const { child } = await startWith(scene, "net", ["--mtu=65535", "--pcap=/dev/stdout"], 1);
  await (await net.attach(scene, "s0")).send(...train(40, { size: 65535 }));
  await assertResting(child.pid);
  assert.equal(await child.kill(), 0);
  assert.match(child.stderr, /was too slow for 2\d frames/);
});
