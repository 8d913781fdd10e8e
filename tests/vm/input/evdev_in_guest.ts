/** Runs inside the guest of ../input_evdev_test.ts, and nowhere else: it makes, opens and grabs input devices. */
import assert from "node:assert/strict";
import { serveEvdev } from "../../../devices/input/mod.ts";
import { Evdev } from "../../../ffi/kernel/evdev.ts";
import { O_NONBLOCK } from "../../../ffi/libc/fd.ts";
import { O_RDONLY, open } from "../../../ffi/libc/file.ts";
import { Executable } from "../../cli/executable.ts";
import { InputGuest, inScene, type Scene } from "../../devices/input/support.ts";
import { ascii, u16, u32, until } from "../../support/mod.ts";
import { moveDriver, saveDevice } from "../../support/moving_driver.ts";
import { type Capabilities, nodeIn, Uinput, waitingEvents } from "./uinput.ts";

const startInput = (args) => new Executable(args, { name: "input" });

assert.match(Deno.readTextFileSync("/proc/cmdline"), /\bvhostkit_input_test\b/, "This file runs only in its guest");

/** Ctrl, A, S, C, a wheel, scan codes, caps lock's LED and a bell. No key repeats, so no test depends on time. */
const KEYBOARD = { events: { 1: [29, 30, 31, 46], 2: [8], 4: [4], 0x11: [1], 0x12: [1] } };
/** BTN_TOUCH, a lid, X, two slots, and the X and the id of each touch. */
const TOUCHPAD = {
  events: { 1: [330], 5: [0] },
  axes: { 0: [0, 9999], 47: [0, 1], 53: [0, 9999], 57: [0, 65535] },
};

/** The usual deadline is too short under emulation. The test that boots the guest has one for all of these. */
const inputTest = (name: string, body: Parameters<typeof inScene>[0]) => Deno.test(name, () => inScene(body));

async function passed(scene: Scene, capabilities: Capabilities, options = {}) {
  const device = scene.use(new Uinput(capabilities));
  const server = scene.use(serveEvdev({ ...scene.options, evdevPath: device.path, ...options }));
  return { device, server, guest: await scene.attach() };
}

/** The loop that answers this has by then read what the device had before. */
const eventsRead = (guest: InputGuest) => guest.driver.frontend.readConfig(0, 1);

/** Runs `body` as a user who owns no device. */
function asNobody<T>(body: () => T): T {
  const library = Deno.dlopen("libc.so.6", { setfsuid: { parameters: ["u32"], result: "i32" } });
  library.symbols.setfsuid(65534);
  try {
    return body();
  } finally {
    library.symbols.setfsuid(0);
    library.close();
  }
}

inputTest("the guest learns the name, the ids, the properties, every bitmap and every range", async (scene) => {
  const events = { 1: [1, 272, 0x2ff], 2: [0, 8], 4: [4], 5: [0, 16], 0x11: [0, 2], 0x12: [1] };
  const axes = { 0: [-100, 4000, 2, 3, 40], 24: [0, 255, 0, 0, 0] };
  const { guest } = await passed(scene, { events: { ...events, 0x14: [] }, axes, properties: [1, 6] });
  assert.deepEqual(await guest.ask(1), ascii("Test device"));
  assert.deepEqual(await guest.ask(2), ascii(""));
  assert.deepEqual(await guest.ask(3), u16(3, 0x1234, 0xabcd, 0x111));
  assert.deepEqual(await guest.bits(0x10), [1, 6]);
  for (const [type, codes] of Object.entries({ ...events, 3: [0, 24], 0x14: [0, 1], 0x15: [] })) {
    assert.deepEqual(await guest.bits(0x11, Number(type)), codes);
  }
  for (const [code, range] of Object.entries(axes)) assert.deepEqual(await guest.ask(0x12, +code), u32(...range));
});

// uinput cannot give a device a serial number, so this is QEMU's own keyboard.
inputTest("the guest learns the serial number", async (scene) => {
  const folder = [...Deno.readDirSync("/sys/class/input")].map(({ name }) => `/sys/class/input/${name}`)
    .find((path) => /input\d+$/.test(path) && Deno.readTextFileSync(`${path}/name`).includes("Virtio"))!;
  scene.use(serveEvdev({ ...scene.options, evdevPath: nodeIn(folder) }));
  assert.deepEqual(await (await scene.attach()).ask(2), ascii("SN-42"));
});

