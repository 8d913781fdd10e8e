import assert from "node:assert/strict";
import { DisplayChannel } from "../../../devices/gpu/mod.ts";
import { pipe } from "../../../ffi/libc/fd.ts";
import { receiveMessage } from "../../../ffi/libc/socket_message.ts";
import { fdCount, test, turns, until, within } from "../../support/mod.ts";
import { Display } from "./support/display.ts";
import { Cmd, encode, noise } from "./support/guest.ts";
import { crop, Rig } from "./support/rig.ts";

const [WIDTH, HEIGHT] = [1600, 1200];
const RECT = { x: 1, y: 2, width: 3, height: 4 };

const modesOf = async ({ guest }) => [...(await guest.ask(Cmd.GET_DISPLAY_INFO)).subarray(6, 6 + 18)];
const mode = (width, height, x = 0) => [x, 0, width, height, 1, 0];
const OFF = [0, 0, 0, 0, 0, 0];

async function edidOf({ guest }, scanout) {
  const response = await guest.ask(Cmd.GET_EDID, [scanout, 0]);
  assert.deepEqual([response[0], response.byteLength], [0x1104, 1056]);
  return new Uint8Array(response.buffer, 32, response[6]);
}

const preferredSize = (edid) => [edid[56] | edid[58] >> 4 << 8, edid[59] | edid[61] >> 4 << 8];

test("with no display, the monitors are the configured ones", async () => {
  await using rig = await Rig.start({ scanouts: 2, size: { width: 1920, height: 1080 } });
  assert.deepEqual(await modesOf(rig), [...mode(1920, 1080), ...mode(1920, 1080, 1920), ...OFF]);
  assert.deepEqual(preferredSize(await edidOf(rig, 1)), [1920, 1080]);
});

test("the display's modes and EDID are passed on, and a scanout that it ignores does not hang", async () => {
  await using rig = await Rig.start();
  const display = await rig.plugIn({ modes: [[800, 600], [640, 480]] });
  assert.deepEqual(await modesOf(rig), [...mode(800, 600), ...mode(640, 480), ...OFF]);
  assert.deepEqual(preferredSize(await within(edidOf(rig, 5), 1500)), [1280, 800]);
  assert.deepEqual(await edidOf(rig, 1), display.edid);
  assert.ok(display.log.includes("SET_PROTOCOL_FEATURES 3 0"));
});

test("a display without the EDID feature is never asked for one, and the EDID has its mode", async () => {
  await using rig = await Rig.start();
  const display = await rig.plugIn({ features: 0xf0 });
  assert.deepEqual(preferredSize(await edidOf(rig, 0)), [1024, 768]);
  assert.deepEqual(display.log, ["GET_PROTOCOL_FEATURES", "SET_PROTOCOL_FEATURES 0 0", "GET_DISPLAY_INFO"]);
});

test("a silent display holds up neither the main socket nor a pause, and the guest only once", async () => {
  await using rig = await Rig.start();
  const silent = await rig.plugIn({ answers: false });
  const modes = modesOf(rig);
  await until(() => silent.log.includes("GET_DISPLAY_INFO"));
  await within(rig.driver.pause(), 1500);
  await rig.plugIn({ modes: [[333, 222]] });
  await rig.driver.resume();
  assert.deepEqual((await modes).slice(0, 6), mode(333, 222), "the question is put to the new display");
  await until(() => silent.closed);

  const second = await rig.plugIn({ answers: false });
  for (let i = 0; i < 50; i++) assert.deepEqual((await modesOf(rig)).slice(0, 6), mode(333, 222));
  assert.deepEqual(second.takeLog(), ["GET_DISPLAY_INFO"]);
  assert.deepEqual(rig.errors, []);
});

test("a display that leaves settles the question that waits for it", async () => {
  await using rig = await Rig.start();
  const display = await rig.plugIn({ answers: false });
  const modes = modesOf(rig);
  await until(() => display.log.includes("GET_DISPLAY_INFO"));
  display[Symbol.dispose]();
  assert.deepEqual((await within(modes, 1500)).slice(0, 6), mode(1280, 800));
  await rig.guest.show(1, 8, 8, noise(64));
  assert.deepEqual(rig.errors, []);
});

