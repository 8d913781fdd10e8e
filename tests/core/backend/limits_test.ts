/** The limits of docs/security.md that belong to no other test's subject. */
import assert from "node:assert/strict";
import { BackendChannel } from "../../../core/backend/backend_channel.ts";
import { pipe } from "../../../ffi/libc/fd.ts";
import { O_RDONLY, O_WRONLY, open } from "../../../ffi/libc/file.ts";
import { socketPair } from "../../../ffi/libc/socket.ts";
import { ChainBatch, SharedMemory } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { fdCount, runScript, test, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { readable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const CHECK_DEVICE_STATE = 43;
const LOAD = u32(1, 0);
const O_PATH = 0o10000000;
const STATEFUL = { saveState: () => new Uint8Array(), loadState: () => assert.fail("It was loaded") };

test("a payload of 4,096 bytes is read, and one of 4,097 ends the connection unread", async () => {
  await using backEnd = new BackEnd();
  using client = R.RawClient.withAcks(backEnd.path);
  assert.equal(await client.acked(999, new Uint8Array(4096)), false);
  client.write(u32(999, R.PLAIN, 4097));
  assert.equal(await client.receive(), undefined);
  assert.match(backEnd.messages[1], /4097 bytes is over the limit of 4096/);
});

test("a state that never ends is refused at 256 MiB, and the connection lives", async () => {
  await using backEnd = new BackEnd(STATEFUL);
  using client = new R.RawClient(backEnd.path), endless = open("/dev/zero", O_RDONLY);
  client.send(R.SET_DEVICE_STATE_FD, LOAD, [endless.raw]);
  client.send(CHECK_DEVICE_STATE);
  // A virtual machine can take seconds to come by that much memory.
  await until(() => backEnd.errors.length > 0, 50_000);
  assert.deepEqual([(await client.receive()).payload, (await client.receive()).payload], [u64(0x100), u64(1)]);
  assert.match(backEnd.messages[0], /more than 268435456 bytes/);
  await client.barrier();
});

test("a state that comes byte by byte takes memory by its length, not by its reads", async () => {
  const script = `
    import { AsyncFd } from "~/core/async_fd.ts";
    import { pipe } from "~/ffi/libc/fd.ts";
    const [fd] = pipe();
    let left = 2 ** 20;
    fd.read = () => left-- > 0 ? 1 : 0;
    using stream = new AsyncFd(fd);
    console.log((await stream.readAll(2 ** 28)).length);`;
  assert.equal(await runScript(script, { flags: ["--allow-ffi", "--v8-flags=--max-old-space-size=32"] }), "1048576");
});

test("a state that stalls is refused 30 s after the front end asks for the result", async () => {
  await using backEnd = new BackEnd(STATEFUL);
  const ends = pipe();
  using client = new R.RawClient(backEnd.path), reader = ends[0], _writer = ends[1];
  await client.ask(R.SET_DEVICE_STATE_FD, LOAD, [reader.raw]);
  using stack = new DisposableStack();
  const real = stack.adopt(setTimeout, (real) => globalThis.setTimeout = real);
  globalThis.setTimeout = (callback, ms, ...args) => real(callback, ms === 30_000 ? 0 : ms, ...args);
  assert.deepEqual(await client.ask(CHECK_DEVICE_STATE), u64(1));
  assert.match(backEnd.messages[0], /did not finish/);
});

test("an fd for a state that allows no I/O is closed", async () => {
  await using backEnd = new BackEnd(STATEFUL);
  using useless = open("/dev/null", O_PATH);
  const before = fdCount();
  {
    using client = new R.RawClient(backEnd.path);
    assert.deepEqual(await client.ask(R.SET_DEVICE_STATE_FD, LOAD, [useless.raw]), u64(0x101));
  }
  await backEnd.disconnected();
  assert.equal(fdCount(), before);
});

test("only 8 GiB of a larger dirty log are mapped", async () => {
  await using backEnd = new BackEnd();
  using client = new R.RawClient(backEnd.path), log = new SharedMemory(2 ** 34);
  await client.ask(R.SET_LOG_BASE, u64(2 ** 34, 0), [log.fd]);
  const mappings = Deno.readTextFileSync("/proc/self/maps").matchAll(/^(\w+)-(\w+) .*memfd:/gm);
  const sizes = Array.from(mappings, ([, start, end]) => parseInt(end, 16) - parseInt(start, 16));
  assert.deepEqual(sizes.filter((size) => size >= 2 ** 32).sort((a, b) => a - b), [2 ** 33, 2 ** 34]);
});

test("an IOTLB miss is refused while 1,024 are unanswered", async () => {
  const [ours, theirs] = socketPair();
  using channel = new BackendChannel({ negotiation: { acks: true }, suspended: false, report: assert.fail }),
    mute = theirs;
  channel.replace(ours);
  const ask = () => channel.askForTranslation({ iova: 0, access: 1 });
  const pending = Array.from({ length: 1024 }, ask);
  assert.equal(await ask(), "refused");
  mute.close();
  assert.deepEqual(new Set(await Promise.all(pending)), new Set(["unknown"]));
});

test("chains in more pieces than the kernel takes are copied 16 MiB at a time", async () => {
  await using rig = await Rig.start({ size: 2048, device: { maxQueueSize: 2048 } });
  await rig.addMemory(2 ** 32, 2 ** 16);
  const batch = new ChainBatch();
  const chains = Array.from({ length: 1100 }, () => rig.take(readable(2 ** 32, 2 ** 15)));
  for (const chain of chains) batch.add(chain, 2 ** 15);
  using sink = open("/dev/null", O_WRONLY);
  assert.deepEqual([batch.sendTo(sink.raw), batch.length], [2 ** 24, 1100 * 2 ** 15 - 2 ** 24]);
});
