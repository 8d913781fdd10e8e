/** The D-Bus console against GLib's client, with no guest. The first checks hold for QEMU's own display too. */
import assert from "node:assert/strict";
import { serveDbus } from "../../devices/gpu/console/dbus/server.ts";
import { Cmd, encode, noise } from "../devices/gpu/support/guest.ts";
import { crop, Rig, whyNoVirgl } from "../devices/gpu/support/rig.ts";
import { fdCount, mappingCount, runScript, turns, until } from "../support/mod.ts";
import { DbusClient, ROOT, startBus } from "./console/dbus_client.ts";
import { fetchQemu, startQemuDisplay } from "./console/dbus_qemu.ts";
import { execute, STACKS, TempDir, testUnless, whyUnavailable } from "./harness/mod.ts";

const NAME = "Müller's VM";
const UUID = "0f0e0d0c-0b0a-4908-8706-050403020100";
const PROPERTIES = "org.freedesktop.DBus.Properties";
const FORMAT = 0x20020888;
/** QEMU's key numbers. */
const [SHIFT, A, DELETE] = [0x2a, 0x1e, 0xd3];
/** What the keyboard and the tablet get, as type, code and value. */
const [LEFT_DOWN, LEFT_UP] = ["1 272 1", "1 272 0"];

const picture = (width, height, seed = 1) => ({ width, height, pixels: noise(width * height, seed) });

/** The same picture with other pixels in one rectangle. */
function changed({ width, height, pixels }, [x, y, columns, rows]) {
  const inside = (i) => i % width >= x && i % width < x + columns && i >= y * width && i < (y + rows) * width;
  return { width, height, pixels: pixels.map((pixel, i) => inside(i) ? pixel + 0x030507 : pixel) };
}

/** Our GPU with a driver, on a bus of its own. Its keyboard and tablet note what they get. */
class Ours extends AsyncDisposableStack {
  input = [];
  errors = [];
  viewers = [];
  #shown = [];
  #nextId = 1;

  static async start(gpuOptions = {}, options = {}) {
    const ours = new Ours();
    ours.bus = ours.use(await startBus());
    ours.rig = ours.use(await Rig.start(gpuOptions));
    const device = {
      keystrokesFor: () => undefined,
      send: (events) =>
        Promise.resolve(ours.input.push(events.map((e) => `${e.type} ${e.code} ${e.value}`).join(", "))),
    };
    ours.server = ours.use(
      await serveDbus({
        ...{ address: ours.bus.address, name: NAME, uuid: UUID, screen: ours.rig.gpu.screen },
        ...{ keyboard: device, tablet: device },
        onError: (error) => ours.errors.push(error.message),
        onConnect: (name) => ours.viewers.push(`+ ${name}`),
        onDisconnect: (name) => ours.viewers.push(`- ${name}`),
        ...options,
      }),
    );
    return ours;
  }

  client() {
    return this.use(new DbusClient(this.bus.address));
  }

  async show(picture, scanout = 0) {
    const { width, height, pixels } = picture;
    const id = this.#nextId++;
    this.#shown[scanout] = { id, backing: await this.rig.guest.create(id, width, height, pixels) };
    await this.rig.guest.run(Cmd.SET_SCANOUT, [0, 0, width, height, scanout, id]);
    await this.draw(picture, [0, 0, width, height], scanout);
  }

  async draw({ width, pixels }, rect, scanout = 0) {
    const { id, backing } = this.#shown[scanout];
    backing.fill(pixels);
    await this.rig.guest.draw(id, width, rect);
  }

  /** Waits for as many reports as are expected, and compares them. */
  async gets(...reports) {
    await until(() => this.input.length >= reports.length);
    assert.deepEqual(this.input.splice(0), reports);
  }
}

function test(name, body, gpuOptions, options) {
  Deno.test(`D-Bus: ${name}`, async () => {
    await using ours = await Ours.start(gpuOptions, options);
    await body(ours, ours.client());
    assert.deepEqual([...ours.errors, ...ours.rig.errors], []);
  });
}

/** For a test that counts the process's fds. Other test files run in this process meanwhile, so it gets its own. */
function testAlone(name, body) {
  if (Deno.args.includes("alone")) return test(name, body);
  Deno.test(`D-Bus: ${name}`, async () => {
    const argv = [Deno.execPath(), "test", "-A", "--no-check", "--filter", name, import.meta.filename, "--", "alone"];
    assert.match(await execute(["env", "NO_COLOR=1", ...argv]), /^ok \| 1 passed/m);
  });
}