inputTest("reports longer than the ring arrive whole and in order", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD);
  const reports = Array.from({ length: 100 }, (_, i) => `4:4:${i} 2:8:${-1 - i} 1:30:${1 - i % 2} 1:31:${1 - i % 2}`);
  for (let i = 0; i < reports.length; i += 4) {
    device.emit(...reports.slice(i, i + 4));
    await eventsRead(guest);
  }
  assert.deepEqual(await guest.reports(reports.length), reports);
});

inputTest("the host's repeats stay out when the guest makes its own", async (scene) => {
  const { device, guest } = await passed(scene, { events: { 1: [30], 0x14: [] } });
  device.emit("1:30:1", "1:30:2", "1:30:0");
  assert.deepEqual(await guest.reports(2), ["1:30:1", "1:30:0"]);
});

inputTest("a LED and a sound go to the device, and a guest's key event does not", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD, { grab: false });
  const host = scene.use(open(device.path, O_RDONLY | O_NONBLOCK));
  waitingEvents(device.fd);
  await guest.status("1:30:1 4:4:9 2:8:1 17:1:1 18:1:1");
  assert.deepEqual(waitingEvents(device.fd), ["17:1:1", "18:1:1"]);
  assert.deepEqual(waitingEvents(host), ["17:1:1", "18:1:1"]);
  device.emit("1:31:1");
  assert.equal(await guest.report(), "1:31:1");
});

inputTest("no key stays stuck after SYN_DROPPED", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD);
  device.emit("1:30:1");
  assert.equal(await guest.report(), "1:30:1");
  device.emit("1:30:0", "1:31:1", ...Array(200).fill("2:8:1"));
  assert.equal(await guest.report(), "1:30:0 1:31:1");
  device.emit("1:31:0");
  assert.equal(await guest.report(), "1:31:0");
});

inputTest("no key stays stuck after a move to another host's device, whose LEDs follow the guest", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD);
  device.emit("1:30:1");
  assert.equal(await guest.report(), "1:30:1");
  await guest.status("17:1:1");
  const other = scene.use(new Uinput(KEYBOARD));
  const socketPath = scene.dir.join("destination");
  scene.use(serveEvdev({ ...scene.options, socketPath, evdevPath: other.path }));
  other.emit("1:31:1");
  await moveDriver(guest.driver, await saveDevice(guest.driver), socketPath);
  assert.deepEqual([await guest.report(), waitingEvents(other.fd)], ["1:30:0 1:31:1", ["17:1:1"]]);
});

inputTest("no touch stays stuck after SYN_DROPPED", async (scene) => {
  const { device, guest } = await passed(scene, TOUCHPAD);
  await guest.report();
  device.emit("3:57:7 3:53:10 1:330:1");
  assert.equal(await guest.report(), "3:57:7 3:53:10 1:330:1");
  device.emit("3:57:-1 5:0:1", "3:47:1 3:57:8", ...Array.from({ length: 1000 }, (_, i) => `3:53:${i + 1}`), "3:0:5");
  assert.equal(
    await guest.report(),
    "1:330:1 5:0:1 3:47:0 3:53:10 3:57:-1 3:47:1 3:53:1000 3:57:8 3:0:5 3:47:1",
  );
  device.emit("3:57:-1");
  assert.equal(await guest.report(), "3:57:-1");
});

inputTest("events that are older than the state do not follow it", async (scene) => {
  // With this many slots the kernel keeps 2,048 events, and what is left after its overflow takes several reads.
  const { device, guest } = await passed(scene, { ...TOUCHPAD, axes: { ...TOUCHPAD.axes, 47: [0, 31] } });
  await guest.report();
  device.emit(...Array.from({ length: 1400 }, (_, i) => `3:53:${i + 1}`), "3:47:1 3:53:7");
  assert.match(await guest.report(), / 3:47:0 3:53:1400 3:57:-1 3:47:1 3:53:7 .* 3:47:1$/);
  device.emit("1:330:1");
  assert.equal(await guest.report(), "1:330:1");
});

