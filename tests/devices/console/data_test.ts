import assert from "node:assert/strict";
import { ascii, assertBytes, pattern, test } from "../../support/mod.ts";
import { assertPending, ConsoleDriver, control, PORT_OPEN, readBytes, rig } from "./support.ts";

const KiB = 1024;

test("each port carries its own bytes in both directions", async () => {
  await using scene = await rig({ ports: [{ console: true }, {}, {}] });
  await scene.guest.start();
  await Promise.all(scene.ports.map(async (port, id) => {
    const { readable, writable } = port.open();
    const written = writable.getWriter().write(pattern(10, id));
    assertBytes(await scene.guest.read(id, 6), pattern(6, id));
    assertBytes(await scene.guest.read(id, 6), pattern(4, id + 6));
    await written;
    await scene.guest.write(id, pattern(20, id));
    assertBytes(await readBytes(readable, 20), pattern(20, id));
  }));
});

test("input waits while the guest has the port closed, though it has given buffers", async () => {
  await using scene = await rig({ ports: [{}] });
  const { guest } = scene;
  await guest.start();
  await guest.send(0, PORT_OPEN, 0);
  const buffer = guest.read(0);
  const written = scene.ports[0].open().writable.getWriter().write(ascii("early"));
  await assertPending(Promise.race([buffer, written]));
  await guest.send(0, PORT_OPEN, 1);
  assert.deepEqual(await buffer, ascii("early"));
});

test("closing the writable tells the guest only after it has all the input", async () => {
  await using scene = await rig({ ports: [{}] });
  const { guest } = scene;
  await guest.start();
  const { readable, writable } = scene.ports[0].open();
  const piped = ReadableStream.from([ascii("a"), new Uint8Array(), ascii("b")]).pipeTo(writable);
  await guest.expect(control(0, PORT_OPEN, 1));
  const closed = guest.next();
  assert.deepEqual(await guest.read(0), ascii("a"));
  await assertPending(closed);
  assert.deepEqual(await guest.read(0), ascii("b"));
  assert.deepEqual(await closed, control(0, PORT_OPEN, 0));
  await piped;
  assert.ok((await readable.getReader().read()).done);
});

for (const console of [true, false]) {
  test(`a ${console ? "console" : "port"} that is not read holds the guest up, and loses nothing over pauses`, async () => {
    await using scene = await rig({ ports: [{ console }, {}] });
    const { guest } = scene;
    await guest.start();
    const { readable } = scene.ports[0].open();
    const data = pattern(1024 * KiB);
    const written = Promise.all([guest.write(0, data.subarray(0, 7)), guest.write(0, data.subarray(7))]);
    await assertPending(written);
    await guest.write(1, ascii("another port still works"));
    const chunks = [];
    for (let length = 0; length < data.length; length += chunks.at(-1).length) {
      await guest.driver.pause();
      await guest.driver.resume();
      chunks.push(await readBytes(readable, 1));
      assert.ok(chunks.at(-1).length <= 128 * KiB);
    }
    assertBytes(Buffer.concat(chunks), data);
    await written;
    assert.deepEqual(scene.errors, []);
  });
}

test("a write that the guest has in part goes on after a pause from where it was", async () => {
  await using scene = await rig({ ports: [{}] });
  const { guest } = scene;
  await guest.start();
  const written = scene.ports[0].open().writable.getWriter().write(pattern(30));
  for (const at of [0, 10, 20]) {
    assertBytes(await guest.read(0, 10), pattern(10, at));
    await guest.driver.pause();
    await guest.driver.resume();
  }
  await written;
  await assertPending(guest.read(0).catch(() => {}));
});

test("a closed port keeps all its output for the next open", async () => {
  await using scene = await rig({ ports: [{}] });
  await scene.guest.start();
  const first = scene.ports[0].open();
  const written = scene.guest.write(0, pattern(300 * KiB));
  await assertPending(written);
  first.close();
  await assertPending(written);
  assertBytes(await readBytes(scene.ports[0].open().readable, 300 * KiB), pattern(300 * KiB));
});

test("a console with no reader never holds the guest up, and keeps its newest output", async () => {
  await using scene = await rig();
  const { guest, ports: [port] } = scene;
  await guest.start();
  const data = pattern(1000 * KiB);
  const first = port.open();
  const written = guest.write(0, data);
  await assertPending(written);
  await first.readable.cancel();
  await written;
  first.close();
  await guest.write(0, data);
  const kept = await readBytes(port.open().readable, 1);
  assert.ok(kept.length >= 64 * KiB);
  assertBytes(kept, data.subarray(-kept.length));
});

test("the streams carry on over a reboot and a new front end, and half a write is not carried into the next", async () => {
  await using scene = await rig();
  const { guest } = scene;
  const { readable, writable } = scene.ports[0].open();
  await guest.start();
  const written = writable.getWriter().write(ascii("abc"));
  assert.deepEqual(await guest.read(0, 1), ascii("a"));
  await assertPending(guest.write(0, pattern(200 * KiB)).catch(() => {}));
  await guest.driver.reboot();
  await guest.start();
  assert.deepEqual(await guest.read(0, 1), ascii("b"));
  assertBytes(await readBytes(readable, 1), pattern(64 * KiB));
  await guest.write(0, ascii("new"));
  assert.deepEqual(await readBytes(readable, 3), ascii("new"));
  await guest[Symbol.asyncDispose]();
  await using next = await ConsoleDriver.attach(scene.socketPath);
  await next.start();
  assert.deepEqual(await next.read(0), ascii("c"));
  await written;
});

test("aborting the writable does not wait for the guest, and frees the port", async () => {
  await using scene = await rig();
  const writer = scene.ports[0].open().writable.getWriter();
  const refused = assert.rejects(writer.write(ascii("x")), /it is closed/);
  await assertPending(refused);
  await writer.abort();
  await refused;
  scene.ports[0].open();
});

test("when the server ends, the reader gets the last output and the writer an error", async () => {
  await using scene = await rig();
  await scene.guest.start();
  const { readable, writable } = scene.ports[0].open();
  const refused = assert.rejects(writable.getWriter().write(ascii("x")), /the server has ended/);
  await scene.guest.write(0, ascii("last words"));
  await scene.server.shutdown();
  assert.equal(await new Response(readable).text(), "last words");
  await refused;
  assert.throws(() => scene.ports[0].open(), /the server has ended/);
});