/** `current` is false for QEMU 7.2, which has no maps and no MultiTouch, and is late to set `IsAbsolute`. */
async function checkDisplay(display, address, current) {
  await using client = new DbusClient(address);
  await using other = new DbusClient(address);
  const { VM, Console_0 } = await until(async () => {
    const objects = await client.ask("objects");
    return objects.VM && objects.Console_0 && objects;
  }, 60_000);
  assert.deepEqual([VM.VM.Name, VM.VM.UUID, VM.VM.ConsoleIDs], [NAME, UUID, [0]]);
  assert.deepEqual([Console_0.Console.Type, Console_0.Console.Head], ["Graphic", 0]);
  assert.equal(Console_0.Keyboard.Modifiers, 0);
  if (current) {
    assert.equal(Console_0.Mouse.IsAbsolute, true);
    assert.ok(Console_0.MultiTouch.MaxSlots > 0);
    const interfaces = ["Keyboard", "Mouse", "MultiTouch"].map((name) => `org.qemu.Display1.${name}`);
    assert.deepEqual(Console_0.Console.Interfaces, interfaces);
  }

  assert.deepEqual((await client.ask("introspect", "/org")).children, ["qemu"]);
  const { children } = await client.ask("introspect", ROOT);
  assert.ok(children.includes("VM") && children.includes("Console_0"));
  const { members } = await client.ask("introspect", `${ROOT}/Console_0`);
  const expected = {
    ...{ "Console.RegisterListener": "h", "Console.SetUIInfo": "qqiiuu", "Console.Label": "s", "Console.Width": "u" },
    ...{ "Keyboard.Press": "u", "Keyboard.Release": "u", "Mouse.Press": "u", "Mouse.Release": "u" },
    ...{ "Mouse.SetAbsPosition": "uu", "Mouse.RelMotion": "ii", "Console.DeviceAddress": "s" },
    ...current && { "MultiTouch.SendEvent": "utdd", "MultiTouch.MaxSlots": "i" },
  };
  for (const [name, types] of Object.entries(expected)) assert.equal(members[`org.qemu.Display1.${name}`], types, name);

  const properties = (...args) => client.ask("call", `${ROOT}/VM`, PROPERTIES, ...args);
  assert.deepEqual(await properties("Get", "ss", ["org.qemu.Display1.VM", "Name"]), [NAME]);
  assert.deepEqual(await properties("GetAll", "s", ["org.qemu.Display1.VM"]), [VM.VM]);
  await assert.rejects(properties("Get", "ss", ["org.qemu.Display1.VM", "constructor"]), /Error\.InvalidArgs/);
  await assert.rejects(properties("GetAll", "s", ["constructor"]), /Error\.InvalidArgs/);
  await assert.rejects(properties("Set", "ssv", ["org.qemu.Display1.VM", "Name", "x"]), /DBus\.Error/);
  await assert.rejects(client.call("Keyboard.constructor", "", []), /Error\.UnknownMethod/);
  await assert.rejects(client.call("Keyboard.Press", "s", ["a"]), /Error\.InvalidArgs/);
  await assert.rejects(client.call("Keyboard.Press", "u", [A], 9), /Error\.Unknown(Method|Object)/);

  let shown = picture(128, 96);
  await display.show(shown);
  const [plain, mapped] = [await client.listen("plain"), await other.listen("map")];
  async function bothShow() {
    await client.shows(plain, shown);
    await other.shows(mapped, shown);
    await until(async () => {
      const { Width, Height } = (await client.ask("objects")).Console_0.Console;
      return Width === shown.width && Height === shown.height;
    });
  }
  await bothShow();
  // QEMU's first refresh for a new listener sends the whole screen, and may take the first changes along.
  for (let i = 0; i < 3; i++) {
    await display.draw(shown = changed(shown, [9, 40, 21, 7]), [9, 40, 21, 7]);
    await bothShow();
  }
  await display.show(shown = picture(200, 64, 2));
  await bothShow();
  const methods = async (who, listener) =>
    new Set((await who.ask("calls", listener)).map((call) => call.split(" ")[0]));
  assert.ok((await methods(client, plain)).isSupersetOf(new Set(["Scanout", "Update"])));
  assert.deepEqual([...await methods(client, plain)].filter((method) => method.endsWith("Map")), []);
  if (current) assert.ok((await methods(other, mapped)).isSupersetOf(new Set(["ScanoutMap", "UpdateMap"])));

  await client.press(SHIFT, A);
  await client.click(199, 63);
  await assert.rejects(client.call("Mouse.SetAbsPosition", "uu", [200, 0]), /Display1\.Error\.Invalid/);
  await assert.rejects(client.call("Mouse.RelMotion", "ii", [1, 1]), /Display1\.Error\.Invalid/);
  await assert.rejects(client.call("Console.SetUIInfo", "qqiiuu", [0, 0, 0, 0, 640, 480]), /Error\.Unsupported/);
  if (current) {
    for (const kind of [0, 2]) await client.call("MultiTouch.SendEvent", "utdd", [kind, 0, 0.5, 0.5]);
    await assert.rejects(client.call("MultiTouch.SendEvent", "utdd", [9, 0, 1, 1]), /Display1\.Error\.Invalid/);
  }
}