inputTest("the state has the first 64 touches, and a later one still moves", async (scene) => {
  const { device, guest } = await passed(scene, { ...TOUCHPAD, axes: { ...TOUCHPAD.axes, 47: [0, 69] } });
  await guest.report();
  await guest.driver.pause();
  device.emit("3:47:63 3:57:7 3:53:10 3:47:64 3:57:8 3:53:20");
  await eventsRead(guest);
  await guest.driver.resume();
  const state = await guest.report();
  assert.equal(state.match(/3:57:/g).length, 64);
  assert.match(state, / 3:47:63 3:53:10 3:57:7 3:0:0 3:47:64$/);
  device.emit("3:53:21");
  assert.equal(await guest.report(), "3:53:21");
});

inputTest("a full backlog loses whole reports, and no key stays stuck", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD);
  const reports = Array.from({ length: 1200 }, (_, i) => `4:4:${i} 2:8:1 4:4:${-i}`);
  device.emit("1:30:1");
  for (let i = 0; i < reports.length; i += 12) {
    device.emit(...reports.slice(i, i + 12));
    await eventsRead(guest);
  }
  device.emit("1:30:0");
  await eventsRead(guest);
  assert.equal(await guest.report(), "1:30:1");
  let count = 0;
  for (let report; (report = await guest.report()) !== "1:30:0";) assert.equal(report, reports[count++]);
  assert.equal(count, 1024);
});

inputTest("a pause is followed by the present state, not by what was typed in it", async (scene) => {
  const { device, guest } = await passed(scene, KEYBOARD);
  device.emit("1:30:1");
  assert.equal(await guest.report(), "1:30:1");
  await guest.driver.pause();
  device.emit("1:30:0", "1:31:1", "1:31:0", "1:29:1");
  await eventsRead(guest);
  await guest.driver.resume();
  assert.equal(await guest.report(), "1:30:0 1:29:1");
});

inputTest("a new driver hears of held keys, and a new front end of those let go", async (scene) => {
  const left = Promise.withResolvers<void>();
  const { device, guest } = await passed(scene, KEYBOARD, { onDisconnect: left.resolve });
  device.emit("1:29:1");
  assert.equal(await guest.report(), "1:29:1");
  await guest.reboot();
  assert.equal(await guest.report(), "1:29:1");
  await guest[Symbol.asyncDispose]();
  await left.promise;
  device.emit("1:29:0");
  assert.equal(await (await scene.attach()).report(), "1:29:0");
});

inputTest("unplugging lets go of keys and touches, and is reported once", async (scene) => {
  const { device, guest } = await passed(scene, TOUCHPAD);
  await guest.report();
  device.emit("3:57:7 1:330:1");
  assert.equal(await guest.report(), "3:57:7 1:330:1");
  device[Symbol.dispose]();
  assert.equal(await guest.report(), "1:330:0 3:47:0 3:57:-1 3:47:1 3:57:-1");
  await eventsRead(guest);
  assert.match(scene.errors.pop()!, /^Cannot read \/dev\/input\/event\d+ any more: it has been unplugged/);
});

/** Taps S, and returns whether a program on the host heard it. */
function hostHears(device: Uinput): boolean {
  using host = open(device.path, O_RDONLY | O_NONBLOCK);
  device.emit("1:31:1", "1:31:0");
  return waitingEvents(host).length > 0;
}

inputTest("the host has its device before a guest runs, in a pause, and after the VM has gone", async (scene) => {
  const device = scene.use(new Uinput(KEYBOARD));
  const left = Promise.withResolvers<void>();
  scene.use(serveEvdev({ ...scene.options, evdevPath: device.path, onDisconnect: left.resolve }));
  assert.ok(hostHears(device));
  const guest = await scene.attach();
  assert.ok(!hostHears(device));
  assert.deepEqual(await guest.reports(2), ["1:31:1", "1:31:0"]);
  await guest.driver.pause();
  assert.ok(hostHears(device));
  await guest.driver.resume();
  await eventsRead(guest);
  assert.ok(!hostHears(device));
  await guest[Symbol.asyncDispose]();
  await left.promise;
  assert.ok(hostHears(device));
  await scene.attach();
  assert.ok(!hostHears(device));
});

