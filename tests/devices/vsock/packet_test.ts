/** The format of packets, however they are cut into descriptors, and what happens to wrong ones. */
import assert from "node:assert/strict";
import * as P from "../../../devices/vsock/packet.ts";
import { Driver, Frontend, VHOST_USER_PROTOCOL_F_CONFIG } from "../../../mod.ts";
import {
  assertBytes,
  concat,
  HOST_PORT,
  LAYOUTS,
  pattern,
  readAll,
  readExactly,
  text,
  utf8,
  vsockTest,
} from "./support/mod.ts";

const hex = (string) => Uint8Array.fromHex(string.replaceAll(" ", ""));

/** From 3:5000 to 2:1234, with 256 KiB of credit. */
const REQUEST = hex(
  "0300000000000000 0200000000000000 88130000 d2040000 00000000 0100 0100 00000000 00000400 00000000",
);
const RESPONSE = hex(
  "0200000000000000 0300000000000000 d2040000 88130000 00000000 0100 0200 00000000 00000400 00000000",
);

function dataPacket(payload) {
  const packet = concat([REQUEST, payload]);
  new DataView(packet.buffer).setUint32(24, payload.length, true);
  packet[30] = P.OP_RW;
  return packet;
}

async function openByChains(rig, options) {
  const machine = rig.serve();
  const listener = machine.listen();
  const [rx, tx] = rig.use(await Driver.attach(machine.socketPath, { queueCount: 2, ...options })).queues;
  await tx.request([REQUEST]);
  assert.deepEqual(await rx.request([], 100), RESPONSE);
  return { rx, tx, host: await listener.accept() };
}

Deno.test("a header has the layout of struct virtio_vsock_hdr", () => {
  const bytes = hex(
    "0102030405000000 1112131400000000 21222324 313233f4 41424344 5152 6162 71727374 818283f4 feffffff",
  );
  const header = new P.Header();
  header.decode(new DataView(bytes.buffer));
  assert.deepEqual(
    { ...header },
    {
      srcCid: 0x0504030201,
      dstCid: 0x14131211,
      srcPort: 0x24232221,
      dstPort: 0xf4333231,
      len: 0x44434241,
      type: 0x5251,
      op: 0x6261,
      flags: 0x74737271,
      bufAlloc: 0xf4838281,
      fwdCnt: -2,
    },
  );
  const encoded = new Uint8Array(P.HEADER_SIZE);
  header.encode(new DataView(encoded.buffer));
  assert.deepEqual(encoded, bytes);
});

vsockTest("the device reports three queues, its features and its CID before any ring exists", async (rig) => {
  using frontend = await Frontend.connect(rig.serve({ guestCid: 0xfffffffe }).socketPath);
  assert.equal(frontend.queueCount, 3);
  assert.equal(frontend.offeredFeatures & 0xffffffn, 0b111n);
  assert.ok(frontend.protocolFeatures & VHOST_USER_PROTOCOL_F_CONFIG);
  assert.deepEqual(await frontend.readConfig(0, 8), hex("feffffff00000000"));
});

for (
  const [name, options] of Object.entries({
    "no vsock feature": { features: 0n },
    "SEQPACKET as the only vsock feature": { features: P.VIRTIO_VSOCK_F_SEQPACKET },
    "the event queue started too": { queueCount: 3 },
    "rings of 1024": { queueSize: 1024 },
    "rings of 1": { queueSize: 1 },
  })
) {
  vsockTest(`a stream works with ${name}`, async (rig) => {
    const machine = rig.serve();
    const { socket, host } = await machine.fromGuest(await machine.guest(options));
    await Promise.all([socket.write(utf8("ping")), host.write("pong")]);
    assert.deepEqual([text(await host.read()), text(await socket.read())], ["ping", "pong"]);
  });
}

for (const [layout, features] of LAYOUTS) {
  vsockTest(`a packet from the guest may be cut at any byte, on a ${layout} ring`, async (rig) => {
    const { tx, host } = await openByChains(rig, { features });
    const packet = dataPacket(utf8("payload"));
    for (let cut = 1; cut < packet.length; cut++) {
      await tx.request([packet.subarray(0, cut), packet.subarray(cut)]);
      assert.equal(text(await host.read()), "payload");
    }
    await tx.request(Array.from(packet, (byte) => Uint8Array.of(byte)));
    assert.equal(text(await host.read()), "payload");

    const large = dataPacket(pattern(P.MAX_PAYLOAD));
    await tx.request([large.subarray(0, 44), large.subarray(44, 32812), large.subarray(32812)]);
    assertBytes(await readExactly(host, P.MAX_PAYLOAD), pattern(P.MAX_PAYLOAD));
  });

  vsockTest(`a receive buffer may be cut at any byte, on a ${layout} ring`, async (rig) => {
    const { rx, host } = await openByChains(rig, { features });
    const expected = hex(
      "0200000000000000 0300000000000000 d2040000 88130000 03000000 0100 0500 00000000 00000400 00000000 616263",
    );
    for (const room of [...Array.from({ length: 50 }, (_, i) => [i + 1, 60]), Array(47).fill(1)]) {
      await host.write("abc");
      assert.deepEqual(await rx.request([], room), expected);
    }
  });
}

