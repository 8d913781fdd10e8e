/** The JavaScript side of a server: listen(), connect() and their web streams. */
import assert from "node:assert/strict";
import * as P from "../../../devices/vsock/packet.ts";
import { turns, until } from "../../support/mod.ts";
import { assertBytes, concat, GUEST_PORT, HOST_PORT, pattern, readAll, text, utf8, vsockTest } from "./support/mod.ts";

const { AddrInUse, BadResource, BrokenPipe, ConnectionRefused, ConnectionReset } = Deno.errors;

async function running(rig, options) {
  const machine = rig.serve(options);
  return { machine, vsock: machine.vsock, guest: await machine.guest() };
}

async function rawConnection(rig, defaults) {
  const machine = rig.serve();
  const raw = await machine.raw(defaults);
  const listener = machine.vsock.listen(HOST_PORT, {
    type: defaults?.type === P.TYPE_SEQPACKET ? "seqpacket" : "stream",
  });
  raw.send(P.OP_REQUEST);
  await raw.expect(P.OP_RESPONSE);
  const connection = await listener.accept();
  const [reader, writer] = [connection.readable.getReader(), connection.writable.getWriter()];
  return { raw, connection, reader, writer, vsock: machine.vsock };
}

vsockTest("a listener echoes 4 MiB through a pipe, and passes the end on", async (rig) => {
  const { vsock, guest } = await running(rig, { udsPath: undefined });
  const echoing = vsock.listen(HOST_PORT).accept().then(({ readable, writable }) => readable.pipeTo(writable));
  const socket = await guest.connect(HOST_PORT);
  const data = pattern(4 * 2 ** 20);
  socket.write(data).then(() => socket.shutdown(P.SHUTDOWN_SEND));
  assertBytes(await readAll(socket), data);
  await Promise.all([echoing, socket.closed]);
});

vsockTest("connect() reaches a guest's listener", async (rig) => {
  const { vsock, guest } = await running(rig);
  guest.listen(GUEST_PORT, async (socket) => {
    await socket.write(utf8(text(await readAll(socket)).toUpperCase()));
    socket.shutdown();
  });
  using connection = await vsock.connect(GUEST_PORT);
  assert.equal(connection.guestPort, GUEST_PORT);
  await ReadableStream.from([utf8("hel"), utf8(""), utf8("lo")]).pipeTo(connection.writable);
  assert.equal(await new Response(connection.readable).text(), "HELLO");
});

vsockTest("each chunk of a seqpacket connection is one message", async (rig) => {
  const { vsock, guest } = await running(rig);
  guest.listen(GUEST_PORT, async (socket) => {
    for (let message; (message = await socket.read());) await socket.write(message);
    socket.shutdown();
  }, P.TYPE_SEQPACKET);
  await assert.rejects(vsock.connect(GUEST_PORT), ConnectionRefused);
  const { readable, writable } = await vsock.connect(GUEST_PORT, { type: "seqpacket" });
  const messages = [1, 2, 2 ** 18, 3, 200_000, 4].map((size) => pattern(size));
  const [echoes] = await Promise.all([Array.fromAsync(readable), ReadableStream.from(messages).pipeTo(writable)]);
  assert.equal(echoes.length, messages.length);
  messages.forEach((message, i) => assertBytes(echoes[i], message));
});

vsockTest("connect() says why it was refused", async (rig) => {
  const machine = rig.serve();
  await assert.rejects(machine.vsock.connect(9), {
    name: "ConnectionRefused",
    message: /port 9 of CID 3: the guest is not running/,
  });
  await machine.guest();
  await assert.rejects(machine.vsock.connect(9), { name: "ConnectionRefused", message: /nothing accepted/ });
  await assert.rejects(machine.vsock.connect(-1), RangeError);
  await assert.rejects(machine.vsock.connect(9, { type: "dgram" }), TypeError);
});