test("a display that stops reading gets the rest of its message, and then all later changes as one", async () => {
  await using rig = await Rig.start();
  const display = await rig.plugIn();
  await rig.sent();
  display.reading = false;
  const backing = await rig.guest.show(1, WIDTH, HEIGHT, noise(WIDTH * HEIGHT));
  await rig.guest.create(2, 64, 64, noise(4096));
  const pixels = noise(WIDTH * HEIGHT).fill(7, 100 * WIDTH, 600 * WIDTH);
  backing.fill(pixels);
  for (let y = 100; y < 600; y++) {
    await rig.guest.draw(1, WIDTH, [0, y, WIDTH, 1]);
    await rig.driver.queues[1].request([encode(Cmd.UPDATE_CURSOR, [0, 5, y, 0, 2, 0, 0, 0])]);
  }
  await rig.driver.frontend.readConfig(0, 16);
  display.reading = true;
  await until(() => display.log.length === 5);
  assert.deepEqual(display.takeLog(), [
    "SCANOUT 0 1600 1200",
    "UPDATE 0 0 0 1600 1200",
    "UPDATE 0 0 0 1 1",
    "CURSOR_UPDATE 0 5 599 0 0",
    "UPDATE 0 0 100 1600 500",
  ]);
  await rig.showing(pixels);
});

test("a new display gets the whole screen, even if the old one left in the middle of a message", async () => {
  await using rig = await Rig.start();
  const old = await rig.plugIn({ reading: false });
  await rig.guest.show(1, WIDTH, HEIGHT, noise(WIDTH * HEIGHT));
  await rig.driver.queues[1].request([encode(Cmd.UPDATE_CURSOR, [0, 5, 6, 0, 1, 0, 0, 0])]);
  old[Symbol.dispose]();
  await rig.driver.pause();
  const display = await rig.plugIn();
  await turns();
  assert.deepEqual(display.takeLog(), [], "the next start may be a reboot");
  await rig.driver.resume();
  await rig.showing(noise(WIDTH * HEIGHT));
  assert.deepEqual(await rig.sent(), [
    "CURSOR_UPDATE 0 5 6 0 0",
    "SCANOUT 0 1600 1200",
    "UPDATE 0 0 0 1600 1200",
    "UPDATE 0 0 0 1 1",
  ]);

  await rig.driver.pause();
  await rig.plugIn();
  await rig.driver.reboot();
  assert.deepEqual(await rig.sent(), ["CURSOR_POS_HIDE 0 0 0", "SCANOUT 0 0 0"]);
  assert.deepEqual(rig.errors, []);
});

test("replaced displays leave no fd open, and a pipe is refused", async () => {
  await using rig = await Rig.start();
  await rig.plugIn();
  const fds = fdCount();
  for (let i = 0; i < 20; i++) await rig.plugIn();
  await until(() => fdCount() === fds);
  const [reader, writer] = pipe();
  await assert.rejects(rig.driver.frontend.send(33, new Uint8Array(), [writer.raw]), /refused/);
  await assert.rejects(rig.driver.frontend.send(33, new Uint8Array()), /refused/);
  for (const end of [reader, writer]) end.close();
  assert.equal(fdCount(), fds);
});

test("a display that breaks the protocol is dropped, and the guest carries on", async () => {
  await using rig = await Rig.start();
  for (
    const [header, reason] of [[[3, 4, 408], /not a reply/], [[1, 0, 8], /not a reply/], [[1, 4, 2 ** 31], /has 2147/]]
  ) {
    const display = await rig.plugIn({ answers: false });
    display.socket.write(new Uint8Array(Uint32Array.from(header).buffer));
    await until(() => display.closed);
    assert.match(rig.errors.pop(), reason);
  }
  await rig.guest.show(1, 8, 8, noise(64));
});

test("headless, the display stays open and hears nothing, and a script still sees the screen", async () => {
  await using rig = await Rig.start({ headless: true });
  const old = await rig.plugIn();
  const display = await rig.plugIn();
  await rig.guest.show(1, 8, 8, noise(64));
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 8, 8, 1, 1]);
  await until(() => old.closed);
  assert.deepEqual([display.closed, display.log, rig.gpu.rgba().width], [false, [], 8]);
  await rig.gpu.shutdown();
  await until(() => display.closed);
});

