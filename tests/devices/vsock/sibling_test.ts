/** Connections between guests that share a group. */
import assert from "node:assert/strict";
import { CONNECT_TIMEOUT_MS, MAX_BUFFER_SIZE } from "../../../devices/vsock/limits.ts";
import { VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { until } from "../../support/mod.ts";
import { assertBytes, LAYOUTS, pattern, readAll, readExactly, text, utf8, vsockTest } from "./support/mod.ts";

const PORT = 7;
const refused = (connecting) => assert.rejects(connecting, Deno.errors.ConnectionRefused);

/** Machines with CIDs 3 and 4. */
function siblings(rig, options) {
  const groups = [new VsockGroup()];
  return [3, 4].map((guestCid) => rig.serve({ guestCid, groups, ...options }));
}

const guests = (machines, options) => Promise.all(machines.map((machine) => machine.guest(options)));

async function link(from, to, type = P.TYPE_STREAM) {
  const accepted = new Promise((resolve) => to.listen(PORT, resolve, type));
  return [await from.connect(PORT, { cid: to.wire.cid, type }), await accepted];
}

/** Raw guests with a connection from 3:1 to 4:2. */
async function rawLink(rig, { type = P.TYPE_STREAM, server, wire } = {}) {
  const machines = siblings(rig, server);
  const a = await machines[0].raw({ srcPort: 1, dstCid: 4, dstPort: 2, type });
  const b = await machines[1].raw({ srcPort: 2, dstCid: 3, dstPort: 1, type }, wire);
  a.send(P.OP_REQUEST);
  await b.expect(P.OP_REQUEST);
  b.send(P.OP_RESPONSE);
  await a.expect(P.OP_RESPONSE);
  return [a, b];
}

async function exchange(sockets, size) {
  await Promise.all(sockets.flatMap((socket, i) => [
    socket.write(pattern(size, i)).then(() => socket.shutdown(P.SHUTDOWN_SEND)),
    readAll(socket).then((bytes) => assertBytes(bytes, pattern(size, 1 - i))),
  ]));
  sockets[0].shutdown();
  await Promise.all(sockets.map(({ closed }) => closed));
}

for (const [layout, features] of LAYOUTS) {
  for (const queueSize of [4, 128]) {
    vsockTest(`siblings send to each other at once on ${layout} rings of ${queueSize}`, async (rig) => {
      await exchange(await link(...await guests(siblings(rig), { features, queueSize })), 4 * 2 ** 20);
    });
  }
}

vsockTest("a guest can connect to itself, but a socket not to its own address", async (rig) => {
  const [three, four] = siblings(rig);
  const guest = await three.guest({ queueSize: 4 });
  await exchange(await link(guest, guest), 2 ** 20);
  const raw = await four.raw({ dstCid: 4, srcPort: 1, dstPort: 1 });
  raw.send(P.OP_REQUEST);
  assert.deepEqual(await raw.summary(), ["RST"]);
});

vsockTest("guests reach each other only through a group that both are in", async (rig) => {
  const [red, blue] = [new VsockGroup("red"), new VsockGroup("blue")];
  const memberships = [[red], [red, blue], [blue], [new VsockGroup("red")], []];
  const all = await guests(memberships.map((groups, i) => rig.serve({ guestCid: 3 + i, groups })));
  for (const guest of all) guest.listen(PORT, () => {});
  const links = [];
  for (const from of all) {
    for (const { wire: { cid } } of all.filter((to) => to !== from)) {
      await from.connect(PORT, { cid }).then(() => links.push(`${from.wire.cid}>${cid}`), () => {});
    }
  }
  assert.deepEqual(links, ["3>4", "4>3", "4>5", "5>4"]);
});

vsockTest("a CID is taken in its group until its server ends", async (rig) => {
  const groups = [new VsockGroup("lab")];
  const first = rig.serve({ groups });
  assert.throws(() => rig.serve({ groups }), /CID 3: group lab has it already/);
  assert.throws(() => rig.serve({ groups: ["lab"] }), TypeError);
  await first.vsock.shutdown();
  rig.serve({ groups });
});

vsockTest("a connect is refused if the sibling does not run, or does not listen", async (rig) => {
  const [three, four] = siblings(rig, { maxConnections: 1 });
  const guest = await three.guest();
  await refused(guest.connect(PORT, { cid: 4 }));
  const other = await four.guest();
  await refused(guest.connect(PORT, { cid: 4 }));
  await link(guest, other);
  await refused(guest.connect(PORT, { cid: 4 }));
  await rig.expectError(/the guest has 1 already/);
});

vsockTest("each sibling sees the other's address, credit and control packets", async (rig) => {
  const [a, b] = await rawLink(rig);
  for (
    const [i, [op, flags]] of [[P.OP_CREDIT_REQUEST, 0], [P.OP_CREDIT_UPDATE, 0], [P.OP_SHUTDOWN, 2], [P.OP_RST, 0]]
      .entries()
  ) {
    const fields = op === P.OP_RST ? { bufAlloc: 1002, fwdCnt: 0 } : { flags, bufAlloc: 1000 + i };
    a.send(op, fields);
    assert.deepEqual(await b.expect(op), { ...a.header(op, fields), data: new Uint8Array() });
  }
});

for (const buffered of [false, true]) {
  vsockTest(`EOM and EOR stay on the last piece of a ${buffered ? "buffered" : "direct"} message`, async (rig) => {
    const [a, b] = await rawLink(rig, { type: P.TYPE_SEQPACKET, wire: { rxPayloadSize: 4 } });
    if (buffered) await b.wire.driver.pause();
    a.write("012345", { flags: P.SEQ_EOM });
    a.write("abcde", { flags: P.SEQ_EOM | P.SEQ_EOR });
    a.write("xy");
    await a.sent();
    a.write("", { flags: P.SEQ_EOM });
    await a.sent();
    await b.wire.driver.resume();
    const pieces = (await b.drain()).filter(({ op }) => op === P.OP_RW);
    assert.equal(
      pieces.map(({ data, flags }) => text(data) + (flags ? `<${flags}>` : "")).join(""),
      "012345<1>abcde<3>xy<1>",
    );
  });
}

vsockTest("a paused sibling stalls only its own connection, and gets everything when it resumes", async (rig) => {
  const machines = siblings(rig);
  const [a, b] = await guests(machines);
  const [near, far] = await link(a, b);
  await b.wire.driver.pause();
  const data = pattern(2 ** 20);
  const writing = near.write(data).then(() => near.shutdown());
  const { socket, host } = await machines[0].fromGuest(a);
  await socket.write(utf8("unhindered"));
  assert.equal(text(await host.read()), "unhindered");
  await b.wire.driver.resume();
  assertBytes(await readAll(far), data);
  await writing;
});

for (
  const [name, leave] of Object.entries({
    "resets the connection": (raw) => raw.send(P.OP_RST),
    "reboots": (raw) => raw.wire.reboot(),
    "loses its front end": (raw) => raw.wire[Symbol.asyncDispose](),
  })
) {
  vsockTest(`the data of a sibling that then ${name} arrives, followed by RST`, async (rig) => {
    const [a, b] = await rawLink(rig, { wire: { queueSize: 2 } });
    b.wire.receiving = false;
    a.write(pattern(200_000));
    await a.sent();
    await leave(a);
    b.wire.receiving = true;
    assertBytes(await b.receive(200_000), pattern(200_000));
    assert.deepEqual(await b.summary(), ["RST"]);
  });
}

vsockTest("a sibling that goes away with data waiting for it frees the sender's quota", async (rig) => {
  const machines = siblings(rig, { maxConnections: 1, maxBufferedBytes: 50_000 });
  const a = await machines[0].guest();
  for (let round = 0; round < 3; round++) {
    const b = await machines[1].guest();
    const [near] = await link(a, b);
    await b.wire.driver.pause();
    await near.write(pattern(60_000));
    await until(() => a.wire.unsent === 0);
    await b[Symbol.asyncDispose]();
    await near.closed;
  }
});

vsockTest("a request that is withdrawn before the sibling has a buffer never reaches it", async (rig) => {
  const [three, four] = siblings(rig, { maxConnections: 1 });
  const [a, b] = [await three.raw({ dstCid: 4 }), await four.raw({}, { receiving: false })];
  for (const op of [P.OP_REQUEST, P.OP_RST, P.OP_REQUEST, P.OP_RST]) a.send(op);
  assert.deepEqual(await a.summary(), []);
  b.wire.receiving = true;
  assert.deepEqual(await b.summary(), []);
});

vsockTest("a request to a paused sibling is refused in the end, which frees the sender's quota", async (rig) => {
  const machines = siblings(rig, { maxConnections: 1 });
  const [a, b] = await guests(machines);
  await b.wire.driver.pause();
  await Promise.all([refused(a.connect(PORT, { cid: 4 })), rig.deadlines.expire(CONNECT_TIMEOUT_MS)]);
  await rig.expectError(/3:50000 to 4:7 is reset: CID 4 has not answered the request in time/);
  await machines[0].fromGuest(a);
});

vsockTest("a connection that the sibling has accepted has no time limit", async (rig) => {
  await rawLink(rig);
  assert.equal(rig.deadlines.count, 0);
});

vsockTest("ports can be used again right after a reset", async (rig) => {
  const [a, b] = await rawLink(rig);
  a.send(P.OP_RST);
  a.send(P.OP_REQUEST);
  await a.sent();
  assert.deepEqual(await b.summary(), ["RST", "REQUEST"]);
});

vsockTest("a packet out of turn resets both siblings", async (rig) => {
  const [a, b] = await rawLink(rig);
  a.send(P.OP_RESPONSE);
  assert.deepEqual([await a.summary(), await b.summary()], [["RST"], ["RST"]]);
  await rig.expectError(/3:1 to 4:2 is reset: the guest sent operation 2 out of turn/);
});

vsockTest("data past the memory limit of a slow sibling resets that connection", async (rig) => {
  const [a, b] = await rawLink(rig, { server: { maxBufferedBytes: 1000 } });
  await b.wire.driver.pause();
  a.write(pattern(2000));
  await a.sent();
  a.write("more");
  assert.deepEqual(await a.summary(), ["RST"]);
  await rig.expectError(/too much unread data from siblings/);
  await b.wire.driver.resume();
  assert.deepEqual(await b.summary(), ["RW 2000", "RST"]);
});

vsockTest("a sibling that ignores credit is reset at the largest buffer size", async (rig) => {
  const [a, b] = await rawLink(rig);
  await b.wire.driver.pause();
  a.write(new Uint8Array(MAX_BUFFER_SIZE));
  assert.deepEqual(await a.summary(), []);
  a.write("x");
  assert.deepEqual(await a.summary(), ["RST"]);
  await rig.expectError(/no credit/);
});

// Such a guest sends no credit update until nearly all of its own buffer has been used.
vsockTest("a sibling with a buffer above the largest size gets all its data, also after a pause", async (rig) => {
  const [a, b] = await guests(siblings(rig), { credit: 2 * MAX_BUFFER_SIZE });
  const [near, far] = await link(a, b);
  const data = pattern(2.5 * MAX_BUFFER_SIZE);
  await b.wire.driver.pause();
  const writing = near.write(data);
  const resuming = until(() => a.wire.unsent === 0).then(() => b.wire.driver.resume());
  const [received] = await Promise.all([readExactly(far, data.length), writing, resuming]);
  assertBytes(received, data);
});