vsockTest("ready() waits for each driver, and rejects when the server ends", async (rig) => {
  const machine = rig.serve();
  const { vsock } = machine;
  let ready = false;
  const first = vsock.ready().then(() => ready = true);
  await turns();
  assert.equal(ready, false);
  const guest = await machine.guest();
  await Promise.all([first, vsock.ready()]);
  await guest.wire.driver.pause();
  await Promise.all([assert.rejects(vsock.ready(), BadResource), vsock.shutdown()]);
  await assert.rejects(vsock.ready(), BadResource);
  assert.throws(() => vsock.listen(1), BadResource);
});

vsockTest("a listener holds its port ahead of the Unix socket until it is closed", async (rig) => {
  const { machine, vsock, guest } = await running(rig);
  const unix = machine.listen();
  const listener = vsock.listen(HOST_PORT);
  assert.throws(() => vsock.listen(HOST_PORT), AddrInUse);
  await assert.rejects(guest.connect(HOST_PORT, { type: P.TYPE_SEQPACKET }), ConnectionRefused);
  const unaccepted = await guest.connect(HOST_PORT);
  listener.close();
  await unaccepted.closed;
  await assert.rejects(listener.accept(), BadResource);
  await guest.connect(HOST_PORT);
  await unix.accept();
});

vsockTest("a listener yields connections in order and outlasts front ends", async (rig) => {
  const machine = rig.serve();
  const listener = machine.vsock.listen(HOST_PORT);
  for (const srcPort of [11, 12]) {
    const raw = await machine.raw({ srcPort });
    raw.send(P.OP_REQUEST);
    raw.write(`from ${srcPort}`);
    raw.send(P.OP_SHUTDOWN, { flags: P.SHUTDOWN_BOTH });
    await raw.sent();
    await raw.wire[Symbol.asyncDispose]();
  }
  const seen = [];
  for await (const { guestPort, readable } of listener) {
    if (seen.push([guestPort, await new Response(readable).text()]) === 2) listener.close();
  }
  assert.deepEqual(seen, [[11, "from 11"], [12, "from 12"]]);
});

vsockTest("the guest gets no credit back for what a script has not read", async (rig) => {
  const { raw, reader } = await rawConnection(rig);
  raw.write(pattern(2 ** 18));
  assert.deepEqual(await raw.drain(), []);
  assertBytes((await reader.read()).value, pattern(2 ** 18));
  assert.equal((await raw.expect(P.OP_CREDIT_UPDATE)).fwdCnt, 2 ** 18);
});

vsockTest("a write resolves only when the guest has had credit for all of it", async (rig) => {
  const { raw, writer } = await rawConnection(rig, { bufAlloc: 4 });
  let written = false;
  const writing = writer.write(utf8("123456")).then(() => written = true);
  assert.deepEqual([await raw.summary(), written], [["RW 4"], false]);
  raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: 4 });
  await writing;
  assert.deepEqual(await raw.summary(), ["RW 2"]);
});

for (const bufAlloc of [100, 0]) {
  vsockTest(`closing writable leaves readable open, with ${bufAlloc} bytes of credit`, async (rig) => {
    const { raw, reader, writer } = await rawConnection(rig, { bufAlloc });
    await writer.close();
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 2"]);
    raw.write("still");
    assert.equal(text((await reader.read()).value), "still");
    await reader.cancel();
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
  });
}

vsockTest("cancelling readable tells a guest that writes, and leaves writable open", async (rig) => {
  const { raw, reader, writer } = await rawConnection(rig);
  await reader.cancel();
  raw.write("unheard");
  assert.deepEqual(await raw.summary(), ["SHUTDOWN 1"]);
  await writer.write(utf8("still"));
  await writer.close();
  assert.deepEqual(await raw.summary(), ["RW 5", "SHUTDOWN 3"]);
});

