/** A service that stops reading costs only its own connections. */
import assert from "node:assert/strict";
import { HUNG_AFTER_MS } from "../../../devices/vsock/limits.ts";
import { VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { until } from "../../support/mod.ts";
import { assertBytes, concat, HOST_PORT, pattern, readAll, readExactly, vsockTest } from "./support/mod.ts";

const UPLOAD_BYTES = 60_000;
const LIMITS = { txBufferSize: 2 ** 16, maxBufferedBytes: 2 ** 20 };
const REFUSAL = /^Cannot connect to port 1234 of CID 2: it has not read \d+ bytes of earlier connections$/;
let lastPort = 2000;

/** Uploads and closes until the port refuses. Returns how many uploads it accepted. */
async function uploadUntilRefused(guest, size) {
  for (let count = 0; count < 100; count++) {
    const socket = await guest.connect(HOST_PORT).catch(() => {});
    if (!socket) return count;
    await socket.write(pattern(size, count));
    socket.shutdown();
    socket.reset();
  }
  assert.fail("100 uploads were accepted");
}

/** More than a socket takes, so that some of it waits in the back end. */
async function assertOtherPortWorks(machine, guest) {
  const { socket, host } = await machine.fromGuest(guest, P.TYPE_STREAM, ++lastPort);
  const data = pattern(2 ** 20);
  assertBytes((await Promise.all([readExactly(host, data.length), socket.write(data)]))[0], data);
  socket.reset();
}

async function assertUploadsArrive(listener, count, size = UPLOAD_BYTES, first = 0) {
  for (let i = first; i < first + count; i++) {
    const reader = (await listener.accept()).readable.getReader();
    assertBytes((await reader.read()).value, pattern(size, i));
  }
}

for (
  const [what, limits, size, least, most] of [
    ["memory", LIMITS, UPLOAD_BYTES, 3, 9],
    ["connections", { maxConnections: 8 }, 10, 4, 4],
  ]
) {
  vsockTest(`a port that holds half of the ${what} is refused, loses nothing, and spares the next VM`, async (rig) => {
    const machine = rig.serve(limits);
    const listener = machine.vsock.listen(HOST_PORT);
    const first = await machine.guest();
    const count = await uploadUntilRefused(first, size);
    assert.ok(count >= least && count <= most, `${count} uploads were accepted`);
    await rig.expectError(REFUSAL);
    await assertOtherPortWorks(machine, first);
    await first[Symbol.asyncDispose]();

    const next = await machine.guest();
    await assertOtherPortWorks(machine, next);
    await machine.fromHost(next);
    await assertUploadsArrive(listener, count, size);
    assert.ok(await uploadUntilRefused(next, size) >= least);
    await rig.expectError(REFUSAL);
  });
}

vsockTest("uploads to a Unix socket that is not read are refused in the end, and all arrive later", async (rig) => {
  const machine = rig.serve({ maxBufferedBytes: 2 ** 20 });
  const listener = machine.listen();
  const raw = await machine.raw();
  const uploads = [];
  while (rig.errors.length === 0) {
    raw.send(P.OP_REQUEST);
    if ((await raw.summary())[0] === "RST") break;
    uploads.push(concat(await raw.clog()));
    raw.send(P.OP_RST);
  }
  await rig.expectError(REFUSAL);
  machine.listen(P.TYPE_STREAM, 1);
  raw.send(P.OP_REQUEST, { dstPort: 1 });
  assert.deepEqual(await raw.summary(), ["RESPONSE"]);
  assert.ok(uploads.length > 0);
  for (const upload of uploads) assertBytes(await readAll(await listener.accept()), upload);
});

for (const opener of ["guest", "host"]) {
  vsockTest(`connections that the ${opener} opened and that fill the memory are reset, and no others`, async (rig) => {
    const machine = rig.serve(LIMITS);
    const guest = await machine.guest();
    const slow = machine.vsock.listen(1);
    await (await guest.connect(1)).write(pattern(UPLOAD_BYTES));

    machine.vsock.listen(HOST_PORT);
    const sockets = [];
    guest.listen(7, (socket) => sockets.push(socket));
    for (let i = 0; i < 30; i++) {
      if (opener === "guest") sockets.push(await guest.connect(HOST_PORT));
      else await machine.vsock.connect(7);
    }
    let resets = 0;
    for (const socket of sockets) {
      socket.closed.then(() => resets++);
      await socket.write(pattern(UPLOAD_BYTES));
    }
    await assertOtherPortWorks(machine, guest);
    await assertUploadsArrive(slow, 1);
    const name = opener === "guest" ? "port 1234 of CID 2" : "the clients of port 7 of CID 3";
    // No more than 17 uploads fit, and the buffers have some room to spare.
    assert.ok(resets > 30 - 17 && resets < 25, `${resets} resets`);
    assert.equal(rig.errors.length, resets);
    for (const error of rig.errors.splice(0)) {
      assert.match(error, RegExp(`is reset: 60000 unread bytes for ${name} are discarded to free memory$`));
    }
  });
}

vsockTest("connections that fill the memory lose nothing while their service is only slow", async (rig) => {
  const machine = rig.serve(LIMITS);
  const guest = await machine.guest();
  const listener = machine.vsock.listen(HOST_PORT);
  const sockets = [];
  for (let i = 0; i < 30; i++) sockets.push(await guest.connect(HOST_PORT));
  const uploads = sockets.map((socket, i) => socket.write(pattern(UPLOAD_BYTES, i)));
  // This takes longer than a hung service is given.
  for (let i = 0; i < 30; i++) {
    await new Promise((resolve) => setTimeout(resolve, 60));
    await assertUploadsArrive(listener, 1, UPLOAD_BYTES, i);
  }
  await Promise.all(uploads);
  assert.deepEqual(rig.errors, []);
});

vsockTest("a dead VM's connections to a hung port make room for the next VM's", async (rig) => {
  const machine = rig.serve({ maxConnections: 4 });
  machine.vsock.listen(HOST_PORT);
  const first = await machine.guest();
  for (let i = 0; i < 4; i++) await (await first.connect(HOST_PORT)).write(pattern(10));
  await until(() => first.wire.unsent === 0);
  await first[Symbol.asyncDispose]();
  await assertOtherPortWorks(machine, await machine.guest());
  await rig.expectError(/10 unread bytes for port 1234 of CID 2 are discarded to free connections$/);
});

vsockTest(
  "a sibling's port that reads no messages is refused and then reset, and its other ports work",
  async (rig) => {
    const groups = [new VsockGroup()];
    const [sender, reader] = await Promise.all(
      [3, 4].map((guestCid) => rig.serve({ ...LIMITS, groups, guestCid }).guest()),
    );
    const options = { cid: 4, type: P.TYPE_SEQPACKET };
    const accepted = [];
    for (const port of [7, 8]) reader.listen(port, (socket) => accepted.push(socket), P.TYPE_SEQPACKET);
    const messages = Array.from({ length: 300 }, (_, i) => pattern(500, i));
    const sockets = [await sender.connect(8, options)];
    for (let i = 0; i < 20; i++) sockets.push(await sender.connect(7, options));
    for (const socket of sockets) for (const message of messages) await socket.write(message);
    await until(() => sender.wire.unsent === 0 && rig.errors.length > 0);

    await assert.rejects(sender.connect(7, options), Deno.errors.ConnectionRefused);
    await sender.connect(8, options);
    for (const message of messages) assertBytes(await accepted[0].read(), message);
    const errors = rig.errors.splice(0);
    assert.ok(errors.some((error) => error.startsWith("Cannot connect to port 7 of CID 4")));
    for (const error of errors) assert.match(error, /port 7 of CID 4/);
  },
);

// Linux's close() sends SHUTDOWN, and sends RST only if no answer has come after 8 s.
vsockTest("connections count as closed while the guest still waits for the answer to its close", async (rig) => {
  const machine = rig.serve({ maxConnections: 8 });
  const listener = machine.vsock.listen(HOST_PORT);
  const guest = await machine.guest();
  for (let i = 0; i < 4; i++) {
    const socket = await guest.connect(HOST_PORT);
    await socket.write(pattern(10, i));
    socket.shutdown();
  }
  await assert.rejects(guest.connect(HOST_PORT), Deno.errors.ConnectionRefused);
  await rig.expectError(REFUSAL);
  await assertOtherPortWorks(machine, guest);
  await assertUploadsArrive(listener, 4, 10);
});

vsockTest("such a connection makes room for one to another port", async (rig) => {
  const machine = rig.serve({ maxConnections: 4 });
  machine.vsock.listen(HOST_PORT);
  const guest = await machine.guest();
  const sockets = [];
  for (let i = 0; i < 4; i++) sockets.push(await guest.connect(HOST_PORT));
  for (const socket of sockets) {
    await socket.write(pattern(10));
    socket.shutdown();
  }
  await assertOtherPortWorks(machine, guest);
  await sockets[0].closed;
  await rig.expectError(/10 unread bytes for port 1234 of CID 2 are discarded to free connections$/);
});

/** Uses up a limit of four connections with uploads that the guest has closed. */
async function closedUploads(rig) {
  const machine = rig.serve({ maxConnections: 4 });
  const listener = machine.vsock.listen(HOST_PORT);
  const guest = await machine.guest();
  const sockets = [];
  for (let i = 0; i < 4; i++) sockets.push(await guest.connect(HOST_PORT));
  for (const [i, socket] of sockets.entries()) {
    await socket.write(pattern(10, i));
    socket.shutdown();
  }
  await until(() => guest.wire.unsent === 0);
  return { machine, listener, guest };
}

vsockTest("such a connection is not given up for one that cannot be made", async (rig) => {
  const { listener, guest } = await closedUploads(rig);
  await assert.rejects(guest.connect(1, { cid: 99 }), Deno.errors.ConnectionRefused);
  await assertUploadsArrive(listener, 4, 10);
  assert.deepEqual(rig.errors, []);
});

vsockTest("such a connection is not given up while its service is reading", async (rig) => {
  const { machine, listener, guest } = await closedUploads(rig);
  machine.vsock.listen(1);
  await assertUploadsArrive(listener, 1, 10);
  await guest.connect(1);
  await assert.rejects(guest.connect(1), Deno.errors.ConnectionRefused);
  await rig.expectError(/the guest has 4 already/);
  await assertUploadsArrive(listener, 3, 10, 1);
});

vsockTest("a service that had nothing to read for a while does not count as hung", async (rig) => {
  const machine = rig.serve(LIMITS);
  const guest = await machine.guest();
  const listener = machine.vsock.listen(HOST_PORT);
  await (await guest.connect(HOST_PORT)).write(pattern(10));
  await until(() => guest.wire.unsent === 0);
  await assertUploadsArrive(listener, 1, 10);
  await new Promise((resolve) => setTimeout(resolve, HUNG_AFTER_MS + 100));

  const sockets = [];
  for (let i = 0; i < 30; i++) sockets.push(await guest.connect(HOST_PORT));
  const uploads = sockets.map((socket, i) => socket.write(pattern(UPLOAD_BYTES, i)));
  await new Promise((resolve) => setTimeout(resolve, 200));
  assert.deepEqual(rig.errors, []);
  await assertUploadsArrive(listener, 30);
  await Promise.all(uploads);
});

vsockTest("closed connections count against a sibling's port too", async (rig) => {
  const groups = [new VsockGroup()];
  const [sender, reader] = await Promise.all(
    [3, 4].map((guestCid) => rig.serve({ maxConnections: 4, groups, guestCid }).guest()),
  );
  const options = { cid: 4, type: P.TYPE_SEQPACKET };
  for (const port of [7, 8]) reader.listen(port, () => {}, P.TYPE_SEQPACKET);
  for (let i = 0; i < 2; i++) {
    const socket = await sender.connect(7, options);
    for (let message = 0; message < 200; message++) await socket.write(pattern(10));
    socket.shutdown();
  }
  // The answer to this comes after the back end has seen both closes.
  (await sender.connect(8, options)).reset();
  await assert.rejects(sender.connect(7, options), Deno.errors.ConnectionRefused);
  await rig.expectError(/^Cannot connect to port 7 of CID 4/);
});
