/** Streams between a guest and Unix sockets: bulk data, slow peers, pauses, and guests that go away. */
import assert from "node:assert/strict";
import { CLOSE_TIMEOUT_MS, CONNECT_TIMEOUT_MS } from "../../../devices/vsock/limits.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { libc } from "../../../ffi/libc/libc.ts";
import { socketPair } from "../../../ffi/libc/socket.ts";
import { fdCount, turns, until } from "../../support/mod.ts";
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

const MIB = 2 ** 20;
/** More than a Unix socket and the credit hold. */
const FLOOD = pattern(4 * MIB);

async function exchange({ socket, host }, size) {
  const [up, down] = [pattern(size, 1), pattern(size, 2)];
  const [atHost, atGuest] = await Promise.all([
    readAll(host),
    readAll(socket),
    socket.write(up).then(() => socket.shutdown(P.SHUTDOWN_SEND)),
    host.write(down).then(() => host.endWrites()),
  ]);
  assertBytes(atHost, up);
  assertBytes(atGuest, down);
  await socket.closed;
}

for (const [layout, features] of LAYOUTS) {
  for (const opener of ["fromGuest", "fromHost"]) {
    vsockTest(`4 MiB cross each way at once on a ${layout} ring (${opener})`, async (rig) => {
      const machine = rig.serve();
      await exchange(await machine[opener](await machine.guest({ features })), 4 * MIB);
    });
  }

  vsockTest(`a transfer survives pause and resume on a ${layout} ring`, async (rig) => {
    const machine = rig.serve();
    const guest = await machine.guest({ features, queueSize: 8 });
    let done = false;
    const transfer = exchange(await machine.fromGuest(guest), 4 * MIB).finally(() => done = true);
    let pauses = 0;
    for (; !done && pauses < 50; pauses++) {
      await guest.wire.driver.pause();
      await guest.wire.driver.resume();
    }
    await transfer;
    assert.ok(pauses > 1);
  });
}

vsockTest("a host that does not read stalls only its own connection, and loses nothing", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  const slow = await machine.fromGuest(guest, P.TYPE_STREAM, 1);
  let written = false;
  const writing = slow.socket.write(FLOOD).then(() => written = true);
  await exchange(await machine.fromGuest(guest), MIB);
  assert.equal(written, false);
  assertBytes(await readExactly(slow.host, FLOOD.length), FLOOD);
  await writing;
});

vsockTest("a guest's socket that is not read stalls only its own connection, and loses nothing", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  const slow = await machine.fromGuest(guest, P.TYPE_STREAM, 1);
  let written = false;
  const writing = slow.host.write(FLOOD).then(() => written = true);
  await exchange(await machine.fromGuest(guest), MIB);
  assert.equal(written, false);
  assertBytes(await readExactly(slow.socket, FLOOD.length), FLOOD);
  await writing;
});

vsockTest("a connection with endless data does not keep the receive buffers from another", async (rig) => {
  const { raw, host, listener } = await rig.serve().rawConnection({ bufAlloc: 2 ** 31 }, { queueSize: 4 });
  raw.send(P.OP_REQUEST, { srcPort: 1 });
  const other = await listener.accept();
  const flooding = host.write(FLOOD);
  await other.write("x");
  await until(() => raw.inbox.some(({ op, dstPort }) => op === P.OP_RW && dstPort === 1));
  assert.ok(raw.inbox.findIndex(({ op, dstPort }) => op === P.OP_RW && dstPort === 1) < 100);
  await flooding;
});

for (
  const [name, leave] of Object.entries({
    "resets the connection": (raw) => raw.send(P.OP_RST),
    "reboots": (raw) => raw.wire.reboot(),
    "loses its front end": (raw) => raw.wire[Symbol.asyncDispose](),
  })
) {
  vsockTest(`the host gets all that was accepted from a guest that then ${name}`, async (rig) => {
    const { raw, host } = await rig.serve().rawConnection();
    const data = concat(await raw.clog());
    assert.ok(host.unread < data.length);
    await leave(raw);
    await turns();
    assertBytes(await readAll(host), data);
  });
}

