/** What a VNC client's keys and pointer become. */
import assert from "node:assert/strict";
import { MAX_WAITING_REPORTS, STALLED_MS } from "../../../../devices/gpu/console/input_feed.ts";
import { turns, until } from "../../../support/mod.ts";
import { noise } from "../support/guest.ts";
import { Encoding, Message, u32 } from "./support/rfb_client.ts";
import { vncTest } from "./support/vnc_rig.ts";

const { key, extendedKey, pointer } = Message;
const [SHIFT_L, SHIFT_R, CONTROL_L, CAPS_LOCK, ALT_R] = [0xffe1, 0xffe2, 0xffe3, 0xffe5, 0xffea];
/** Some of a German layout. */
const layout = { z: [[21]], Z: [[42, 21]], "#": [[43]], "€": [[100, 18]], "é": [[13], [18]], "7": [[8]] };
const symbol = (character) => character.codePointAt(0);
const tap = (keysym) => [...key(keysym, true), ...key(keysym, false)];

/** Sends messages, and returns the reports that `device` has once the server has read them all. */
async function reportsOf(client, device, ...messages) {
  await client.send(...messages, Message.request(false, [0, 0, 0, 0]));
  await client.nextUpdate();
  return device.reports.splice(0).join(" ");
}

vncTest("an extended key event presses the key that it names, whatever its symbol", async (rig) => {
  const client = await rig.connect({ encodings: [Encoding.EXTENDED_KEYS] });
  assert.equal((await client.update())[0].encoding, Encoding.EXTENDED_KEYS);
  const sent = (...messages) => reportsOf(client, rig.keyboard, ...messages);
  const presses = [true, true, false, false].map((down) => extendedKey(symbol("z"), 0x2c, down));
  assert.equal(await sent(...presses), "44=1 44=2 44=0");
  assert.equal(
    await sent(...[0x56, 0xb8, 0xd3, 0xdb].map((qnum) => extendedKey(0, qnum, true))),
    "86=1 100=1 111=1 125=1",
  );
  assert.equal(await sent(extendedKey(0, 0xb8, false), extendedKey(symbol("z"), 0, true)), "100=0 21=1");
  assert.equal(await sent(...[0x55, 0x6f, 0xf8].map((qnum) => extendedKey(0, qnum, true))), "186=1 194=1 133=1");
  assert.equal(await sent(extendedKey(0, 2 ** 32 - 1, true)), "");
}, { layout });

vncTest("a plain key event gives its symbol in the guest's layout, whatever the viewer holds", async (rig) => {
  const client = await rig.connect();
  const sent = (...messages) => reportsOf(client, rig.keyboard, ...messages);
  assert.equal(await sent(tap(symbol("z")), tap(0xff0d)), "21=1 21=0 28=1 28=0");
  assert.equal(await sent(tap(CAPS_LOCK), tap(symbol("Z"))), "42=1 21=1 42=0 21=0");
  // The viewer releases Shift first, and then names the key by its other symbol.
  assert.equal(
    await sent(key(SHIFT_R, true), key(symbol("Z"), true), key(SHIFT_R, false), key(symbol("z"), false)),
    "54=1 21=1 54=0 21=0",
  );
  assert.equal(await sent(key(SHIFT_L, true), tap(symbol("#")), key(SHIFT_L, false)), "42=1 42=0 43=1 42=1 43=0 42=0");
  assert.equal(await sent(key(CONTROL_L, true), tap(symbol("z")), key(CONTROL_L, false)), "29=1 21=1 21=0 29=0");
  for (const euro of [0x20ac, 0x10020ac]) assert.equal(await sent(tap(euro)), "100=1 18=1 100=0 18=0");
  assert.equal(await sent(tap(symbol("é"))), "13=1 13=0 18=1 18=0");
  assert.equal(await sent(tap(0xffb7), tap(0xff95), tap(0xfe20)), "8=1 8=0 102=1 102=0 42=1 15=1 42=0 15=0");
  assert.equal(await sent(tap(symbol("q")), tap(0), tap(0x1110000), tap(2 ** 32 - 1)), "");
}, { layout });

