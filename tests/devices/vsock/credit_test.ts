/** virtio 1.4, 5.10.6.3 Buffer Space Management, between a guest and the host. */
import assert from "node:assert/strict";
import { DEFAULT_BUFFER_SIZE, MAX_BUFFER_SIZE } from "../../../devices/vsock/limits.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { turns, until } from "../../support/mod.ts";
import { assertBytes, concat, HOST_PORT, pattern, readExactly, text, vsockTest } from "./support/mod.ts";

Deno.test("creditLeft() counts across the wrap and is never negative", () => {
  assert.equal(P.creditLeft(100, 30, 10), 80);
  assert.equal(P.creditLeft(100, 5, -5), 90);
  assert.equal(P.creditLeft(100, -(2 ** 31) + 5, 2 ** 31 - 5), 90);
  assert.equal(P.creditLeft(10, 50, 0), 0);
  assert.equal(P.creditLeft(0xffffffff, 1, 0), 0xfffffffe);
});

vsockTest("the guest gets exactly as much as it has credit for", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ bufAlloc: 10 });
  await host.write("abcdefghijklmnopqrstuvwxyz");
  assert.deepEqual(await raw.summary(), ["RW 10"]);
  raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: 3 });
  assert.equal(text((await raw.expect(P.OP_RW)).data), "klm");
  raw.write("data carries credit too", { fwdCnt: 4 });
  assert.deepEqual(await raw.summary(), ["RW 1"]);
  raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: 4, bufAlloc: 15 });
  assert.deepEqual(await raw.summary(), ["RW 5"]);
});

vsockTest("a buffer that shrinks below what is in flight gives no credit", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ bufAlloc: 100 });
  await host.write(pattern(80));
  await raw.receive(80);
  raw.send(P.OP_CREDIT_UPDATE, { bufAlloc: 20, fwdCnt: 10 });
  await raw.sent();
  await host.write(pattern(80));
  assert.deepEqual(await raw.summary(), []);
  raw.send(P.OP_CREDIT_UPDATE, { bufAlloc: 20, fwdCnt: 61 });
  assert.deepEqual(await raw.summary(), ["RW 1"]);
});

vsockTest("a guest that claims to have read more than was sent gets no credit", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ bufAlloc: 100, fwdCnt: 1 });
  await host.write("data");
  assert.deepEqual(await raw.summary(), []);
});

vsockTest("without receive buffers the host's socket is not read, and transmission goes on", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection({ bufAlloc: 2 ** 30 }, { queueSize: 2 });
  raw.wire.receiving = false;
  const data = pattern(2 ** 20);
  let written = false;
  const writing = host.write(data).then(() => written = true);
  await until(() => raw.inbox.length === 2);
  raw.write("up");
  assert.equal(text(await host.read()), "up");
  await turns();
  assert.equal(written, false);
  raw.wire.receiving = true;
  assertBytes(await raw.receive(data.length), data);
  await writing;
});

vsockTest("CREDIT_REQUEST is answered with the buffer's size and the count passed on", async (rig) => {
  const { raw } = await rig.serve({ txBufferSize: 5000 }).rawConnection();
  raw.write("1234567");
  raw.send(P.OP_CREDIT_REQUEST);
  const packets = await raw.drain();
  assert.deepEqual(packets.map(({ op, bufAlloc, fwdCnt }) => [op, bufAlloc, fwdCnt]), [[P.OP_CREDIT_UPDATE, 5000, 7]]);
});

vsockTest("data for the guest carries the current credit", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection();
  raw.write("12345");
  await host.write(await host.read());
  const { bufAlloc, fwdCnt } = await raw.expect(P.OP_RW);
  assert.deepEqual([bufAlloc, fwdCnt], [DEFAULT_BUFFER_SIZE, 5]);
});

for (const [whose, txBufferSize, bufAlloc] of [["the device's", 1000, 2 ** 18], ["the guest's", 2 ** 18, 1000]]) {
  vsockTest(`credit comes unasked at half of ${whose} buffer, not for each packet`, async (rig) => {
    const { raw, host } = await rig.serve({ txBufferSize }).rawConnection({ bufAlloc });
    for (let i = 0; i < 12; i++) {
      raw.write(pattern(100));
      await host.read();
    }
    assert.deepEqual((await raw.drain()).map(({ fwdCnt }) => fwdCnt), [500, 1000]);
  });
}

vsockTest("credit comes unasked as the host drains the back end's buffer, and never ahead of it", async (rig) => {
  const { raw, host } = await rig.serve().rawConnection();
  const data = concat(await raw.clog());
  raw.send(P.OP_CREDIT_REQUEST);
  assert.equal((await raw.expect(P.OP_CREDIT_UPDATE)).fwdCnt, host.unread);
  assertBytes(await readExactly(host, data.length), data);
  assert.ok((await raw.drain()).at(-1).fwdCnt > data.length - DEFAULT_BUFFER_SIZE / 2);
});

vsockTest("a guest may fill its credit to the last byte, and one more resets the connection", async (rig) => {
  const machine = rig.serve({ txBufferSize: 100 });
  const raw = await machine.raw();
  machine.vsock.listen(HOST_PORT);
  raw.send(P.OP_REQUEST);
  raw.write(pattern(60));
  raw.write(pattern(40));
  assert.deepEqual(await raw.summary(), ["RESPONSE"]);
  raw.write("x");
  assert.deepEqual(await raw.summary(), ["RST"]);
  await rig.expectError(/3:5000 to 2:1234 is reset: the guest sent 1 bytes, but it has no credit/);
});

vsockTest("the counters of data for the guest wrap at 2^32", async (rig) => {
  const machine = rig.serve();
  const guest = await machine.guest({ rxPayloadSize: P.MAX_PAYLOAD, queueSize: 8 });
  const listener = machine.vsock.listen(HOST_PORT);
  const socket = await guest.connect(HOST_PORT);
  let received = 0;
  socket.onData = ({ length }) => received += length;
  const writer = (await listener.accept()).writable.getWriter();
  const block = new Uint8Array(2 ** 20);
  for (let i = 0; i < 4098; i++) await writer.write(block);
  await writer.close();
  assert.equal(await socket.read(), null);
  assert.equal(received, 2 ** 32 + 2 ** 21);
});

// Data for a host that has stopped reading is counted and never touched, which makes 4 GiB quick.
vsockTest("the count of data for the host wraps at 2^32", async (rig) => {
  const len = MAX_BUFFER_SIZE;
  const { raw, host } = await rig.serve({ txBufferSize: len }).rawConnection();
  host.endReads();
  const packet = raw.wire.driver.allocate(P.HEADER_SIZE + len);
  raw.header(P.OP_RW, { len }).encode(new DataView(packet.bytes.buffer, packet.bytes.byteOffset));
  const queue = raw.wire.driver.queues[P.TX_QUEUE];
  for (let count = 1; count <= 258; count++) {
    queue.add([packet], [], () => {});
    queue.kick();
    assert.equal((await until(() => raw.inbox.shift())).fwdCnt >>> 0, count * len % 2 ** 32);
  }
});
