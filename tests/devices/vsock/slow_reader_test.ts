/** A guest that does not read yet, and counts the overhead of each packet as recent Linux does. */
import assert from "node:assert/strict";
import { VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { turns, until } from "../../support/mod.ts";
import { assertBytes, concat, GUEST_PORT, HOST_PORT, pattern, vsockTest } from "./support/mod.ts";

/** The most that any configuration of Linux counts for a packet, and the payload of its receive buffers. */
const [OVERHEAD, RX_PAYLOAD] = [1024, 3732];

/** A socket's queue of packets, on a raw guest. */
class Reader {
  queue = [];
  /** The operations that arrived other than data and credit, with their flags. */
  controls = [];
  received = 0;
  mostQueued = 0;
  #fwdCnt = 0;

  constructor(raw) {
    this.raw = raw;
    raw.wire.onPacket = ({ op, flags }, payload) => {
      if (op === P.OP_RW) this.#enqueue(payload.slice(), flags);
      else if (op === P.OP_CREDIT_REQUEST) this.send(P.OP_CREDIT_UPDATE);
      else if (op !== P.OP_CREDIT_UPDATE) this.controls.push([op, flags]);
    };
  }

  #enqueue(data, flags) {
    this.received += data.length;
    this.mostQueued = Math.max(this.mostQueued, this.queue.length + 1);
    const last = this.queue.at(-1);
    if (data.length <= 128 && last?.flags === 0 && last.data.length + data.length < RX_PAYLOAD) {
      Object.assign(last, { data: concat([last.data, data]), flags });
    } else {
      this.queue.push({ data, flags });
    }
  }

  send(op, fields) {
    this.raw.send(op, { fwdCnt: this.#fwdCnt, ...fields });
  }

  /** Reads `count` messages. Linux reports each, but a driver need not. */
  async readMessages(count, reports) {
    const messages = [];
    while (messages.length < count) {
      const packets = this.queue.splice(0, await until(() => this.queue.findIndex(({ flags }) => flags) + 1));
      messages.push(concat(packets.map(({ data }) => data)));
      this.#fwdCnt += messages.at(-1).length;
      if (reports) this.send(P.OP_CREDIT_UPDATE);
    }
    return messages;
  }

  async quiet() {
    for (let before = -1; before !== this.received; await turns()) before = this.received;
  }

  assertNoOverflow() {
    const most = this.raw.defaults.bufAlloc / OVERHEAD;
    assert.ok(this.mostQueued <= most, `${this.mostQueued} packets were queued, and there is room for ${most}`);
  }
}

const WIRE = { rxPayloadSize: RX_PAYLOAD };

/** Each opens a connection from a raw guest, and gives its peer. */
const PEERS = {
  async "a Unix socket"(rig, defaults) {
    const { raw, host } = await rig.serve().rawConnection(defaults, WIRE);
    return { raw, write: (bytes) => host.write(bytes), close: () => host.close() };
  },
  async "a script"(rig, defaults) {
    const machine = rig.serve();
    const listener = machine.vsock.listen(HOST_PORT, {
      type: defaults.type === P.TYPE_STREAM ? "stream" : "seqpacket",
    });
    const raw = await machine.raw(defaults, WIRE);
    raw.send(P.OP_REQUEST);
    await raw.expect(P.OP_RESPONSE);
    const connection = await listener.accept();
    const writer = connection.writable.getWriter();
    return { raw, write: (bytes) => writer.write(bytes), close: () => connection.close() };
  },
  async "a sibling"(rig, defaults) {
    const groups = [new VsockGroup()];
    const raw = await rig.serve({ groups }).raw({ ...defaults, dstCid: 4 }, WIRE);
    const sibling = await rig.serve({ groups, guestCid: 4 }).guest();
    const accepted = new Promise((resolve) => sibling.listen(HOST_PORT, resolve, defaults.type));
    raw.send(P.OP_REQUEST);
    await raw.expect(P.OP_RESPONSE);
    const socket = await accepted;
    return { raw, socket, write: (bytes) => socket.write(bytes), close: () => socket.shutdown() };
  },
};

const numbered = (count, sizeOf) => Array.from({ length: count }, (_, i) => pattern(sizeOf(i), i));

for (const [peerName, open] of Object.entries(PEERS)) {
  for (
    const [what, messages, bufAlloc, reports] of [
      ["3,000 messages of 200 bytes", numbered(3000, () => 200), 2 ** 18, true],
      ["short and long messages", numbered(700, (i) => i % 170 === 169 ? 200_000 : 1), 2 ** 18, true],
      ["messages for a buffer of 1 KiB", numbered(20, () => 200), 1024, true],
      ["messages for a driver that reports only when asked", numbered(600, () => 10), 2 ** 18, false],
    ]
  ) {
    vsockTest(`${what} from ${peerName} all reach a late reader, before the close`, async (rig) => {
      const peer = await open(rig, { type: P.TYPE_SEQPACKET, bufAlloc });
      const reader = new Reader(peer.raw);
      const sending = (async () => {
        for (const message of messages) await peer.write(message);
        peer.close();
      })();
      // If the test fails first, the rig closes the peer under it.
      sending.catch(() => {});
      await until(() => reader.received > 0);
      await reader.quiet();
      reader.assertNoOverflow();
      assert.ok(reader.controls.every(([op, flags]) => op === P.OP_SHUTDOWN && flags === P.SHUTDOWN_RECEIVE));
      assert.deepEqual(await reader.readMessages(messages.length, reports), messages);
      reader.assertNoOverflow();
      reader.send(P.OP_CREDIT_UPDATE);
      await sending;
      await until(() => reader.controls.some(([, flags]) => flags === P.SHUTDOWN_BOTH));
    });
  }

  vsockTest(
    `a stream of short writes from ${peerName} uses all the credit of a guest that does not read`,
    async (rig) => {
      const peer = await open(rig, { type: P.TYPE_STREAM, bufAlloc: 2 ** 16 });
      const reader = new Reader(peer.raw);
      const data = pattern(2 ** 16);
      for (let sent = 0; sent < data.length;) {
        await peer.write(data.subarray(sent, sent = Math.min(sent + 200, data.length)));
        await until(() => reader.received === sent);
      }
      reader.assertNoOverflow();
      assertBytes(concat(reader.queue.map(({ data }) => data)), data);
    },
  );
}

/** A sibling's connection with messages that wait for the reader. */
async function backedUp(rig) {
  const peer = await PEERS["a sibling"](rig, { type: P.TYPE_SEQPACKET, srcPort: GUEST_PORT });
  const reader = new Reader(peer.raw);
  for (const message of numbered(300, () => 10)) await peer.write(message);
  await until(() => reader.queue.length >= 170);
  await reader.quiet();
  assert.equal(reader.queue.length, 170);
  return { socket: peer.socket, reader };
}

vsockTest("a guest with messages waiting for it still gets credit from its sibling", async (rig) => {
  const { socket, reader } = await backedUp(rig);
  const credit = Promise.withResolvers();
  reader.raw.wire.onPacket = ({ op, fwdCnt }) => op === P.OP_CREDIT_UPDATE && credit.resolve(fwdCnt);
  reader.raw.write("hello", { flags: P.SEQ_EOM });
  await socket.read();
  assert.equal(await credit.promise, 5);
});

vsockTest("a sibling's reset follows the messages that wait, and ends the guest's writes at once", async (rig) => {
  const { socket, reader } = await backedUp(rig);
  socket.reset();
  await until(() => reader.controls.length > 0);
  assert.deepEqual(reader.controls, [[P.OP_SHUTDOWN, P.SHUTDOWN_RECEIVE]]);
  await reader.readMessages(300, true);
  await until(() => reader.controls.at(-1)[0] === P.OP_RST);
});

vsockTest("a guest that closes with messages waiting for it gets its sibling's reset", async (rig) => {
  const { reader } = await backedUp(rig);
  reader.send(P.OP_SHUTDOWN, { flags: P.SHUTDOWN_BOTH });
  await until(() => reader.controls.at(-1)?.[0] === P.OP_RST);
});
