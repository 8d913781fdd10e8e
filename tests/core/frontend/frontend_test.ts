/** The front end against a scripted back end, which is free to differ from ours and to misbehave. */
import assert from "node:assert/strict";
import { socketPair } from "../../../ffi/libc/socket.ts";
import { Driver, Frontend, ProtocolError, SharedMemory } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, fdCount, test, u32, u64, within } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";

const GET_STATUS = 40;
const STATUS = 1n << 16n;

/** `answers` has, by request number, a reply or a function that acts in place of one. */
async function connect(protocolFeatures, answers = {}, options = {}) {
  const [ours, theirs] = socketPair();
  const peer = new R.RawClient(theirs);
  const seen = [];
  answers = { [R.GET_FEATURES]: u64(0x5_4000_0000), [R.GET_PROTOCOL_FEATURES]: u64(protocolFeatures), ...answers };
  const serving = (async () => {
    for (let message; peer.socket.raw >= 0 && (message = await peer.receive());) {
      seen.push(message);
      const answer = answers[message.request] ?? (message.flags === R.NEED_REPLY && u64(0));
      if (answer instanceof Uint8Array) peer.send(message.request, answer, [], R.REPLY);
      else if (answer) answer(peer);
    }
  })();
  const frontend = await Frontend.connect(ours.release(), options);
  return {
    frontend,
    seen,
    sent: (request) => seen.findLast((message) => message.request === request),
    async [Symbol.asyncDispose]() {
      frontend[Symbol.dispose]();
      await serving;
      peer[Symbol.dispose]();
    },
  };
}

test("offered bits that the front end does not know are not accepted", async () => {
  await using t = await connect(1n << 63n | 1n << 22n | 1n << 14n | 8n);
  assert.deepEqual(t.sent(R.SET_PROTOCOL_FEATURES).payload, u64(8));
  await assert.rejects(t.frontend.getStatus(), /Cannot send GET_STATUS: STATUS was not negotiated/);
});

test("memory and a ring are described with the specified bytes", async () => {
  await using t = await connect(8n);
  using memory = new SharedMemory(0x4000, 0x10000);
  await t.frontend.setFeatures(0x5_0000_0000n);
  await t.frontend.setMemory([memory]);
  await t.frontend.startQueue(1, { size: 3, descriptors: 0x11000, driver: 0x12000, device: 0x13000 });
  const user = memory.userAddress;
  assert.deepEqual(t.seen.slice(4).map(({ request, payload, fds }) => [request, payload, fds.length]), [
    [R.SET_FEATURES, u64(0x5_4000_0000), 0],
    [R.SET_MEM_TABLE, cat(u32(1, 0), u64(0x10000, 0x4000, user, 0)), 1],
    [R.SET_VRING_NUM, u32(1, 3), 0],
    [R.SET_VRING_BASE, u32(1, 0x8000_8000), 0],
    [R.SET_VRING_ADDR, cat(u32(1, 0), u64(user + 0x1000, user + 0x3000, user + 0x2000, 0x13000)), 0],
    [R.SET_VRING_ERR, u64(1), 1],
    [R.SET_VRING_CALL, u64(1), 1],
    [R.SET_VRING_KICK, u64(1), 1],
    [R.SET_VRING_ENABLE, u32(1, 1), 0],
  ]);
});

for (const size of [0, 8, 16]) {
  test(`a reply of ${size} bytes to SET_LOG_BASE is accepted`, async () => {
    await using t = await connect(2n, { [R.SET_LOG_BASE]: new Uint8Array(size) });
    using log = new SharedMemory(4096);
    await t.frontend.setLog(log);
    assert.deepEqual(t.sent(R.SET_LOG_BASE).payload, u64(4096, 0));
  });
}

test("a refusal rejects its own request and no other", async () => {
  const answers = { [R.SET_FEATURES]: u64(1), [R.GET_CONFIG]: R.NOTHING, [GET_STATUS]: u64(7) };
  await using t = await connect(STATUS | 0x208n, answers);
  const results = await Promise.allSettled([
    t.frontend.setFeatures(0n),
    t.frontend.readConfig(0, 4),
    t.frontend.getStatus(),
  ]);
  assert.deepEqual(results.map(({ reason, value }) => reason?.message ?? value), [
    "Cannot finish SET_FEATURES: the other side refused it",
    "Cannot finish GET_CONFIG: the other side refused it",
    7,
  ]);
});

