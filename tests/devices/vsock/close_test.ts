/** The ways in which a connection to a Unix socket ends. */
import assert from "node:assert/strict";
import { CLOSE_TIMEOUT_MS } from "../../../devices/vsock/limits.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { fdCount, until } from "../../support/mod.ts";
import { assertBytes, concat, readAll, text, utf8, vsockTest } from "./support/mod.ts";

const clog = async (raw) => concat(await raw.clog());
const greet = (raw) => (raw.write("hello"), utf8("hello"));

const shutdown = (raw, flags) => raw.send(P.OP_SHUTDOWN, { flags });

/** Runs `body` on the one connection that a guest may have, then checks that all that it held is free again. */
function closeTest(name, body, defaults) {
  vsockTest(name, async (rig) => {
    const machine = rig.serve({ maxConnections: 1 });
    const { raw, host } = await machine.rawConnection(defaults);
    const fds = fdCount();
    await body(raw, host, rig);
    host.close();
    await raw.drain();
    assert.deepEqual([fdCount(), rig.deadlines.count], [fds - 2, 0]);
    raw.send(P.OP_REQUEST, { srcPort: 1 });
    await raw.expect(P.OP_RESPONSE);
  });
}

closeTest("a guest that closes without reading gives the host an end, not a reset", async (raw, host) => {
  await host.write("more than the guest has room for");
  assert.deepEqual(await raw.summary(), ["RW 4"]);
  const data = greet(raw);
  shutdown(raw, P.SHUTDOWN_BOTH);
  assert.deepEqual(await raw.summary(), ["RST"]);
  assertBytes(await readAll(host), data);
}, { bufAlloc: 4 });

for (const [amount, send] of [["a few bytes", greet], ["buffered data", clog]]) {
  closeTest(`a guest that stops sending after ${amount} still gets the answer`, async (raw, host) => {
    const data = await send(raw);
    shutdown(raw, P.SHUTDOWN_SEND);
    await raw.sent();
    assertBytes(await readAll(host), data);
    await host.write("answer");
    assert.deepEqual(await raw.summary(), ["RW 6"]);
    host.close();
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
    raw.send(P.OP_RST);
  });

  for (
    const steps of [[P.SHUTDOWN_BOTH], [P.SHUTDOWN_SEND, 0, P.SHUTDOWN_RECEIVE], [P.SHUTDOWN_RECEIVE, P.SHUTDOWN_SEND]]
  ) {
    closeTest(
      `SHUTDOWN ${steps.join(", ")} after ${amount} delivers everything and then gets RST`,
      async (raw, host) => {
        const data = await send(raw);
        for (const flags of steps) shutdown(raw, flags);
        if (send === clog) assert.deepEqual(await raw.summary(), []);
        assertBytes(await readAll(host), data);
        assert.deepEqual(await raw.summary(), ["RST"]);
      },
    );
  }

  closeTest(`a host that stops sending still gets ${amount}`, async (raw, host) => {
    const data = await send(raw);
    await host.write("question");
    host.endWrites();
    assert.deepEqual(await raw.summary(), ["RW 8", "SHUTDOWN 2"]);
    shutdown(raw, P.SHUTDOWN_SEND);
    assertBytes(await readAll(host), data);
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
    raw.send(P.OP_RST);
  });

  closeTest(`the last words of a host that closes without reading ${amount} arrive`, async (raw, host) => {
    await send(raw);
    await raw.sent();
    await host.write("bye");
    host.close();
    assert.equal(text(await raw.receive(3)), "bye");
    assert.equal((await raw.summary()).at(-1), "SHUTDOWN 3");
    raw.send(P.OP_RST);
  });

  closeTest(`a host that closes after a guest has sent ${amount} and RST frees the connection`, async (raw) => {
    await send(raw);
    raw.send(P.OP_RST);
    assert.deepEqual(await raw.summary(), []);
  });
}

closeTest("a guest that stops receiving breaks the host's writes and can still send", async (raw, host) => {
  shutdown(raw, P.SHUTDOWN_RECEIVE);
  raw.write("more");
  assert.equal(text(await host.read()), "more");
  await assert.rejects(host.write("x"), { code: "EPIPE" });
  host.close();
  assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
  raw.send(P.OP_RST);
});

closeTest(
  "a guest that writes to a host that has stopped reading is told, and can still receive",
  async (raw, host) => {
    host.endReads();
    raw.write("unheard");
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 1"]);
    await host.write("still");
    assert.deepEqual(await raw.summary(), ["RW 5"]);
    host.endWrites();
    assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
    raw.send(P.OP_RST);
  },
);

// A count of bytes read that is ahead of those sent leaves the guest without credit.
for (const [kind, type] of [["stream", P.TYPE_STREAM], ["seqpacket", P.TYPE_SEQPACKET]]) {
  for (const [name, op] of [["closes", P.OP_SHUTDOWN], ["resets", P.OP_RST]]) {
    closeTest(`a host that polls for room on a ${kind} socket is freed when the guest ${name}`, async (raw, host) => {
      const writing = assert.rejects(async () => {
        while (true) await host.write(new Uint8Array(10_000));
      }, { code: "EPIPE" });
      const data = await clog(raw);
      raw.send(op, { flags: P.SHUTDOWN_BOTH });
      await writing;
      assertBytes(await readAll(host), data);
    }, { type, fwdCnt: 1 });
  }
}

closeTest("the end of a closed host comes after its data, however late the credit is", async (raw, host, rig) => {
  await host.write("0123456789");
  host.close();
  assert.deepEqual(await raw.summary(), ["RW 4"]);
  assert.equal(rig.deadlines.count, 0);
  raw.send(P.OP_CREDIT_UPDATE, { bufAlloc: 100 });
  assert.deepEqual(await raw.summary(), ["RW 6", "SHUTDOWN 3"]);
  raw.send(P.OP_RST);
}, { bufAlloc: 4 });

closeTest("a guest that does not confirm a close is reset in the end", async (raw, host, rig) => {
  host.close();
  assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
  await rig.deadlines.expire(CLOSE_TIMEOUT_MS);
  assert.deepEqual(await raw.summary(), ["RST"]);
});

closeTest("two closes that cross end in one RST", async (raw, host) => {
  host.close();
  await raw.expect(P.OP_SHUTDOWN);
  raw.write("too late");
  shutdown(raw, P.SHUTDOWN_BOTH);
  assert.deepEqual(await raw.summary(), ["RST"]);
});

closeTest("a guest that gives up waiting for its close to be confirmed loses nothing", async (raw, host) => {
  const data = await clog(raw);
  shutdown(raw, P.SHUTDOWN_BOTH);
  raw.send(P.OP_RST);
  await raw.sent();
  assertBytes(await readAll(host), data);
  assert.deepEqual(await raw.summary(), []);
});

vsockTest("a close waits for a receive buffer, but the host's socket does not", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({}, { queueSize: 1 });
  raw.wire.receiving = false;
  await host.write("last buffer");
  await raw.expect(P.OP_RW);
  const fds = fdCount();
  shutdown(raw, P.SHUTDOWN_BOTH);
  await until(() => fdCount() === fds - 1);
  raw.wire.receiving = true;
  assert.deepEqual(await raw.summary(), ["RST"]);
});
