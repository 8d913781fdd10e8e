/** The protocol features that both sides have to enable. */
import assert from "node:assert/strict";
import * as V from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { ascii, fdCount, test, turns, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { DATA, LAYOUTS, RAM_END, readable, writable } from "../../support/raw_ring.ts";
import { Rig } from "../../support/rig.ts";

const INBAND = V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS;
const INFLIGHT = V.VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT;
const SKIP_DRAIN = 1n << 23n;
const GET_VRING_BASE = 11;
const VRING_KICK = 35;

function bothEnable(enableProtocolFeatures, trace = []) {
  const onTrace = (line) => trace.push(line);
  return { socket: { enableProtocolFeatures, onTrace }, frontend: { enableProtocolFeatures } };
}

test("in band, requests are served across a pause and a reboot, and no fd is left open", async () => {
  const trace = [];
  const { socket, frontend } = bothEnable(INBAND, trace);
  await using backEnd = new BackEnd({}, socket);
  const counts = [];
  for (const _connection of [1, 2]) {
    {
      await using driver = await V.Driver.attach(backEnd.path, frontend);
      for (const step of [() => {}, () => driver.pause().then(() => driver.resume()), () => driver.reboot()]) {
        await step();
        // The back end stops polling, so the request needs its kick.
        await turns(10);
        assert.deepEqual(await driver.queues[0].request([ascii("hi")], 2), ascii("hi"));
      }
    }
    await backEnd.disconnected();
    counts.push(fdCount());
  }
  assert.equal(counts[1], counts[0]);
  assert.deepEqual(trace.filter((line) => /SET_VRING_(KICK|CALL|ERR)/.test(line)), []);
});

test("in band, a malformed ring is reported to the front end", async () => {
  await using rig = await Rig.start({ ...bothEnable(INBAND), device: { queues: [echo] } });
  rig.submit(readable(RAM_END, 1));
  await until(() => rig.faults.length === 1);
});

test("in band, neither a late kick nor enabling starts a ring that has been stopped", async () => {
  await using rig = await Rig.start(bothEnable(INBAND));
  rig.started[0].kick();
  await rig.frontend.stopQueue(0);
  await rig.frontend.enableQueue(0, true);
  await turns();
  assert.equal(rig.queue.size, 0);
});

test("in band, interrupts share a message while the front end does not answer", async () => {
  const trace = [];
  const answer = Promise.withResolvers();
  const { socket, frontend } = bothEnable(INBAND, trace);
  const device = { config: ascii("x") };
  await using rig = await Rig.start({
    socket,
    device,
    frontend: { ...frontend, onConfigChange: () => answer.promise },
  });
  const calls = () => trace.filter((line) => line.startsWith("<- BACKEND_VRING_CALL")).length;
  await until(() => calls() === 1);
  rig.backEnd.connection.notifyConfigChange();
  for (let i = 0; i < 20; i++) {
    rig.finish(rig.take(writable(DATA, 1)));
    await turns(1);
  }
  answer.resolve();
  await until(() => calls() >= 3);
  await turns(10);
  assert.equal(calls(), 3);
});

test("in-band notifications need a channel and acks, and a kick needs them to be negotiated", async () => {
  await using backEnd = new BackEnd({}, { enableProtocolFeatures: INBAND });
  using client = R.RawClient.withAcks(backEnd.path);
  assert.equal(await client.acked(VRING_KICK, u32(0, 0)), false);
  client.send(R.SET_PROTOCOL_FEATURES, u64(INBAND));
  assert.equal(await client.receive(), undefined);
  assert.deepEqual(backEnd.messages, [
    "Cannot handle VRING_KICK: INBAND_NOTIFICATIONS was not negotiated",
    "Cannot handle SET_PROTOCOL_FEATURES: INBAND_NOTIFICATIONS needs BACKEND_REQ and REPLY_ACK",
  ]);
});

test("with GPA_ADDRESSES, the back end learns no address of the front end's", async () => {
  const trace = [];
  const options = bothEnable(V.VHOST_USER_PROTOCOL_F_GPA_ADDRESSES, trace);
  await using rig = await Rig.start({ ...options, device: { queues: [echo] } });
  rig.submit(readable(DATA, 3), writable(DATA + 3, 3));
  assert.deepEqual(await rig.ring.untilUsed(1), [{ id: 0, length: 3 }]);
  assert.match(trace.join("\n"), /ADD_MEM_REG guestAddress=0x0 size=0x400000 userAddress=0x0 /);
  assert.match(trace.join("\n"), /SET_VRING_ADDR .* descriptors=0x10000 /);
});

/** The request that stops a ring without waiting, and the protocol features that the socket must not offer for that. */
const STOPS = [["GET_VRING_BASE", SKIP_DRAIN], ["GET_VRING_BASE_SKIP_DRAIN", 0n]];

for (const [layout, stop, disabled] of LAYOUTS.flatMap((layout) => STOPS.map((stop) => [layout, ...stop]))) {
  test(`with ${stop} and an inflight region, a ${layout} ring stops at once and repeats only what was unfinished`, async () => {
    const attempts = [];
    const handler = async (request) => {
      const attempt = { length: request.writable, ...Promise.withResolvers() };
      attempts.push(attempt);
      const byte = await attempt.promise;
      request.write(Uint8Array.of(byte));
    };
    const trace = [];
    const options = bothEnable(INFLIGHT, trace);
    options.socket.disableProtocolFeatures = disabled;
    await using rig = await Rig.connect({ ...options, layout, device: { queues: [handler] } });
    using _inflight = await rig.frontend.getInflight(1, 8);
    await rig.startQueue();
    for (const length of [1, 2, 3]) rig.submit(writable(DATA + 8 * length, length));
    await until(() => attempts.length === 3);
    attempts[1].resolve(1);
    await rig.ring.untilUsed(1);
    await rig.frontend.enableQueue(0, false);
    const base = await rig.frontend.stopQueue(0);
    assert.ok(trace.at(-1).startsWith(`-> ${stop} `), trace.at(-1));
    rig.backEnd.news();

    // The first attempts can no longer reach the guest.
    for (const { resolve } of attempts.splice(0)) resolve(0xee);
    await rig.startQueue({ base });
    await until(() => attempts.length === 2);
    assert.deepEqual([attempts.map(({ length }) => length), rig.ring.usedIds], [[1, 3], [1]]);
    assert.deepEqual([rig.ram.word(DATA + 8), rig.ram.word(DATA + 24)], [0, 0]);
    for (const { resolve } of attempts) resolve(2);
    await rig.ring.untilUsed(3);
    assert.deepEqual([rig.ring.usedIds, rig.backEnd.news()], [[1, 0, 2], "enable 0, ready"]);
  });
}

// QEMU after 11.1 accepts both features whether or not it will migrate the inflight region.
for (const layout of LAYOUTS) {
  test(`with SKIP_DRAIN negotiated, GET_VRING_BASE waits for the requests of a ${layout} ring`, async () => {
    const answers = [];
    const handler = () => new Promise((resolve) => answers.push(resolve));
    const protocolFeatures = V.VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD | INFLIGHT | SKIP_DRAIN;
    await using rig = await Rig.connect({
      ...{ layout, device: { queues: [handler] } },
      ...{ socket: { enableProtocolFeatures: INFLIGHT }, frontend: { protocolFeatures } },
    });
    using _inflight = await rig.frontend.getInflight(1, 8);
    await rig.startQueue();
    for (const _ of [0, 1]) rig.submit(writable(DATA, 1));
    await until(() => answers.length === 2);
    await rig.frontend.enableQueue(0, false);
    answers[0]();
    const stopped = rig.frontend.ask(GET_VRING_BASE, u32(0, 0));
    await rig.ring.untilUsed(1);
    await turns(10);
    answers[1]();
    await stopped;
    assert.deepEqual([rig.ring.usedIds, rig.backEnd.messages], [[0, 1], []]);
  });
}

test("with GET_VRING_BASE_INFLIGHT and no inflight region, a stop still waits", async () => {
  await using rig = await Rig.start(bothEnable(INFLIGHT));
  const request = rig.take(writable(DATA, 1));
  const stopped = rig.frontend.stopQueue(0);
  await until(() => !rig.queue.enabled);
  await turns();
  rig.finish(request);
  assert.deepEqual([await stopped, rig.ring.usedIds], [1, [0]]);
});