const MISBEHAVIOURS = {
  "answers another request": [(peer) => peer.send(1, u64(0), [peer.socket.raw], R.REPLY), /came in place of its reply/],
  "leaves out the reply flag": [(peer) => peer.send(GET_STATUS, u64(0)), /came in place of its reply/],
  "hangs up": [(peer) => peer.socket.close(), /the connection closed/],
};
for (const [name, [answer, reason]] of Object.entries(MISBEHAVIOURS)) {
  test(`a back end that ${name} ends the connection, and nothing leaks`, async () => {
    await (await connect(0n))[Symbol.asyncDispose]();
    const before = fdCount();
    {
      await using t = await connect(STATUS | 0x20n, { [GET_STATUS]: answer });
      await assert.rejects(t.frontend.getStatus(), reason);
      await within(t.frontend.closed);
      await assert.rejects(t.frontend.getStatus(), ProtocolError);
    }
    assert.equal(fdCount(), before);
  });
}

test("a back end that stays silent times out", async () => {
  const [ours, theirs] = socketPair();
  using _ = theirs;
  await assert.rejects(Frontend.connect(ours.release(), { timeoutMs: 5 }), Deno.errors.TimedOut);
});

test("back-end requests are answered: granted, refused or unknown", async () => {
  const misses = [];
  await using t = await connect(0x28n, {}, { onIotlbMiss: (...miss) => void misses.push(miss) });
  using channel = new R.RawClient(t.sent(R.SET_BACKEND_REQ_FD).fds[0]);
  assert.ok(await channel.acked(1, u64(0x5000, 0, 0, 0x0102)));
  assert.ok(await channel.acked(2));
  for (const request of [1, 3, 9, 99]) assert.equal(await channel.acked(request), false);
  assert.deepEqual(misses, [[0x5000, true]]);
});

test("a ring that ends outside the guest's memory, or is misaligned, never reaches the back end", async () => {
  await using backEnd = new BackEnd();
  using memory = new SharedMemory(0x100000);
  const sent = [];
  using frontend = await Frontend.connect(backEnd.path, { onTrace: (line) => sent.push(line) });
  await frontend.setMemory([memory]);
  const ring = { size: 256, descriptors: 0, driver: 0x2000, device: 0x3000 };
  await assert.rejects(frontend.startQueue(0, { ...ring, device: 0xffffc }), /0xffffc: it is not in shared memory/);
  await assert.rejects(frontend.startQueue(0, { ...ring, descriptors: 8 }), /not aligned to 16 bytes/);
  assert.deepEqual(sent.filter((line) => line.includes("VRING")), []);
});

test("setMemory() sends only what differs in value, even when calls overlap", async () => {
  await using backEnd = new BackEnd();
  using memory = new SharedMemory(0x10000);
  const sent = [];
  using frontend = await Frontend.connect(backEnd.path, { onTrace: (line) => sent.push(line) });
  await Promise.all([frontend.setMemory([memory]), frontend.setMemory([{ ...memory, fd: memory.fd }])]);
  assert.deepEqual(sent.flatMap((line) => /^-> (\w+_MEM_REG)/.exec(line)?.[1] ?? []), ["ADD_MEM_REG"]);
  await assert.rejects(frontend.setMemory(Array(510).fill(memory)), /the back end's limit is 509/);
});

test("the fds that a back end gets for its own use are blocking, as QEMU's are", async () => {
  const modes = {};
  const beforeMessage = (message) => {
    if (message.name !== "SET_BACKEND_REQ_FD" && message.name !== "SET_DEVICE_STATE_FD") return;
    using fd = message.takeFd();
    const flags = parseInt(/flags:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/self/fdinfo/${fd.raw}`))[1], 8);
    modes[message.name] = flags & 0o4000;
    return message.name === "SET_BACKEND_REQ_FD" ? "handled" : { reply: Uint8Array.of(1, 1, 0, 0, 0, 0, 0, 0) };
  };
  await using backEnd = new BackEnd({ beforeMessage, saveState: () => new Uint8Array(), loadState() {} });
  using frontend = await Frontend.connect(backEnd.path, { onTrace: () => assert.fail("this does no harm") });
  await assert.rejects(frontend.saveState(), { name: "RefusedError" });
  assert.deepEqual(modes, { SET_BACKEND_REQ_FD: 0, SET_DEVICE_STATE_FD: 0 });
});

test("a bug in a callback of the front end is printed, and the connection goes on", async () => {
  using stack = new DisposableStack();
  const printed = new Set();
  stack.adopt(console.error, (real) => console.error = real);
  console.error = (error) => printed.add(error.message);
  await using backEnd = new BackEnd({ config: Uint8Array.of(7) });
  const reached = Promise.withResolvers();
  await using driver = await Driver.attach(backEnd.path, {
    onTrace: () => assert.fail("in onTrace"),
    onConfigChange() {
      setImmediate(reached.resolve);
      throw new TypeError("in onConfigChange");
    },
  });
  backEnd.connection.notifyConfigChange();
  await reached.promise;
  assert.deepEqual([...printed], ["in onTrace", "in onConfigChange"]);
  assert.deepEqual(await driver.frontend.readConfig(0, 1), Uint8Array.of(7));
});
