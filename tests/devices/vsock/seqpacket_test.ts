/** Messages between a guest and SOCK_SEQPACKET Unix sockets. */
import assert from "node:assert/strict";
import * as P from "../../../devices/vsock/packet.ts";
import { pipe } from "../../../ffi/libc/fd.ts";
import { send, setSocketOption, SO_SNDBUF } from "../../../ffi/libc/socket.ts";
import { sendMessage } from "../../../ffi/libc/socket_message.ts";
import { fdCount } from "../../support/mod.ts";
import { assertBytes, LAYOUTS, pattern, text, utf8, vsockTest } from "./support/mod.ts";

const type = P.TYPE_SEQPACKET;
const END = { flags: P.SEQ_EOM };
const MESSAGES = [1, 2, 4095, 4096, 4097, 65535, 65536, 65537, 3, 200_000, 2 ** 18, 5].map((size, i) =>
  pattern(size, i)
);

const packets = async (raw) =>
  (await raw.drain()).filter(({ op }) => op === P.OP_RW).map(({ data, flags }) => [text(data), flags]);

for (const [layout, features] of LAYOUTS) {
  for (const queueSize of [2, 128]) {
    vsockTest(`messages keep their boundaries each way on a ${layout} ring of ${queueSize}`, async (rig) => {
      const machine = rig.serve();
      const { socket, host } = await machine.fromGuest(await machine.guest({ features, queueSize }), type);
      setSocketOption(host.fd.raw, SO_SNDBUF, 2 ** 18);
      const write = async (to) => {
        for (const message of MESSAGES) await to.write(message);
      };
      const check = async (from) => {
        for (const message of MESSAGES) assertBytes(await from.read(), message);
      };
      await Promise.all([write(socket), write(host), check(socket), check(host)]);
    });
  }
}

vsockTest("only the last packet of a message has EOM", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type }, { rxPayloadSize: 4 });
  await host.write("0123456789");
  await host.write("abcd");
  assert.deepEqual(await packets(raw), [["0123", 0], ["4567", 0], ["89", 1], ["abcd", 1]]);
});

vsockTest("a message that outruns the credit goes on where it stopped", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type, bufAlloc: 8 });
  await host.write("first");
  await host.write("second");
  assert.deepEqual(await packets(raw), [["first", 1], ["sec", 0]]);
  host.close();
  raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: 5 });
  assert.deepEqual(await raw.summary(), ["RW 3", "SHUTDOWN 3"]);
});

vsockTest("the host gets nothing of a message until its end has come", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type });
  raw.write("in ");
  await raw.sent();
  raw.write("three ");
  await raw.sent();
  assert.equal(host.unread, 0);
  raw.write("parts", { flags: P.SEQ_EOM | P.SEQ_EOR });
  raw.write("ended by an empty packet");
  await raw.sent();
  raw.write("", END);
  assert.equal(text(await host.read()), "in three parts");
  assert.equal(text(await host.read()), "ended by an empty packet");
});

vsockTest("the messages of two connections may be interleaved", async (rig) => {
  const { raw, host, listener } = await rig.serve().rawConnection({ type });
  raw.send(P.OP_REQUEST, { srcPort: 1 });
  raw.write("a1");
  raw.write("b1", { srcPort: 1 });
  raw.write("a2", END);
  raw.write("b2", { ...END, srcPort: 1 });
  assert.deepEqual([text(await host.read()), text(await (await listener.accept()).read())], ["a1a2", "b1b2"]);
});

vsockTest("an empty message, which would read as the end, is dropped each way", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type });
  raw.write("", END);
  raw.write("up", END);
  assert.equal(text(await host.read()), "up");
  send(host.fd, new Uint8Array());
  await host.write("down");
  host.endWrites();
  assert.deepEqual(await raw.summary(), ["RW 4", "SHUTDOWN 2"]);
});

for (const [ending, op] of [["closes", P.OP_SHUTDOWN], ["resets", P.OP_RST]]) {
  vsockTest(`a slow host gets each whole message of a guest that ${ending} in the middle of one`, async (rig) => {
    const { raw, host } = await rig.serve().rawConnection({ type });
    const messages = await raw.clog(1000);
    raw.write("half");
    raw.send(op, { flags: P.SHUTDOWN_BOTH });
    await raw.sent();
    for (const message of messages) assertBytes(await host.read(), message);
    assert.equal(await host.read(), null);
  });
}

vsockTest("the last messages of a host that closes with some unread arrive", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type, bufAlloc: 3 });
  raw.write("unread", END);
  await raw.sent();
  for (const message of ["one", "two", "3"]) await host.write(message);
  host.close();
  for (const [i, message] of ["one", "two", "3"].entries()) {
    assert.equal(text((await raw.expect(P.OP_RW)).data), message);
    raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: Math.min(3 * (i + 1), 7) });
  }
  assert.deepEqual(await raw.summary(), ["SHUTDOWN 3"]);
});

vsockTest("a message longer than the guest's buffer resets the connection instead of hanging it", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type, bufAlloc: 10 });
  await host.write(pattern(11));
  assert.deepEqual(await raw.summary(), ["RST"]);
  await rig.expectError(/message of 11 bytes is longer than the guest's buffer of 10/);
});

vsockTest("fds that come with a message are closed", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ type });
  const [reader] = pipe().map((fd) => rig.use(fd));
  const fds = fdCount();
  sendMessage(host.fd, utf8("gift"), [reader.raw]);
  assert.deepEqual(await packets(raw), [["gift", 1]]);
  assert.equal(fdCount(), fds);
});