for (const stack of STACKS) {
  const reason = stack === "sid" ? await whyUnavailable(() => fetchQemu(stack)) : undefined;
  testUnless(reason, `D-Bus: the client's checks hold for QEMU's own display [${stack}]`, async () => {
    await using bus = await startBus();
    await using qemu = await startQemuDisplay(stack, bus.address, NAME, UUID);
    await checkDisplay(qemu, bus.address, stack === "sid");
  });
}

for (const virgl of [false, true]) {
  testUnless(
    virgl ? whyNoVirgl() : undefined,
    `D-Bus: the same checks hold for us [${virgl ? "virgl" : "2D"}]`,
    async () => {
      await using ours = await Ours.start({ virgl });
      await checkDisplay(ours, ours.bus.address, true);
      await ours.gets(
        ...["1 42 1", "1 30 1", "1 30 0", "1 42 0"],
        ...["3 0 32686, 3 1 32512", LEFT_DOWN, LEFT_UP],
        ...["3 0 81, 3 1 256", LEFT_DOWN, "3 0 81, 3 1 256", LEFT_UP],
      );
      assert.deepEqual([...ours.errors, ...ours.rig.errors], []);
    },
  );
}

test(
  "a listener follows a scanout that is off, on, a part of its resource, and left by its VM",
  async (ours, client) => {
    const listeners = [await client.listen("plain"), await client.listen("map")];
    const allEndWith = async (call) => {
      for (const listener of listeners) await until(async () => (await client.ask("calls", listener)).at(-1) === call);
    };
    await allEndWith("Disable");
    let shown = picture(64, 48);
    await ours.show(shown);
    for (const listener of listeners) await client.shows(listener, shown);

    const part = [5, 7, 30, 20];
    await ours.rig.guest.run(Cmd.SET_SCANOUT, [...part, 0, 1]);
    for (const rect of [[0, 0, 64, 48], [10, 10, 3, 4]]) {
      await ours.draw(shown = changed(shown, rect), rect);
      for (const listener of listeners) {
        await client.shows(listener, { width: 30, height: 20, pixels: crop(shown.pixels, 64, part) });
      }
    }
    assert.equal((await client.ask("calls", listeners[0])).at(-1), `Update 5 3 3 4 12 ${FORMAT}`);
    assert.equal((await client.ask("calls", listeners[1])).at(-1), "UpdateMap 5 3 3 4");

    await ours.rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 0]);
    await allEndWith("Disable");
    // The pointer can still wake a blank screen.
    await client.call("Mouse.SetAbsPosition", "uu", [15, 10]);
    await ours.gets("3 0 16930, 3 1 17203");

    await ours.rig.driver[Symbol.asyncDispose]();
    await ours.rig.attach();
    await ours.show(shown = picture(16, 16, 3));
    for (const listener of listeners) await client.shows(listener, shown);
  },
);

test("an old listener, and one that refuses a map, get the pixels in messages", async (ours, client) => {
  await ours.show(picture(64, 48));
  const [old, refusing] = [await client.listen("old"), await client.listen("refuses maps")];
  for (const listener of [old, refusing]) await client.shows(listener, picture(64, 48));
  const scanout = `Scanout 64 48 256 ${FORMAT}`;
  assert.deepEqual(await client.ask("calls", old), [scanout]);
  assert.deepEqual(await client.ask("calls", refusing), [`ScanoutMap 0 0 64 48 256 ${FORMAT}`, scanout]);
});