vncTest("the pointer points at the middle of its pixel, and has four buttons and two wheels", async (rig) => {
  await rig.guest.show(1, 128, 64, noise(128 * 64));
  const client = await rig.connect();
  const sent = (...messages) => reportsOf(client, rig.tablet, ...messages);
  assert.equal(await sent(pointer(0, 0, 0)), "3:0=128,3:1=256");
  assert.equal(await sent(pointer(1, 65535, 63)), "3:0=32640,3:1=32512 272=1");
  const buttons = async (...masks) =>
    (await sent(...masks.map((mask) => pointer(mask, 0, 0)))).replace(/3:\S+ ?/g, "").trim();
  assert.equal(await buttons(1, 0x86, 0), "272=0 274=1 273=1 275=1 274=0 273=0 275=0");
  assert.equal(await buttons(8, 8, 0, 16, 0, 32, 0, 64, 0), "2:8=1 2:8=-1 2:6=-1 2:6=1");
});

vncTest("a viewer that leaves, or is thrown out, lets go of its keys and buttons", async (rig) => {
  for (const leave of [(client) => client[Symbol.dispose](), (client) => client.send([99])]) {
    const client = await rig.connect();
    await reportsOf(client, rig.keyboard, key(CONTROL_L, true), extendedKey(0, 30, true), pointer(1, 0, 0));
    await leave(client);
    await until(() => rig.keyboard.reports.length === 2);
    assert.deepEqual([rig.keyboard.reports.splice(0), rig.tablet.reports.at(-1)], [["30=0", "29=0"], "272=0"]);
  }
  assert.match(rig.errors.pop(), /message type 99 is unknown/);
});

vncTest("a flood of input is bounded, delays no other viewer, and leaves no key down", async (rig) => {
  const [flooder, other] = [await rig.connect(), await rig.connect()];
  const guest = Promise.withResolvers();
  rig.keyboard.stall = rig.tablet.stall = guest.promise;
  await reportsOf(flooder, rig.keyboard, ...Array(MAX_WAITING_REPORTS).fill(tap(symbol("z"))));
  await reportsOf(flooder, rig.tablet, ...Array.from({ length: 1000 }, (_, x) => pointer(0, x, 0)));
  await reportsOf(other, rig.keyboard, tap(0xff1b));
  guest.resolve();
  await turns();
  const { reports } = rig.keyboard;
  assert.deepEqual(reports.slice(0, 5), ["21=1", "21=0", "1=1", "21=1", "1=0"]);
  assert.ok(reports.length <= MAX_WAITING_REPORTS + 4, `${reports.length} reports`);
  assert.equal(reports.at(-1), "21=0");
  assert.deepEqual(rig.tablet.reports, ["3:0=12,3:1=20", "3:0=25587,3:1=20"]);
}, { layout });

vncTest("what viewers type before they leave arrives in order, and is bounded however many they are", async (rig) => {
  async function typeAndLeave(scripts) {
    const guest = Promise.withResolvers();
    rig.keyboard.stall = guest.promise;
    for (const messages of scripts) {
      const client = await rig.connect();
      await client.send(...messages, [99]);
      await client.closed();
    }
    guest.resolve();
    await turns();
    rig.errors.length = 0;
    return rig.keyboard.reports.splice(0);
  }
  assert.equal(
    (await typeAndLeave([[tap(0xff1b), tap(0xff09)], [tap(0xff0d)]])).join(" "),
    "1=1 1=0 15=1 15=0 28=1 28=0",
  );
  const reports = await typeAndLeave(Array(3).fill(Array(MAX_WAITING_REPORTS / 4).fill(tap(0xff1b))));
  assert.ok(reports.length <= MAX_WAITING_REPORTS + 1, `${reports.length} reports`);
  assert.equal(reports.at(-1), "1=0");
});