test("the channel repeats a pixel after the first update of each new size, and after no other", async () => {
  using display = new Display();
  using channel = new DisplayChannel(display.theirs);
  const pixels = noise(1 + 12);
  const update = (scanout) => channel.update(scanout, RECT, new Uint8Array(pixels.buffer), 12, 4);
  for (const side of [8, 9]) {
    for (const scanout of [0, 15]) channel.setScanout(scanout, { width: side, height: side });
    for (const scanout of [15, 0, 15, 0]) update(scanout);
    channel.setScanout(1, { width: side, height: side });
    update(1);
    await channel.getDisplayInfo();
    assert.deepEqual(display.takeLog().filter((line) => line.startsWith("UPDATE")), [
      ...["UPDATE 15 1 2 3 4", "UPDATE 15 1 2 1 1", "UPDATE 0 1 2 3 4", "UPDATE 0 1 2 1 1"],
      ...["UPDATE 15 1 2 3 4", "UPDATE 0 1 2 3 4", "UPDATE 1 1 2 3 4", "UPDATE 1 1 2 1 1"],
    ]);
    assert.deepEqual(crop(display.surfaces[1].pixels, side, Object.values(RECT)), pixels.slice(1));
  }
});

test("the channel sends a DMABUF with its fd, and its modifier only to a display that knows of them", async () => {
  for (const [features, expected] of [[1, [9, 0, 40]], [3, [12, 0, 48]]]) {
    using display = Object.assign(new Display(), { features });
    using channel = new DisplayChannel(display.theirs);
    await channel.updateDmabuf(2, RECT);
    await until(() => display.log.length === 3);
    assert.deepEqual(display.takeLog(), ["DMABUF_UPDATE 2 1 2 3 4"]);
    display.reading = false;
    const dmabuf = { fd: 2, width: 5, height: 6, stride: 7, flags: 1, fourcc: 8, modifier: 9n << 32n | 10n };
    await channel.setDmabufScanout(2, { dmabuf, rect: RECT });
    const words = new Uint32Array(32);
    const { length, fds } = receiveMessage(display.socket, new Uint8Array(words.buffer));
    assert.equal(fds.length, 1);
    fds[0].close();
    assert.deepEqual(
      [...words.subarray(0, length / 4)],
      [...[...expected, 2, 1, 2, 3, 4, 5, 6, 7, 1, 8], ...features === 3 ? [10, 9] : []],
    );
  }
});

test("the channel refuses pixels that are too few or gone, and bounds what waits", async () => {
  using display = Object.assign(new Display(), { reading: false });
  const errors = [];
  using channel = new DisplayChannel(display.theirs, { onError: ({ message }) => errors.push(message) });
  assert.throws(() => channel.update(0, RECT, new Uint8Array(47)), /47 bytes are too few/);
  assert.throws(() => channel.update(0, RECT, new Uint8Array(99), 11), /stride 11/);
  assert.throws(() => channel.showCursor(0, 0, 0, { pixels: new Uint8Array(4), hotX: 0, hotY: 0 }), /16384/);
  const pixels = new Uint8Array(4 * 2048 * 2048);
  channel.update(0, { x: 0, y: 0, width: 2048, height: 2048 }, pixels);
  assert.ok(channel.busy);
  for (let i = 1; i < 1024; i++) channel.hideCursor(0);
  assert.throws(() => channel.hideCursor(0), /1024 messages are waiting/);
  pixels.buffer.transfer(0);
  display.reading = true;
  await channel.drained();
  assert.deepEqual([channel.closed, errors], [true, ["Cannot finish a message to the display: its pixels are gone"]]);
  assert.equal(await channel.getDisplayInfo(), undefined);
});

test("the channel wraps a negative position, and names an argument of the wrong type", async () => {
  using display = new Display();
  using channel = new DisplayChannel(display.theirs);
  channel.showCursor(0, -1, 2);
  await until(() => display.log.includes("CURSOR_POS 0 4294967295 2"));
  assert.throws(() => channel.update(0, RECT, []), /`pixels` must be a Uint8Array, not an object of class Array/);
  assert.throws(() => new DisplayChannel(3), /`socket` must be an Fd, not the number 3/);
});