test("the cursor's shape is sent once, and its place each time", async (ours, client) => {
  const { guest, driver } = ours.rig;
  const cursor = (type, x, y, id) => driver.queues[1].request([encode(type, [0, x, y, 0, id, 3, 4, 0])], 0);
  await guest.create(9, 64, 64, noise(4096));
  await guest.run(Cmd.TRANSFER_2D, [0, 0, 64, 64, 0, 0, 9, 0]);
  await cursor(Cmd.UPDATE_CURSOR, 10, 20, 9);
  const listener = await client.listen("plain");
  const calls = (count) => until(async () => (await client.ask("calls", listener)).length >= count);
  await calls(3);
  await cursor(Cmd.MOVE_CURSOR, -2, 21, 0);
  await calls(4);
  await cursor(Cmd.UPDATE_CURSOR, 11, 21, 0);
  await calls(5);
  assert.deepEqual(
    await client.ask("calls", listener),
    ["Disable", "CursorDefine 64 64 3 4", "MouseSet 10 20 1", "MouseSet -2 21 1", "MouseSet 11 21 0"],
  );
  assert.deepEqual(await client.cursor(listener), noise(4096));
});

test("a console appears for each scanout that the guest turns on", async (ours, client) => {
  await ours.rig.plugIn({ modes: [[64, 48], [32, 16]] });
  await ours.rig.guest.ask(Cmd.GET_DISPLAY_INFO);
  assert.deepEqual(Object.keys(await client.ask("objects")).sort(), ["Console_0", "VM"]);
  const pictures = [picture(64, 48), picture(32, 16, 2)];
  for (const id of [0, 1]) await ours.show(pictures[id], id);
  await until(async () => (await client.ask("objects")).Console_1?.Console.Width === 32);
  const { VM, Console_1 } = await client.ask("objects");
  assert.deepEqual([VM.VM.ConsoleIDs, Console_1.Console.Head], [[0, 1], 1]);
  for (const id of [0, 1]) await client.shows(await client.listen("map", id), pictures[id]);
  await ours.draw(pictures[1] = changed(pictures[1], [1, 1, 2, 2]), [1, 1, 2, 2], 1);
  await client.shows(1, pictures[1]);
  assert.equal((await client.ask("calls", 0)).length, 1);
});

test("a listener that does not answer gets one merged update later, and delays nobody", async (ours, client) => {
  let shown = picture(64, 48);
  await ours.show(shown);
  const [slow, quick] = [await client.listen("plain"), await client.listen("plain")];
  await client.shows(slow, shown);
  await client.ask("hold", slow);
  for (let i = 0; i < 20; i++) {
    await ours.draw(shown = changed(shown, [i, i, 2, 2]), [i, i, 2, 2]);
    await client.shows(quick, shown);
  }
  await client.ask("resume", slow);
  await client.shows(slow, shown);
  assert.deepEqual((await client.ask("calls", slow)).slice(1), [
    `Update 0 0 2 2 8 ${FORMAT}`,
    `Update 1 1 20 20 80 ${FORMAT}`,
  ]);
});

test("a client that is stopped in the middle of a large picture delays nobody", async (ours, client) => {
  const stopped = ours.client();
  const listener = await stopped.listen("plain");
  await until(() => ours.viewers.length === 1);
  Deno.kill(stopped.process.pid, "SIGSTOP");
  // This is more than a socket holds.
  let shown = picture(2560, 2048);
  await ours.show(shown);
  await ours.draw(shown = changed(shown, [0, 0, 9, 9]), [0, 0, 9, 9]);
  await client.shows(await client.listen("map"), shown);
  Deno.kill(stopped.process.pid, "SIGCONT");
  await stopped.shows(listener, shown);
});

test("a picture that is too large for D-Bus is not shown, and the next one is", async (ours, client) => {
  const listener = await client.listen("plain");
  await ours.show(picture(8, 8));
  await client.shows(listener, picture(8, 8));
  await ours.rig.guest.run(Cmd.CREATE_2D, [9, 2, 4097, 4096]);
  await ours.rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 4097, 4096, 0, 9]);
  await until(async () => !await client.picture(listener));
  assert.match(
    ours.errors.splice(0).join(),
    /^Cannot show the screen to .*: a picture of 4097x4096 has more than 64 MiB$/,
  );
  await ours.show(picture(8, 8, 2));
  await client.shows(listener, picture(8, 8, 2));
});