vncTest("keys are not kept for a guest that takes none, or for a VM that has yet to start", async (rig) => {
  const client = await rig.connect();
  const guest = Promise.withResolvers();
  rig.keyboard.stall = guest.promise;
  await reportsOf(client, rig.keyboard, tap(0xff1b), tap(0xff09));
  await new Promise((resolve) => setTimeout(resolve, STALLED_MS + 50));
  await reportsOf(client, rig.keyboard, tap(0xff0d));
  guest.resolve();
  // The device had the first press already, so its release follows.
  assert.equal(await reportsOf(client, rig.keyboard), "1=1 1=0 15=0");
  await rig.driver[Symbol.asyncDispose]();
  await until(() => !rig.gpu.screen.attached);
  assert.equal(await reportsOf(client, rig.keyboard, tap(0xff0d)), "");
});

vncTest("a clipboard of any size is skipped", async (rig) => {
  const client = await rig.connect();
  const text = new Uint8Array(3_000_001).fill(4);
  assert.equal(await reportsOf(client, rig.keyboard, [6, 0, 0, 0, ...u32(text.length)], text, tap(0xff1b)), "1=1 1=0");
});

vncTest("the pointer of a viewer that cannot change its size stays on the pixel that it shows", async (rig) => {
  await rig.guest.show(1, 128, 64, noise(128 * 64));
  const client = await rig.connect({ encodings: [] });
  await rig.guest.show(2, 256, 128, noise(256 * 128));
  assert.equal(await reportsOf(client, rig.tablet, pointer(0, 127, 63)), "3:0=16320,3:1=16256");
});

vncTest("a key comes up even if its release names a symbol that is on another key in the guest", async (rig) => {
  const client = await rig.connect();
  // On the viewer's British keyboard, ~ is Shift and #. In the guest it is AltGr and +.
  const messages = [key(SHIFT_L, true), key(symbol("~"), true), key(SHIFT_L, false), key(symbol("#"), false)];
  assert.equal(await reportsOf(client, rig.keyboard, ...messages), "42=1 42=0 100=1 27=1 42=1 100=0 42=0 27=0");
}, { layout: { ...layout, "~": [[100, 27]] } });

vncTest("the right Alt key stays Alt, and is not taken for AltGr", async (rig) => {
  const client = await rig.connect();
  const messages = [key(ALT_R, true), tap(symbol("z")), key(ALT_R, false)];
  assert.equal(await reportsOf(client, rig.keyboard, ...messages), "56=1 21=1 21=0 56=0");
}, { layout });

vncTest("a new viewer's keys follow those of one that has left, and an earlier viewer's do not wait", async (rig) => {
  const earlier = await rig.connect();
  await reportsOf(earlier, rig.keyboard, key(SHIFT_L, true));
  const guest = Promise.withResolvers();
  rig.keyboard.stall = guest.promise;
  const script = await rig.connect();
  await script.send(tap(symbol("z")), tap(symbol("7")), tap(symbol("#")), [99]);
  await script.closed();
  rig.errors.length = 0;
  await reportsOf(earlier, rig.keyboard, key(SHIFT_L, false));
  await reportsOf(await rig.connect(), rig.keyboard, tap(0xff0d));
  guest.resolve();
  await turns();
  assert.equal(rig.keyboard.reports.join(" "), "21=1 42=0 21=0 8=1 8=0 43=1 43=0 28=1 28=0");
}, { layout });

vncTest("a viewer that hangs up in the middle of an update still has all its keys read", async (rig) => {
  await rig.guest.show(1, 1024, 768, noise(1024 * 768));
  const client = await rig.connect({ encodings: [] });
  await client.send(Message.request(false, [0, 0, 1024, 768]));
  await client.read(16);
  await client.send(...Array(1000).fill(tap(0xff1b)));
  client[Symbol.dispose]();
  await until(() => rig.keyboard.reports.length === 2000);
});
