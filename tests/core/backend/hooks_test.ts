import assert from "node:assert/strict";
import { drain, eventfd, signal } from "../../../ffi/kernel/eventfd.ts";
import { BackEnd } from "../../support/back_end.ts";
import { fdCount, test, turns, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";

const { RawClient } = R;
const on = (request, hook) => (message) => message.request === request ? hook(message) : undefined;

test("hooks see a message before and after core, and before the reply", async () => {
  const note = (when) =>
    on(R.SET_FEATURES, ({ name, payload }) => void backEnd.events.push(`${when} ${name} ${payload[4]}`));
  await using backEnd = new BackEnd({ beforeMessage: note("before"), afterMessage: note("after") });
  using client = RawClient.withAcks(backEnd.path);
  assert.ok(await client.acked(R.SET_FEATURES, u64(0x1_4000_0000)));
  assert.equal(backEnd.news(), "connect, before SET_FEATURES 1, features, after SET_FEATURES 1");
});

test("what beforeMessage handles reaches neither core nor afterMessage", async () => {
  const [beforeMessage, afterMessage] = [on(R.SET_VRING_BASE, () => "handled"), on(R.SET_VRING_BASE, assert.fail)];
  await using backEnd = new BackEnd({ beforeMessage, afterMessage });
  using client = RawClient.withAcks(backEnd.path);
  assert.ok(await client.acked(R.SET_VRING_BASE, u32(0, 5)));
  assert.deepEqual(await client.ask(R.GET_VRING_BASE, u32(0, 0)), u32(0, 0));
});

test("afterMessage can change core's reply", async () => {
  await using backEnd = new BackEnd({ afterMessage: on(17, () => ({ reply: u64(4) })) });
  using client = new RawClient(backEnd.path);
  assert.deepEqual(await client.ask(17), u64(4));
});

for (const hook of ["beforeMessage", "afterMessage"]) {
  test(`${hook} can handle, answer, refuse or pass on an unknown request`, async () => {
    const answers = {
      "request 100": () => "handled",
      "request 101": ({ payload }) => Promise.resolve({ reply: payload.reverse() }),
      "request 102": () => Promise.reject(new Error("no")),
      "request 103": () => ({ reply: new Uint8Array(4097) }),
    };
    await using backEnd = new BackEnd({ [hook]: (message) => answers[message.name]?.(message) });
    using client = RawClient.withAcks(backEnd.path);
    assert.ok(await client.acked(100));
    assert.deepEqual(await client.ask(101, Uint8Array.of(1, 2), [], R.NEED_REPLY), Uint8Array.of(2, 1));
    for (const request of [102, 103, 104]) assert.equal(await client.acked(request), false);
    await client.barrier();
    assert.deepEqual(backEnd.messages, [
      "Cannot handle request 102: no",
      `Cannot handle request 103: ${hook} must return "handled", undefined, or a reply of at most 4096 bytes`,
      "Cannot handle request 104: it is unknown",
    ]);
  });
}

test("a hook that swallows a request with a reply ends the connection", async () => {
  await using backEnd = new BackEnd({ beforeMessage: () => "handled" });
  using client = new RawClient(backEnd.path);
  client.send(R.GET_FEATURES);
  assert.equal(await client.receive(), undefined);
  assert.match(backEnd.messages[0], /without giving its reply/);
});

test("a later request waits for an async hook", async () => {
  const gate = Promise.withResolvers();
  const seen = [];
  const beforeMessage = ({ request }) => seen.push(request) === 1 ? gate.promise : undefined;
  await using backEnd = new BackEnd({ beforeMessage });
  using client = new RawClient(backEnd.path);
  client.send(R.SET_VRING_BASE, u32(0, 5));
  const reply = client.ask(R.GET_VRING_BASE, u32(0, 0));
  await until(() => seen.length > 0);
  await turns();
  assert.deepEqual(seen, [R.SET_VRING_BASE]);
  gate.resolve();
  assert.deepEqual(await reply, u32(0, 5));
});

test("a hook takes fds and sends fds, and all are closed", async () => {
  const afterMessage = on(100, (message) => {
    const taken = message.takeFd();
    return { reply: u32(message.fdCount), fds: [taken] };
  });
  await using backEnd = new BackEnd({ afterMessage });
  using client = new RawClient(backEnd.path), first = eventfd(), other = eventfd();
  await client.barrier();
  const before = fdCount();
  client.send(100, R.NOTHING, [first.raw, other.raw, other.raw]);
  const { payload, fds } = await client.receive();
  await client.barrier();
  signal(fds[0].raw);
  assert.deepEqual([payload, drain(first.raw), fdCount()], [u32(2), true, before + 1]);
});

test("a front end that leaves while a hook is stuck takes its fds along, and the next is served", async () => {
  const beforeMessage = on(100, () => new Promise(() => backEnd.events.push("stuck")));
  await using backEnd = new BackEnd({ beforeMessage });
  const before = fdCount();
  {
    using client = new RawClient(backEnd.path), event = eventfd();
    client.send(100, R.NOTHING, [event.raw]);
    await until(() => backEnd.events.includes("stuck"));
  }
  assert.equal(await backEnd.disconnected(), "connect, stuck, close, disconnect");
  assert.equal(fdCount(), before);
  using next = new RawClient(backEnd.path);
  await next.barrier();
});

test("messages that a front end sent before it left are all handled, even by a slow hook", async () => {
  const seen = [];
  const beforeMessage = ({ request }) => turns(1).then(() => seen.push(request) && "handled");
  await using backEnd = new BackEnd({ beforeMessage });
  {
    using client = new RawClient(backEnd.path);
    for (const request of [100, 101, 102]) client.send(request);
  }
  await backEnd.disconnected();
  assert.deepEqual(seen, [100, 101, 102]);
});
