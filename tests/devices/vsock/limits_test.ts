/** The bounds in limits.ts. The two time limits are tested with the connections that they end. */
import assert from "node:assert/strict";
import * as L from "../../../devices/vsock/limits.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { fdCount, turns, until } from "../../support/mod.ts";
import { assertBytes, GUEST_PORT, HOST_PORT, pattern, vsockTest } from "./support/mod.ts";

vsockTest("options out of range are refused, and nothing is created", (rig) => {
  for (
    const options of [
      ...[0, 1, 2, 0xffffffff, 3.5, NaN].map((guestCid) => ({ guestCid })),
      { txBufferSize: 0 },
      { txBufferSize: L.MAX_BUFFER_SIZE + 1 },
      { maxQueueSize: 0 },
      { maxQueueSize: L.MAX_QUEUE_SIZE + 1 },
      { maxConnections: 0 },
      { maxBufferedBytes: 0 },
      { udsPath: rig.dir.join("u".repeat(107)) },
      { socketPath: rig.dir.join("s".repeat(107)) },
    ]
  ) assert.throws(() => rig.serve(options), RangeError, JSON.stringify(options));
  assert.deepEqual([...Deno.readDirSync(rig.dir.path)], []);
});

vsockTest("a guest's connection past the limit is refused until one ends, and the host's still work", async (rig) => {
  const machine = rig.serve({ maxConnections: 2 });
  const guest = await machine.guest();
  const { socket } = await machine.fromGuest(guest);
  await guest.connect(HOST_PORT);
  await assert.rejects(guest.connect(HOST_PORT), Deno.errors.ConnectionRefused);
  await rig.expectError(/the guest has 2 already/);
  await machine.fromHost(guest);
  socket.reset();
  await guest.connect(HOST_PORT);
});

vsockTest("a host's connection past the limit is refused until one ends, and the guest's still work", async (rig) => {
  const machine = rig.serve({ maxConnections: 2 });
  const guest = await machine.guest();
  const { socket, host } = await machine.fromHost(guest);
  const fds = fdCount();
  machine.client();
  await until(() => fdCount() === fds + 2);
  assert.equal(await machine.client().read(), null);
  await rig.expectError(/there are 2 already/);
  await assert.rejects(machine.vsock.connect(GUEST_PORT), /too many connections/);
  await machine.fromGuest(guest);
  socket.reset();
  await host.read();
  await machine.fromHost(guest);
});

vsockTest("refused connections use up no quota", async (rig) => {
  const machine = rig.serve({ maxConnections: 1 });
  const guest = await machine.guest();
  for (let i = 0; i < 3; i++) {
    await assert.rejects(guest.connect(HOST_PORT), Deno.errors.ConnectionRefused);
    await assert.rejects(machine.vsock.connect(GUEST_PORT), /nothing accepted/);
  }
});

vsockTest("transmission waits while too many refusals do, and none is lost", async (rig) => {
  const raw = await rig.serve().raw({}, { receiving: false });
  const count = L.MAX_PENDING_RESETS + 50;
  for (let srcPort = 0; srcPort < count; srcPort++) raw.send(P.OP_CREDIT_UPDATE, { srcPort });
  await until(() => raw.wire.unsent <= 50);
  await turns();
  assert.equal(raw.wire.unsent, 50);
  raw.wire.receiving = true;
  assert.deepEqual((await raw.drain()).map(({ dstPort }) => dstPort), Array.from({ length: count }, (_, i) => i));
});

vsockTest("buffered data gives its memory back however its connection ends", async (rig) => {
  const machine = rig.serve({ txBufferSize: 100, maxBufferedBytes: 1000 });
  const listener = machine.vsock.listen(HOST_PORT, { type: "seqpacket" });
  const raw = await machine.raw({ type: P.TYPE_SEQPACKET });
  const endings = [
    (connection) => connection.close(),
    (connection) => connection.readable.cancel(),
    (connection) => connection.readable.pipeTo(new WritableStream()).catch(() => {}),
  ];
  for (let round = 0; round < 90; round++) {
    raw.send(P.OP_REQUEST);
    for (let i = 0; i < 3; i++) raw.write(pattern(20), { flags: P.SEQ_EOM });
    raw.write("half");
    await raw.sent();
    const ending = endings[round % 3](await listener.accept());
    if (round % 2) await raw.drain();
    raw.send(P.OP_RST);
    await ending;
  }
});

vsockTest("half a message does not stop transmission, which alone can bring the other half", async (rig) => {
  const machine = rig.serve({ maxBufferedBytes: 1000 });
  const { socket, host } = await machine.fromGuest(await machine.guest({ queueSize: 1 }), P.TYPE_SEQPACKET);
  for (const size of [2 ** 18, 200_000, 2 ** 18]) {
    await socket.write(pattern(size));
    assertBytes(await host.read(), pattern(size));
  }
});

vsockTest("a connection that adds to too many half messages is reset, and the others finish theirs", async (rig) => {
  const machine = rig.serve({ txBufferSize: 100, maxBufferedBytes: 1000 });
  const { raw, host } = await machine.rawConnection({ type: P.TYPE_SEQPACKET });
  raw.write(pattern(99));
  for (let srcPort = 1; srcPort <= 20; srcPort++) {
    raw.send(P.OP_REQUEST, { srcPort });
    raw.write(pattern(99), { srcPort });
  }
  const resets = (await raw.summary()).filter((op) => op === "RST").length;
  assert.ok(resets >= 10 && resets < 20, `${resets} resets`);
  for (let i = 0; i < resets; i++) await rig.expectError(/too many unfinished messages/);
  raw.write("!", { flags: P.SEQ_EOM });
  assert.equal((await host.read()).length, 100);
});

vsockTest("a message of the largest size reaches a script", async (rig) => {
  const machine = rig.serve({ txBufferSize: L.MAX_BUFFER_SIZE });
  const listener = machine.vsock.listen(HOST_PORT, { type: "seqpacket" });
  const socket = await (await machine.guest({ credit: L.MAX_BUFFER_SIZE })).connect(HOST_PORT, {
    type: P.TYPE_SEQPACKET,
  });
  const message = pattern(L.MAX_BUFFER_SIZE);
  await socket.write(message);
  assertBytes((await (await listener.accept()).readable.getReader().read()).value, message);
});

vsockTest("an option of the wrong type is named", (rig) => {
  for (const [name, value] of [["groups", "lab"], ["groups", {}], ["forwardListen", 9000], ["udsPath", 1]]) {
    assert.throws(() => rig.serve({ [name]: value }), { name: "TypeError", message: RegExp(`\`${name}\` must be`) });
  }
});