async function clogAndLeave(rig) {
  const [ours, theirs] = socketPair();
  const machine = rig.serve({ socketPath: undefined, fd: theirs.release() });
  const { raw, host } = await machine.rawConnection({}, { socket: ours.release() });
  const data = concat(await raw.clog());
  await raw.wire[Symbol.asyncDispose]();
  await until(() => rig.deadlines.count === 1);
  return { host, data, vsock: machine.vsock };
}

vsockTest("a server that ends with its only front end first gives the host what it accepted", async (rig) => {
  const { host, data, vsock } = await clogAndLeave(rig);
  assertBytes(await readAll(host), data);
  await vsock.finished;
});

vsockTest("a server that ends with its only front end does not wait for a silent host for ever", async (rig) => {
  const { vsock } = await clogAndLeave(rig);
  await rig.deadlines.expire(CLOSE_TIMEOUT_MS);
  await vsock.finished;
  await rig.expectError(/the host has not taken/);
});

vsockTest("shutdown() ends the wait for a silent host at once", async (rig) => {
  const { vsock } = await clogAndLeave(rig);
  await vsock.shutdown();
});

vsockTest("a rebooted guest hears nothing of its old connections, and can use their ports", async (rig) => {
  const { raw, host, listener } = await rig.serve().rawConnection({}, { queueSize: 2 });
  raw.wire.receiving = false;
  for (let dstPort = 1; dstPort < 9; dstPort++) raw.send(P.OP_REQUEST, { dstPort });
  await raw.sent();
  await host.write("for the old guest");
  await raw.wire.reboot();
  raw.inbox.length = 0;
  raw.send(P.OP_REQUEST);
  await (await listener.accept()).write("new");
  assert.deepEqual(await raw.summary(), ["RESPONSE", "RW 3"]);
});

/** A listener whose backlog is full with the guest's connection from port 1. */
async function fullBacklog(rig) {
  const machine = rig.serve();
  const listener = machine.listen();
  libc().listen(listener.fd.raw, 0);
  const raw = await machine.raw();
  raw.send(P.OP_REQUEST, { srcPort: 1 });
  await raw.expect(P.OP_RESPONSE);
  const fds = fdCount();
  raw.send(P.OP_REQUEST);
  assert.deepEqual(await raw.summary(), []);
  return { raw, listener, fds };
}

vsockTest("a connect waits while the listener's backlog is full, and other connections go on", async (rig) => {
  const { raw, listener } = await fullBacklog(rig);
  raw.write("first", { srcPort: 1 });
  await raw.sent();
  assert.equal(text(await (await listener.accept()).read()), "first");
  assert.equal((await raw.expect(P.OP_RESPONSE)).dstPort, raw.defaults.srcPort);
  assert.equal(rig.deadlines.count, 0);
});

vsockTest("a connect to a backlog that stays full is refused in the end, and the log names it", async (rig) => {
  const { raw, fds } = await fullBacklog(rig);
  await rig.deadlines.expire(CONNECT_TIMEOUT_MS);
  await rig.expectError(/Cannot connect to .*vsock_1234.*timed out/);
  assert.deepEqual(await raw.summary(), ["RST"]);
  assert.equal(fdCount(), fds);
});

vsockTest("a connect that the guest gives up on leaves nothing behind", async (rig) => {
  const { raw, fds } = await fullBacklog(rig);
  raw.send(P.OP_RST);
  assert.deepEqual(await raw.summary(), []);
  assert.deepEqual([fdCount(), rig.deadlines.count], [fds, 0]);
});

// Both ends are in this process. Deno raises the soft limit on fds to the hard one as it starts.
vsockTest("1,000 connections work at once", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  const listener = machine.listen();
  const fds = fdCount();
  const sockets = await Promise.all(Array.from({ length: 1000 }, () => guest.connect(HOST_PORT)));
  const hosts = await Array.fromAsync(sockets, () => listener.accept());
  assert.equal(fdCount(), fds + 2000);
  sockets.forEach((socket, i) => socket.write(utf8(`from ${i}`)));
  await Promise.all(hosts.map(async (host) => {
    await host.write(`echo ${text(await host.read())}`);
    host.close();
  }));
  for (const [i, socket] of sockets.entries()) assert.equal(text(await readAll(socket)), `echo from ${i}`);
  await until(() => fdCount() === fds);
});