vsockTest("only len bytes of a longer chain are data", async (rig) => {
  const { tx, host } = await openByChains(rig);
  await Promise.all([
    tx.request([dataPacket(utf8("one")), utf8("junk")]),
    tx.request([dataPacket(utf8("two")), utf8("junk")]),
  ]);
  assert.equal(text(await host.read()), "onetwo");
});

vsockTest("a packet to the guest has at most 64 KiB, however large the buffer", async (rig) => {
  const machine = rig.serve();
  const raw = await machine.raw({}, { rxPayloadSize: 200_000 });
  const listener = machine.vsock.listen(HOST_PORT);
  raw.send(P.OP_REQUEST);
  await (await listener.accept()).writable.getWriter().write(pattern(100_000));
  assert.deepEqual(await raw.summary(), ["RESPONSE", "RW 65536", "RW 34464"]);
});

vsockTest("a chain too short for a header is dropped", async (rig) => {
  const { tx, host } = await openByChains(rig);
  await tx.request([REQUEST.subarray(0, 43)]);
  await rig.expectError(/only 43 bytes/);
  await tx.request([], 64);
  await rig.expectError(/only 0 bytes/);
  await tx.request([dataPacket(utf8("next"))]);
  assert.equal(text(await host.read()), "next");
});

vsockTest("a receive buffer with no room for data comes back empty, and the data takes the next", async (rig) => {
  const { rx, host } = await openByChains(rig);
  const buffers = Promise.all([
    rx.request([], 46),
    rx.request([], 44),
    rx.request([utf8("read-only")]),
    rx.request([], 99),
  ]);
  await host.write("hello");
  assert.deepEqual((await buffers).map((bytes) => text(bytes.subarray(44))), ["he", "", "", "llo"]);
  await rig.expectError(/receive buffer of 44 bytes/);
  await rig.expectError(/receive buffer of 0 bytes/);
});

vsockTest("a packet with another source CID is dropped", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection();
  for (const srcCid of [2, 4, 2 ** 32 + 3]) {
    raw.write("forged", { srcCid });
    await rig.expectError(new RegExp(`source is CID ${srcCid} instead of 3`));
  }
  assert.deepEqual(await raw.summary(), []);
  assert.equal(host.unread, 0);
});

for (
  const [name, op, fields] of [
    ["a connect to a port with no listener", P.OP_REQUEST, { dstPort: 9 }],
    ["a connect to an unknown CID", P.OP_REQUEST, { dstCid: 77 }],
    ["a connect to a CID with high bits", P.OP_REQUEST, { dstCid: 2 ** 32 + 2 }],
    ["a connect of the other type than the listener's", P.OP_REQUEST, { type: P.TYPE_SEQPACKET }],
    ["an unknown type", P.OP_REQUEST, { type: 3 }],
    ...[0, 2, 4, 5, 6, 7, 8].map((op) => [`operation ${op} on an unknown connection`, op, {}]),
  ]
) {
  vsockTest(`${name} gets RST`, async (rig) => {
    const machine = rig.serve();
    machine.listen();
    const raw = await machine.raw(fields);
    raw.send(op);
    const { srcCid, srcPort, dstCid, dstPort, type } = raw.defaults;
    const reset = raw.header(P.OP_RST, { srcCid: dstCid, srcPort: dstPort, dstCid: srcCid, dstPort: srcPort, type });
    const packets = await raw.drain();
    assert.deepEqual(packets, [{ ...reset, bufAlloc: packets[0].bufAlloc, data: new Uint8Array() }]);
  });
}

vsockTest("RST is never answered", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection();
  raw.send(P.OP_RST, { dstPort: 9 });
  raw.send(P.OP_RST, { dstPort: 9, type: 3 });
  raw.send(P.OP_RST);
  assert.deepEqual(await raw.drain(), []);
  assert.equal(await host.read(), null);
});

for (
  const [name, misbehave, reason] of [
    ["a len beyond the chain", (raw) => raw.write("abc", { len: 4 }), /sent 4 bytes, but its buffer holds 3/],
    ["an unknown operation", (raw) => raw.send(8), /operation 8 out of turn/],
    ["a RESPONSE that nobody asked for", (raw) => raw.send(P.OP_RESPONSE), /operation 2 out of turn/],
    ["another type on the same ports", (raw) => raw.write("abc", { type: 3 })],
    ["data after SHUTDOWN", (raw) => {
      raw.send(P.OP_SHUTDOWN, { flags: P.SHUTDOWN_SEND });
      raw.write("late");
    }, /data out of turn/],
  ]
) {
  vsockTest(`${name} resets the connection, and the data before it arrives`, async (rig) => {
    const { raw, host } = await rig.serve().rawConnection();
    raw.write("good");
    misbehave(raw);
    assert.deepEqual(await raw.summary(), ["RST"]);
    assert.equal(text(await readAll(host)), "good");
    if (reason) await rig.expectError(reason);
  });
}

vsockTest("a second REQUEST on the same ports replaces the connection", async (rig) => {
  const { raw, host, listener } = await rig.serve().rawConnection();
  raw.write("old");
  raw.send(P.OP_REQUEST);
  raw.write("new");
  assert.deepEqual(await raw.summary(), ["RESPONSE"]);
  assert.equal(text(await readAll(host)), "old");
  assert.equal(text(await (await listener.accept()).read()), "new");
});