inputTest("the grab waits until every key is up, so that none stays down on the host", async (scene) => {
  const device = scene.use(new Uinput(KEYBOARD));
  const host = scene.use(open(device.path, O_RDONLY | O_NONBLOCK));
  device.emit("1:29:1 1:30:1");
  scene.use(serveEvdev({ ...scene.options, evdevPath: device.path }));
  const guest = await scene.attach();
  assert.equal(await guest.report(), "1:29:1 1:30:1");
  for (const report of ["1:30:0", "1:29:0", "1:46:1"]) {
    device.emit(report);
    assert.equal(await guest.report(), report);
  }
  assert.deepEqual(waitingEvents(host), ["1:29:1", "1:30:1", "1:30:0", "1:29:0"]);
});

inputTest("a device that another program grabs first is reported once, and grabbed when it is free", async (scene) => {
  const device = scene.use(new Uinput(KEYBOARD));
  scene.use(serveEvdev({ ...scene.options, evdevPath: device.path }));
  const other = scene.use(new Evdev(device.path));
  other.grab();
  const guest = await scene.attach();
  assert.match(scene.errors.pop()!, /Another program has grabbed it/);
  other.ungrab();
  assert.ok(hostHears(device));
  assert.deepEqual(await guest.reports(2), ["1:31:1", "1:31:0"]);
  assert.ok(!hostHears(device));
});

/** The usual deadline is too short under emulation. */
const next = (list: string[]) => until(() => list.shift(), 120_000, { intervalMs: 50 });

async function unplug(scene: Scene, device: Uinput): Promise<void> {
  device[Symbol.dispose]();
  assert.match(await next(scene.errors), /it has been unplugged/);
}

inputTest("a device that is plugged in again is used again, with its LEDs and its grab", async (scene) => {
  const back = [];
  let { device, guest } = await passed(scene, KEYBOARD, { onReplug: (path) => back.push(path) });
  for (let i = 0; i < 2; i++) {
    await unplug(scene, device);
    await guest.status("17:1:1");
    device = scene.use(new Uinput(KEYBOARD));
    assert.equal(await next(back), device.path);
    assert.deepEqual(waitingEvents(device.fd), ["17:1:1"]);
    assert.ok(!hostHears(device));
    assert.deepEqual(await guest.reports(2), ["1:31:1", "1:31:0"]);
  }
});

inputTest("a device is found under a new number, and neither a stranger nor a twin is taken for it", async (scene) => {
  const back = [];
  const capabilities = { ...KEYBOARD, port: "usb-1" };
  const twin = scene.use(new Uinput(capabilities));
  const { device, guest } = await passed(scene, capabilities, { onReplug: (path) => back.push(path) });
  await unplug(scene, device);
  const stranger = scene.use(new Uinput({ events: { 1: [31] }, port: "usb-1" }));
  const elsewhere = scene.use(new Uinput({ ...KEYBOARD, port: "usb-2" }));
  assert.equal(stranger.path, device.path);
  assert.equal(
    await next(scene.errors),
    `Cannot use ${device.path}: it is now "Test device", which differs from the unplugged device`,
  );
  const returned = scene.use(new Uinput(capabilities));
  assert.equal(await next(back), returned.path);
  assert.deepEqual([twin, stranger, elsewhere, returned].map(hostHears), [true, true, true, false]);
  assert.deepEqual(await guest.reports(2), ["1:31:1", "1:31:0"]);
});

inputTest("a symbolic link is followed to another port, and SIGTERM ends the wait for a device", async (scene) => {
  const device = scene.use(new Uinput({ ...KEYBOARD, port: "usb-1" }));
  const link = scene.dir.join("by-id");
  Deno.symlinkSync(device.path, link);
  const child = scene.use(startInput(["-s", scene.socketPath, "-p", link]));
  await child.logged(/Listening/);
  const moved = scene.use(new Uinput({ ...KEYBOARD, port: "usb-2" }));
  device[Symbol.dispose]();
  await child.logged(/unplugged/);
  Deno.removeSync(link);
  Deno.symlinkSync(moved.path, link);
  await child.logged(/INFO .*The device is back, as .*by-id$/);
  assert.deepEqual(await heardByHost(moved, scene.socketPath), []);
  moved[Symbol.dispose]();
  await child.logged(/unplugged/, 2);
  assert.equal(await child.kill(), 0);
});