testAlone("a listener cannot change its shared memory, and leaves nothing behind", async (ours, client) => {
  await ours.show(picture(64, 48));
  await client.ask("objects");
  const before = [fdCount(), mappingCount()];
  const listener = await client.listen("map");
  await client.shows(listener, picture(64, 48));
  assert.deepEqual(await client.ask("change_map", listener), []);
  await ours.show(picture(32, 32));
  await client.shows(listener, picture(32, 32));
  await client.ask("close", listener);
  await until(() => ours.viewers.length === 2);
  assert.match(ours.viewers.join("\n"), /^\+ (D-Bus client :1\.\d+ on scanout 0)\n- \1$/);
  assert.deepEqual([fdCount(), mappingCount()], before);
});

testAlone("a listener that breaks the protocol or says nothing is dropped", async (ours, client) => {
  const HANDSHAKE = "\0AUTH ANONYMOUS 61\r\nNEGOTIATE_UNIX_FD\r\nBEGIN\r\n";
  /** The start of a signal with a body of 100 MB. */
  const HUGE = "l\x04\0\x01\0\0\0\x06\x01\0\0\0\0\0\0\0";
  const dropped = async (reason) => {
    await until(() => ours.errors.length > 0, 30_000);
    assert.match(ours.errors.splice(0).join(), reason);
  };
  await client.ask("objects");
  const fds = fdCount();
  await assert.rejects(client.ask("register_pipe"), /Error\.Failed: .* not a Unix stream socket/);
  await client.ask("register_raw", ["GET / HTTP/1.1\r\n"]);
  await dropped(/^Cannot serve D-Bus client .*: Input\/output error$/);
  await client.ask("register_raw", [HANDSHAKE, "x".repeat(64)]);
  await dropped(/Bad message$/);
  await client.ask("register_raw", [HANDSHAKE, HUGE, "x".repeat(20_000)]);
  await dropped(/it has sent more than 16384 bytes since the last call$/);

  // File descriptors that come with an unfinished message are not kept.
  await client.ask("register_raw", [HANDSHAKE, HUGE, ..."12345678"], 50);
  await turns(20);
  assert.equal(fdCount(), fds + 4);
  await client.ask("register_raw");
  await until(() => ours.errors.length === 2, 30_000);
  await dropped(/it has not answered within 10 s,.* it has not answered within 10 s$/);
  assert.deepEqual([fdCount(), ours.viewers], [fds, []]);
  await ours.show(picture(8, 8));
  await client.shows(await client.listen("plain"), picture(8, 8));
});

test("listeners are bounded, for each client and in all", async (ours, first) => {
  const [second, third] = [ours.client(), ours.client()];
  for (let i = 0; i < 32; i++) await first.listen("plain");
  await assert.rejects(first.listen("plain"), /Cannot register a listener: this client has 32 already/);
  for (let i = 0; i < 32; i++) await second.listen("plain");
  await assert.rejects(third.listen("plain"), /Cannot register a listener: there are 64 already/);
  await first.ask("close", 0);
  await until(() => ours.viewers.some((line) => line.startsWith("-")));
  await third.listen("plain");
});

test("clients that send input are bounded", async (ours, client) => {
  await assert.rejects(client.ask("press_from_many", 65, A), /Cannot take input: 64 other clients have sent some/);
  await ours.gets(...Array(64).fill("1 30 1"));
  await client.process.stop();
  await ours.gets(...Array(64).fill("1 30 0"));
  await ours.client().press(A);
  await ours.gets("1 30 1", "1 30 0");
});

test("keys, buttons, wheels and the first finger reach the devices", async (ours, client) => {
  await ours.show(picture(64, 64));
  await client.press(DELETE);
  await client.press(0xffffffff);
  await ours.gets("1 111 1", "1 111 0");
  for (let button = 0; button < 9; button++) {
    for (const method of ["Mouse.Press", "Mouse.Release"]) await client.call(method, "u", [button]);
  }
  await ours.gets(
    ...[LEFT_DOWN, LEFT_UP, "1 274 1", "1 274 0", "1 273 1", "1 273 0", "2 8 1", "2 8 -1"],
    ...["1 275 1", "1 275 0", "1 276 1", "1 276 0", "2 6 -1", "2 6 1"],
  );
  await assert.rejects(client.call("Mouse.Press", "u", [9]), /Error\.Invalid: Cannot use button 9/);

  const touch = (...args) => client.call("MultiTouch.SendEvent", "utdd", args);
  await assert.rejects(touch(0, 0, "NaN", 1), /Error\.Invalid: .* not a place/);
  for (const event of [[0, 77, 0, 0], [0, 78, 9, 9], [1, 77, 1e9, -5], [2, 78, 9, 9], [3, 77, 0, 0]]) {
    await touch(...event);
  }
  await ours.gets("3 0 256, 3 1 256", LEFT_DOWN, "3 0 32512, 3 1 256", LEFT_UP);
});

