/** The answer to each request, on the wire. */
import assert from "node:assert/strict";
import { eventfd } from "../../../ffi/kernel/eventfd.ts";
import { socketPair } from "../../../ffi/libc/socket.ts";
import { SharedMemory } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, test, turns, u16, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";

const { NOTHING, RawClient } = R;
const ACK = u64(0);
const NACK = u64(1);
const HANG_UP = undefined;
const REGION = u64(0, 4096, 0x7000, 0);
const INFLIGHT = (size) => cat(u64(size, 0), u16(1, 2), u32(0));

/** By number: the payload, the answer of a device with no options when an ack is asked for, and the fd to send. */
const EXCHANGES = [
  [NOTHING, NACK],
  [NOTHING, u64(0x5_7400_0000)],
  [u64(2 ** 32), ACK],
  [NOTHING, ACK],
  [NOTHING, ACK],
  [cat(u32(1, 0), REGION), ACK, "memory"],
  [u64(4096, 0), u64(4096, 0), "memory"],
  [NOTHING, ACK, "event"],
  [u32(0, 8), ACK],
  [cat(u32(0, 0), u64(0, 0, 0, -1)), ACK],
  /* 10 */ [u32(0, 5), ACK],
  [u32(0, 0), u32(0, 0)],
  [u64(0), ACK, "event"],
  [u64(0), ACK, "event"],
  [u64(0), ACK, "event"],
  [NOTHING, u64(0x1b02b)],
  [u64(8), ACK],
  [NOTHING, u64(1)],
  [u32(0, 1), ACK],
  [u64(1), NACK],
  /* 20 */ [u64(1500), NACK],
  [NOTHING, ACK, "socket"],
  [u64(0, 1, 0, 0x0300), NACK],
  [u32(0, 1), NACK],
  [u32(0, 4, 0, 0), NOTHING],
  [u32(0, 4, 0, 0), NACK],
  [new Uint8Array(632), HANG_UP],
  [u64(1), NACK],
  [NOTHING, NOTHING],
  [NOTHING, NACK],
  /* 30 */ [NOTHING, NACK],
  [INFLIGHT(0), INFLIGHT(64)],
  [INFLIGHT(64), ACK, "memory"],
  [NOTHING, NACK, "socket"],
  [NOTHING, ACK],
  [u32(0, 0), NACK],
  // QEMU refuses a restarted back end that reports fewer slots than before.
  [NOTHING, u64(509)],
  [cat(u64(0), u64(4096, 4096, 0x9000, 0)), ACK, "memory"],
  [cat(u64(0), REGION), ACK],
  [u64(15), ACK],
  /* 40 */ [NOTHING, u64(0)],
  [new Uint8Array(16), NOTHING],
  [u32(0, 0), u64(0x101), "socket"],
  [NOTHING, NACK],
  [NOTHING, new Uint8Array(2056)],
  [u32(0, 0), HANG_UP],
  [u64(0), NACK],
];

test("each request from 0 to 46 gets exactly one reply, ack or refusal", async () => {
  await using backEnd = new BackEnd();
  const ends = socketPair();
  using memory = new SharedMemory(4096), event = eventfd(), socket = ends[0], _ = ends[1];
  const fds = { memory: [memory.fd], event: [event.raw], socket: [socket.raw] };
  assert.equal(EXCHANGES.length, 47);
  for (const [request, [payload, answer, fd]] of EXCHANGES.entries()) {
    using client = RawClient.withAcks(backEnd.path);
    client.send(R.SET_MEM_TABLE, cat(u32(1, 0), REGION), fds.memory);
    client.send(request, payload, fds[fd], R.NEED_REPLY);
    const reply = await client.receive();
    assert.deepEqual(
      [reply?.request, reply?.flags, reply?.payload],
      answer ? [request, R.REPLY, answer] : [
        undefined,
        undefined,
        undefined,
      ],
      `request ${request}: ${backEnd.messages.at(-1)}`,
    );
    if (answer) await client.barrier();
  }
});

test("no ack is sent unless it was both negotiated and asked for", async () => {
  await using backEnd = new BackEnd();
  using client = new RawClient(backEnd.path);
  client.send(R.SET_OWNER, NOTHING, [], R.NEED_REPLY);
  await client.barrier();
  assert.ok(await client.acked(R.SET_PROTOCOL_FEATURES, u64(8)));
  client.send(R.SET_OWNER);
  await client.barrier();
});

test("IOTLB_MSG, POSTCOPY_LISTEN and POSTCOPY_END are acked unasked", async () => {
  await using backEnd = new BackEnd();
  using client = new RawClient(backEnd.path);
  for (const request of [22, 29, 30]) assert.deepEqual(await client.ask(request, EXCHANGES[request][0]), NACK);
});

test("a refusal that cannot be told ends the connection", async () => {
  await using backEnd = new BackEnd();
  using client = new RawClient(backEnd.path);
  client.send(99);
  assert.equal(await client.receive(), undefined);
  assert.deepEqual(backEnd.messages, ["Cannot handle request 99: it is unknown"]);
});

test("a message may come byte by byte, and several may come at once, each with its own fd", async () => {
  await using backEnd = new BackEnd();
  using client = RawClient.withAcks(backEnd.path), event = eventfd();
  const call = R.frame(R.SET_VRING_CALL, u64(0), R.NEED_REPLY);
  for (const [i, byte] of call.entries()) {
    client.write(Uint8Array.of(byte), i === 0 ? [event.raw] : []);
    await turns(1);
  }
  client.write(cat(R.frame(R.SET_VRING_BASE, u32(0, 7)), R.frame(R.GET_VRING_BASE, u32(0, 0))));
  client.write(call, [event.raw]);
  for (const payload of [ACK, u32(0, 7), ACK]) assert.deepEqual((await client.receive()).payload, payload);
});

test("a front end that reads its replies late loses none", async () => {
  let seen = 0;
  await using backEnd = new BackEnd({ beforeMessage: () => ({ reply: cat(u32(seen++), new Uint8Array(4000)) }) });
  using client = new RawClient(backEnd.path);
  client.write(cat(...Array(200).fill(R.frame(R.GET_FEATURES))));
  await until(async () => seen === await turns().then(() => seen));
  for (let i = 0; i < 200; i++) assert.deepEqual((await client.receive()).payload.slice(0, 4), u32(i));
});

test("onTrace shows each message in both directions", async () => {
  const lines = [];
  await using backEnd = new BackEnd({}, { onTrace: (line) => lines.push(line) });
  using client = RawClient.withAcks(backEnd.path);
  await client.acked(R.SET_VRING_NUM, u32(0, 8));
  assert.deepEqual(lines, [
    "<- SET_PROTOCOL_FEATURES 0x8 [REPLY_ACK]",
    "<- SET_VRING_NUM index=0 num=8 need-reply",
    "-> SET_VRING_NUM ack 0x0",
  ]);
});