for (const [name, end] of [
  ["close()", ({ connection }) => connection.close()],
  ["abort()", ({ writer }) => writer.abort()],
]) {
  vsockTest(`${name} fails a write that waits for credit, and closes the connection without any`, async (rig) => {
    const parts = await rawConnection(rig, { bufAlloc: 4 });
    const writing = assert.rejects(parts.writer.write(utf8("123456")), BadResource);
    const reading = parts.reader.read();
    await parts.raw.expect(P.OP_RW);
    await Promise.all([end(parts), writing]);
    assert.equal((await reading).done, true);
    assert.deepEqual(await parts.raw.summary(), ["SHUTDOWN 3"]);
  });
}

vsockTest("a guest that stops receiving fails the write under way", async (rig) => {
  const { raw, reader, writer } = await rawConnection(rig, { bufAlloc: 0 });
  const writing = assert.rejects(writer.write(utf8("stuck")), BrokenPipe);
  raw.send(P.OP_SHUTDOWN, { flags: P.SHUTDOWN_RECEIVE });
  await writing;
  raw.write("still");
  assert.equal(text((await reader.read()).value), "still");
});

vsockTest("after a reset, readable gives what was accepted and then fails", async (rig) => {
  const { raw, reader, writer } = await rawConnection(rig);
  raw.write("last words");
  raw.send(P.OP_RST);
  await raw.sent();
  assert.equal(text((await reader.read()).value), "last words");
  await assert.rejects(reader.read(), ConnectionReset);
  await assert.rejects(writer.write(utf8("x")), BrokenPipe);
});

vsockTest("data is not lost with a read that was given up", async (rig) => {
  const { raw, reader, connection } = await rawConnection(rig);
  const abandoned = assert.rejects(reader.read(), TypeError);
  await turns(1);
  reader.releaseLock();
  await abandoned;
  raw.write("last words");
  raw.send(P.OP_RST);
  await raw.sent();
  const chunks = [];
  await assert.rejects(async () => {
    for await (const chunk of connection.readable) chunks.push(chunk);
  }, ConnectionReset);
  assert.equal(text(concat(chunks)), "last words");
});

vsockTest("a message longer than the guest's buffer fails its write", async (rig) => {
  const { raw, writer } = await rawConnection(rig, { type: P.TYPE_SEQPACKET, bufAlloc: 10 });
  await assert.rejects(writer.write(pattern(11)), RangeError);
  await raw.expect(P.OP_RST);
  await rig.expectError(/message of 11 bytes/);
});

vsockTest("a chunk that is not bytes fails its write and closes the connection", async (rig) => {
  const { raw, writer } = await rawConnection(rig);
  await assert.rejects(writer.write("text"), TypeError);
  assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
});

vsockTest("shutdown() settles everything that waits, and is safe to repeat", async (rig) => {
  const { raw, vsock, reader, writer } = await rawConnection(rig, { bufAlloc: 0 });
  const waiting = Promise.all([
    assert.rejects(reader.read(), ConnectionReset),
    assert.rejects(writer.write(utf8("stuck")), BrokenPipe),
    assert.rejects(vsock.listen(1).accept(), BadResource),
    assert.rejects(vsock.connect(GUEST_PORT), ConnectionRefused),
  ]);
  await until(() => raw.inbox.length > 0);
  await Promise.all([vsock.shutdown(), vsock.shutdown(), waiting, vsock.finished]);
});

vsockTest("an aborted signal ends the server at once, whatever waits for the host", async (rig) => {
  const controller = new AbortController();
  const { vsock, guest } = await running(rig, { signal: controller.signal });
  await Promise.all([
    vsock.listen(HOST_PORT).accept(),
    guest.connect(HOST_PORT).then((socket) => socket.write(utf8("unread"))),
  ]);
  await until(() => guest.wire.unsent === 0);
  controller.abort();
  await vsock.finished;
  assert.deepEqual([...Deno.readDirSync(rig.dir.path)], []);
});