for (const way of ["shutdown()", "its signal"]) {
  inputTest(`a server that ends by ${way} lets go of keys and of the device`, async (scene) => {
    const stop = new AbortController();
    const { device, guest, server } = await passed(scene, KEYBOARD, { signal: stop.signal });
    device.emit("1:29:1 1:46:1");
    assert.equal(await guest.report(), "1:29:1 1:46:1");
    if (way === "its signal") stop.abort();
    else server.shutdown();
    assert.equal(await guest.report(), "1:29:0 1:46:0");
    await server.finished;
    scene.use(serveEvdev({ ...scene.options, evdevPath: device.path }));
  });
}

inputTest("a device whose axes only run into the multitouch codes has a state too", async (scene) => {
  const axes = { 46: [0, 9], 47: [0, 9], 48: [0, 9], 62: [0, 9] };
  const { guest } = await passed(scene, { events: {}, axes });
  assert.equal(await guest.report(), "3:46:0 3:47:0");
});

inputTest(
  "a device that we may not open names the remedy, and one that we may only read has no LEDs",
  async (scene) => {
    const device = scene.use(new Uinput(KEYBOARD));
    Deno.chmodSync(scene.dir.path, 0o777);
    const start = () => asNobody(() => serveEvdev({ ...scene.options, evdevPath: device.path }));
    assert.throws(start, {
      message: `Cannot open ${device.path}: Permission denied. Join the group that owns it, usually input`,
    });
    Deno.chmodSync(device.path, 0o644);
    scene.use(start());
    const guest = await scene.attach();
    assert.deepEqual(await guest.bits(0x11, 0x11), []);
    await guest.status("17:1:1");
    device.emit("1:30:1");
    assert.equal(await guest.report(), "1:30:1");
  },
);

/** Presses a key, sees that the guest on `socketPath` gets it, and returns what the host got. */
async function heardByHost(device: Uinput, socketPath: string): Promise<string[]> {
  using host = open(device.path, O_RDONLY | O_NONBLOCK);
  await using guest = await InputGuest.attach(socketPath);
  device.emit("1:30:1");
  assert.equal(await guest.report(), "1:30:1");
  return waitingEvents(host);
}

for (const [flags, heard] of [[[], []], [["--no-grab"], ["1:30:1"]]]) {
  inputTest(
    `the host ${heard.length ? "hears" : "does not hear"} a device with --evdev-path ${flags}`,
    async (scene) => {
      const device = scene.use(new Uinput(KEYBOARD));
      const child = scene.use(startInput(["--socket-path", scene.socketPath, "--evdev-path", device.path, ...flags]));
      await child.logged(/Listening/);
      assert.deepEqual(await heardByHost(device, scene.socketPath), heard);
      assert.equal(await child.kill(), 0);
    },
  );
}

inputTest("--event-list serves each device on a numbered socket, and the host hears them", async (scene) => {
  const devices = [scene.use(new Uinput(KEYBOARD)), scene.use(new Uinput(KEYBOARD))];
  const child = scene.use(startInput(["-s", scene.socketPath, "-e", devices.map(({ path }) => path).join(",")]));
  await child.logged(/Listening/, 2);
  for (const [i, device] of devices.entries()) {
    assert.deepEqual(await heardByHost(device, `${scene.socketPath}${i}`), ["1:30:1"]);
  }
});

inputTest("a device that is grabbed already gets one line", async (scene) => {
  const { device } = await passed(scene, KEYBOARD);
  const child = scene.use(startInput(["-s", scene.dir.join("other"), "-p", device.path]));
  assert.equal(await child.exited(), 1);
  assert.deepEqual(child.lines, [
    `vhost-user-input: Cannot grab ${device.path}: Device or resource busy. Another program has grabbed it: end that one`,
  ]);
});
