import assert from "node:assert/strict";
import { serveConsole } from "../../../devices/console/mod.ts";
import { GuestError, VHOST_F_LOG_ALL, VHOST_USER_PROTOCOL_F_DEVICE_STATE } from "../../../mod.ts";
import { ascii, cat, tempDir, test, u16, u32, until } from "../../support/mod.ts";
import * as C from "./support.ts";

const { control, rig } = C;

test("the device adds its ports, and then says what each is", async () => {
  await using scene = await rig({ ports: [{ console: true }, { name: "né" }, {}] });
  const { guest, ports } = scene;
  ports[0].resize({ columns: 80, rows: 24 });
  ports[1].open();
  assert.equal(guest.driver.queues.length, 8);
  assert.deepEqual(await guest.driver.frontend.readConfig(0, 12), cat(u16(80, 24), u32(3, 0)));
  await guest.start();
  await guest.expect(
    control(0, C.CONSOLE_PORT),
    control(0, C.RESIZE, 1, u16(80, 24)),
    control(1, C.PORT_OPEN),
    control(1, C.PORT_NAME, 1, ascii("né")),
  );
  const next = guest.next();
  await C.assertPending(next);
  const streams = ports[2].open();
  assert.deepEqual(await next, control(2, C.PORT_OPEN, 1));
  streams.close();
  await guest.expect(control(2, C.PORT_OPEN, 0));
  assert.deepEqual(scene.errors, []);
});

test("with rowsFirst a RESIZE has the rows first, and the configuration space does not", async () => {
  await using scene = await rig({ rowsFirst: true });
  scene.ports[0].resize({ columns: 80, rows: 24 });
  await scene.guest.start();
  await scene.guest.expect(control(0, C.CONSOLE_PORT), control(0, C.RESIZE, 1, u16(24, 80)));
  assert.deepEqual(await scene.guest.driver.frontend.readConfig(0, 4), u16(80, 24));
});

test("a driver that takes no control messages is still answered, and gets only the latest state", async () => {
  await using scene = await rig();
  const { guest, ports: [port] } = scene;
  await guest.start();
  for (let i = 1; i <= 300; i++) {
    await guest.send(0, C.PORT_READY);
    port.resize({ columns: i, rows: 1 });
    port.open().close();
  }
  await guest.expect(control(0, C.CONSOLE_PORT), control(0, C.RESIZE, 1, u16(300, 1)), control(0, C.PORT_OPEN, 0));
  await C.assertPending(guest.next().catch(() => {}));
});

test("a control message that does not fit a buffer goes into the next", async () => {
  await using scene = await rig({ ports: [{ name: "agent" }] });
  await scene.guest.start();
  assert.equal((await scene.guest.next(10)).length, 0);
  await scene.guest.expect(control(0, C.PORT_NAME, 1, ascii("agent")));
  assert.deepEqual(scene.errors.map((error) => error instanceof GuestError), [true]);
});

test("a wrong control message is reported and changes nothing", async () => {
  await using scene = await rig();
  const { guest, errors } = scene;
  await guest.start();
  for (
    const [message, reason] of [
      [control(1, C.PORT_OPEN, 0), /port 1, which does not exist/],
      [control(0xffffffff, C.PORT_OPEN, 0), /port 4294967295, which does not exist/],
      [control(0, C.RESIZE), /event 5 is not one for a device/],
      [control(0, C.PORT_READY, 0), /could not set port 0 up/],
      [control(0, C.DEVICE_READY, 0), /could not set the console device up/],
      [u32(0), /Cannot read/],
    ]
  ) {
    await guest.driver.queues[C.CONTROL_TX].request([message]);
    assert.ok(errors[0] instanceof GuestError);
    assert.match(errors.pop().message, reason);
  }
  assert.ok(scene.ports[0].openInGuest);
});

test("the script hears of the guest's opens and closes, of which a reboot and a hang-up are two", async () => {
  const seen = [];
  await using scene = await rig({ ports: [{ name: "a" }], onGuestChange: (port) => seen.push(port.openInGuest) });
  const { guest } = scene;
  await guest.start();
  await guest.send(0, C.PORT_OPEN, 1);
  await guest.send(0, C.PORT_OPEN, 0);
  await guest.send(0, C.PORT_OPEN, 1);
  await guest.driver.pause();
  await guest.driver.resume();
  assert.deepEqual(seen, [true, false, true]);
  await guest.driver.reboot();
  await guest.start();
  await guest[Symbol.asyncDispose]();
  await until(() => seen.length === 6);
  assert.deepEqual(seen.slice(3), [false, true, false]);
});

test("a driver without MULTIPORT has port 0 at once, and is told of sizes through the configuration", async () => {
  using dir = tempDir();
  await using server = serveConsole({ socketPath: dir.join("s") });
  server.ports[0].resize({ columns: 1, rows: 2 });
  let changes = 0;
  await using guest = await C.ConsoleDriver.attach(dir.join("s"), C.F_SIZE, { onConfigChange: () => changes++ });
  await until(() => changes === 1);
  server.ports[0].resize({ columns: 3, rows: 4 });
  await until(() => changes === 2);
  assert.deepEqual(await guest.driver.frontend.readConfig(0, 4), u16(3, 4));
  server.ports[0].open().writable.getWriter().write(ascii("hi"));
  assert.deepEqual(await guest.read(0), ascii("hi"));
});

test("the last of 127 ports works", async () => {
  await using scene = await rig({ ports: Array(127).fill({}) });
  await scene.guest.start();
  await scene.guest.write(126, ascii("last"));
  assert.deepEqual(await C.readBytes(scene.ports[126].open().readable, 4), ascii("last"));
});

test("the device offers nothing by which a monitor could migrate it", async () => {
  await using scene = await rig();
  const { frontend } = scene.guest.driver;
  assert.equal(frontend.offeredFeatures & VHOST_F_LOG_ALL, 0n);
  assert.equal(frontend.offeredProtocolFeatures & VHOST_USER_PROTOCOL_F_DEVICE_STATE, 0n);
});

test("a script's mistakes are named", async () => {
  await using scene = await rig({ ports: [{ console: true }, {}] });
  for (
    const [options, reason] of [
      [{ ports: [] }, /port count 0/],
      [{ ports: Array(128).fill({}) }, /port count 128/],
      [{ ports: ["a"] }, /`ports` must be an array of objects/],
      [{ ports: [{ name: "" }] }, /`name` must be/],
      [{ ports: [{ name: "é".repeat(128) }] }, /1 to 255 bytes/],
      [{ ports: [{ name: "a" }, { name: "a" }] }, /"a" is used twice/],
      [{ maxQueueSize: 0 }, /maxQueueSize 0/],
      [{ onGuestChange: 1 }, /`onGuestChange` must be a function/],
    ]
  ) assert.throws(() => serveConsole({ socketPath: `${scene.socketPath}2`, ...options }), reason);
  const [terminal, plain] = scene.ports;
  assert.throws(() => terminal.resize({ columns: 65536, rows: 1 }), /columns 65536/);
  assert.throws(() => plain.resize({ columns: 1, rows: 1 }), /not a console/);
  const { writable } = plain.open();
  assert.throws(() => plain.open(), /open already/);
  await assert.rejects(writable.getWriter().write("text"), /must be a Uint8Array/);
});
