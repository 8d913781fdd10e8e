/** The host's side of the Unix socket protocol: `CONNECT <port>` and `OK <port>`. */
import assert from "node:assert/strict";
import { CONNECT_TIMEOUT_MS } from "../../../devices/vsock/limits.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { fdCount, turns, until } from "../../support/mod.ts";
import { GUEST_PORT, readAll, text, vsockTest } from "./support/mod.ts";

const LINE = `CONNECT ${GUEST_PORT}\n`;

for (
  const [line, port] of [
    ["CONNECT 1234\n", 1234],
    ["connect 1\n", 1],
    ["CoNnEcT 0\n", 0],
    ["CONNECT 52\r\n", 52],
    ["  CONNECT \t 007 \n", 7],
    ["CONNECT 4294967294\n", 4294967294],
  ]
) {
  vsockTest(`${JSON.stringify(line)} is answered once the guest accepts`, async (rig) => {
    const machine = rig.serve();
    const raw = await machine.raw();
    const host = machine.client();
    await host.write(line);
    const { srcCid, srcPort, dstPort, type } = await raw.expect(P.OP_REQUEST);
    assert.deepEqual([srcCid, dstPort, type, host.unread], [2, port, P.TYPE_STREAM, 0]);
    raw.send(P.OP_RESPONSE, { srcPort: port, dstPort: srcPort });
    raw.write("banner", { srcPort: port, dstPort: srcPort });
    await raw.sent();
    assert.equal(text(await host.read()), `OK ${port}\nbanner`);
    assert.equal(rig.deadlines.count, 0);
  });
}

vsockTest("a line may come byte by byte, and holds up no other client", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  const typist = machine.client();
  for (const char of LINE.trimEnd()) {
    await typist.write(char);
    await turns(1);
  }
  await machine.fromHost(guest);
  await typist.write("\n");
  assert.equal(text(await typist.read()), `OK ${GUEST_PORT}\n`);
});

vsockTest("data that comes with the line reaches the guest, even if the client has left", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  const accepted = new Promise((resolve) => guest.listen(GUEST_PORT, resolve));
  const host = machine.client();
  await host.write(`${LINE}${"early\n".repeat(50)}`);
  host.close();
  assert.equal(text(await readAll(await accepted)), "early\n".repeat(50));
});

vsockTest("a wrong line closes the client and is reported", async (rig) => {
  const machine = rig.serve();
  const raw = await machine.raw();
  const lines = [
    "\n",
    "CONNECT\n",
    "CONNECT x\n",
    "CONNECT -1\n",
    "CONNECT 4294967296\n",
    "GET / HTTP/1.1\r\n",
    "x".repeat(64),
  ];
  for (const line of lines) {
    const host = machine.client();
    await host.write(line);
    assert.equal(await host.read(), null);
    assert.ok(rig.errors.shift().includes(`it sent ${JSON.stringify(line)}`));
  }
  assert.deepEqual(await raw.drain(), []);
});

vsockTest("a client that leaves before its line ends is forgotten", async (rig) => {
  const machine = rig.serve({ maxConnections: 1 });
  const guest = await machine.guest();
  const fds = fdCount();
  const host = machine.client();
  await host.write("CONNECT 5");
  await until(() => fdCount() === fds + 2);
  host.close();
  await until(() => fdCount() === fds);
  await machine.fromHost(guest);
});

vsockTest(
  "a client is closed before a guest runs, for a port with no listener, and after the guest has left",
  async (rig) => {
    const machine = rig.serve();
    const answer = async () => {
      const host = machine.client();
      await host.write(LINE);
      return await host.read();
    };
    assert.equal(await answer(), null);
    const guest = await machine.guest();
    assert.equal(await answer(), null);
    const { host } = await machine.fromHost(guest);
    await guest[Symbol.asyncDispose]();
    assert.equal(await host.read(), null);
    assert.equal(await answer(), null);
  },
);

vsockTest("a client that a guest never answers is closed in the end", async (rig) => {
  const machine = rig.serve();
  const raw = await machine.raw();
  const host = machine.client();
  await host.write(LINE);
  await raw.expect(P.OP_REQUEST);
  await rig.deadlines.expire(CONNECT_TIMEOUT_MS);
  assert.equal(await host.read(), null);
  assert.deepEqual(await raw.summary(), ["RST"]);
});

vsockTest("data in place of a RESPONSE resets the connection", async (rig) => {
  const machine = rig.serve();
  const raw = await machine.raw();
  const host = machine.client();
  await host.write(LINE);
  raw.write("too soon", { dstPort: (await raw.expect(P.OP_REQUEST)).srcPort });
  assert.equal(await host.read(), null);
  await rig.expectError(/data out of turn/);
});

vsockTest("a client waits for a paused guest", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest();
  await guest.wire.driver.pause();
  const connecting = machine.fromHost(guest);
  await until(() => rig.deadlines.count === 1);
  await guest.wire.driver.resume();
  await connecting;
});

vsockTest("a client gets a host port that no connection uses", async (rig) => {
  const machine = rig.serve();
  const raw = await machine.raw({ dstPort: 2 ** 30 });
  machine.listen(P.TYPE_STREAM, 2 ** 30);
  raw.send(P.OP_REQUEST);
  await raw.expect(P.OP_RESPONSE);
  await machine.client().write(LINE);
  assert.equal((await raw.expect(P.OP_REQUEST)).srcPort, 2 ** 30 + 1);
});

vsockTest("a port that makes the socket's path too long is refused and reported", async (rig) => {
  const raw = await rig.serve({ udsPath: rig.dir.join("").padEnd(104, "u") }).raw();
  raw.send(P.OP_REQUEST);
  assert.deepEqual(await raw.summary(), ["RST"]);
  await rig.expectError(/_1234" as a socket: its path must be 1 to 107 bytes/);
});

vsockTest("shutdown() removes the socket and closes clients that are still typing", async (rig) => {
  const machine = rig.serve();
  const fds = fdCount();
  const host = machine.client();
  await until(() => fdCount() === fds + 2);
  await machine.vsock.shutdown();
  assert.equal(await host.read(), null);
  assert.deepEqual([...Deno.readDirSync(rig.dir.path)], []);
});