test("a client lets go of its own keys when it leaves the bus or closes its last listener", async (ours, client) => {
  const leaving = ours.client();
  await client.call("Keyboard.Press", "u", [A]);
  await leaving.call("Keyboard.Press", "u", [SHIFT]);
  await leaving.call("Mouse.Press", "u", [0]);
  await leaving.process.stop("SIGKILL");
  await ours.gets("1 30 1", "1 42 1", LEFT_DOWN, "1 42 0", LEFT_UP);
  await client.ask("close", await client.listen("plain"));
  await ours.gets("1 30 0");

  await client.call("Keyboard.Press", "u", [A]);
  await ours.server.shutdown();
  await ours.gets("1 30 1", "1 30 0");
  await until(async () => Object.keys(await client.ask("objects")).length === 0);
});

test(
  "without devices the console is view-only, and says so",
  async (ours, client) => {
    await ours.show(picture(8, 8));
    const { Console, ...others } = (await client.ask("objects")).Console_0;
    assert.deepEqual([Console.Label, Console.Interfaces], ["vhost-user-gpu.0 (view-only)", []]);
    // libmks ignores a console that lacks these.
    assert.deepEqual(Object.keys(others).sort(), ["Keyboard", "Mouse", "MultiTouch"]);
    await assert.rejects(client.press(A), /Error\.Unsupported: .* view-only without a keyboard/);
    await assert.rejects(client.click(1, 1), /Error\.Unsupported: .* view-only without a tablet/);
    await client.shows(await client.listen("map"), picture(8, 8));
  },
  {},
  { keyboard: undefined, tablet: undefined },
);

testAlone(
  "a wrong option, a missing bus, a name that is taken and a bus that ends are each named",
  async (ours, client) => {
    const { screen } = ours.rig.gpu;
    using dir = new TempDir();
    await client.ask("objects");
    const fds = fdCount();
    const refuses = (options, reason) =>
      assert.rejects(serveDbus({ screen, address: ours.bus.address, ...options }), reason);
    await refuses({}, /Cannot join the bus at .*: another program has the name org\.qemu/);
    await refuses({ address: `unix:path=${dir.file("none")}` }, /Cannot connect to the bus at .*none: No such file/);
    for (const address of ["", dir.file("bus"), "autolaunch:"]) {
      await refuses({ address }, /it must be "session", or like/);
    }
    await refuses({ uuid: "1234" }, /`uuid` must be a UUID/);
    await refuses({ name: "a\0" }, /`name` must be plain text/);
    assert.equal(fdCount(), fds);

    await client.listen("plain");
    await client.call("Keyboard.Press", "u", [A]);
    await until(() => ours.viewers.length === 1);
    await ours.bus[Symbol.asyncDispose]();
    await ours.gets("1 30 1", "1 30 0");
    assert.match(ours.errors.splice(0).join(), /^Cannot go on serving the bus at .*: it has closed the connection$/);
    assert.equal(ours.viewers.length, 2);
  },
);

Deno.test("D-Bus: the session bus is found as other programs find it, with no permission but FFI", async () => {
  await using bus = await startBus();
  const script = (env) => `
    import { serveDbus } from "~/devices/gpu/console/dbus/server.ts";
    import { LatestScreen } from "~/devices/gpu/screen_view.ts";
    const env = ${JSON.stringify(env)};
    for (const name of ["DBUS_SESSION_BUS_ADDRESS", "XDG_RUNTIME_DIR"]) Deno.env.set(name, env[name] ?? "");
    Deno.permissions.revokeSync({ name: "env" });
    await serveDbus({ screen: new LatestScreen(1, reportError), address: "session" })
      .then((server) => server.shutdown().then(() => "served"), (error) => error.message).then(console.log);`;
  const run = (env) => runScript(script(env), { flags: ["--allow-ffi", "--allow-env"] });
  assert.equal(await run({ DBUS_SESSION_BUS_ADDRESS: bus.address }), "served");
  assert.equal(await run({ XDG_RUNTIME_DIR: bus.address.slice("unix:path=".length, -"/bus".length) }), "served");
  assert.match(await run({}), /^Cannot find the session bus: neither/);
});
