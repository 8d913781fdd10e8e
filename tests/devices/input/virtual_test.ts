import assert from "node:assert/strict";
import { serveEvdev, serveInput, serveKeyboard, serveMouse, serveTablet } from "../../../devices/input/mod.ts";
import { ascii, test, u16, u32, within } from "../../support/mod.ts";
import { eventsOf, inputTest, PRINTABLE, type Scene, textOf } from "./support.ts";

async function start<T extends AsyncDisposable>(scene: Scene, serve: (options) => T, options = {}) {
  return [scene.use(serve({ ...scene.options, delayMs: 0, ...options })), await scene.attach()] as const;
}

/** From Linux's input-event-codes.h. */
const KEYS = `esc=1 escape=1 1=2 0=11 minus=12 -=12 equal=13 backspace=14 tab=15 q=16 enter=28 return=28 ctrl=29
  leftctrl=29 a=30 shift=42 leftshift=42 /=53 rightshift=54 kpasterisk=55 alt=56 leftalt=56 space=57 capslock=58 f1=59
  f2=60 f3=61 f4=62 f5=63 f6=64 f7=65 f8=66 f9=67 f10=68 numlock=69 scrolllock=70 kp7=71 kp8=72 kp9=73 kpminus=74 kp4=75
  kp5=76 kp6=77 kpplus=78 kp1=79 kp2=80 kp3=81 kp0=82 kpdot=83 f11=87 f12=88 kpenter=96 rightctrl=97 kpslash=98 sysrq=99
  print=99 rightalt=100 altgr=100 home=102 up=103 pageup=104 left=105 right=106 end=107 down=108 pagedown=109 insert=110
  delete=111 del=111 mute=113 volumedown=114 volumeup=115 power=116 pause=119 meta=125 leftmeta=125 super=125
  rightmeta=126 menu=127 control=29 win=125 windows=125 cmd=125 command=125 option=56 pgup=104 pgdn=109 pgdown=109
  Page_Down=109 ins=110 ret=28 spc=57 bksp=14 prtsc=99 printscreen=99 break=119 compose=127 comma=51 dot=52 period=52
  slash=53 backslash=43 zenkakuhankaku=85 102nd=86 ro=89 katakana=90 hiragana=91 henkan=92 katakanahiragana=93
  muhenkan=94 hangeul=122 hanja=123 yen=124 sleep=142 wakeup=143 nextsong=163 playpause=164 previoussong=165 f13=183
  f24=194`.split(/\s+/).map((pair) => pair.split("="));

inputTest("the keyboard types every printable character, tabs and line ends", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  const typed = keyboard.type(`${PRINTABLE}\t\n\r\n`);
  const events = eventsOf((await guest.reports(2 * (95 + 47 + 3))).join(" "));
  assert.equal(textOf(events), `${PRINTABLE}\t\n\n`);
  const declared = await guest.bits(0x11, 1);
  assert.deepEqual(events.filter(({ code }) => !declared.includes(code)), []);
  await within(typed);
});

inputTest("each name of a key has Linux's code, which the keyboard declares", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  const declared = await guest.bits(0x11, 1);
  for (const [name, code] of KEYS) {
    keyboard.key(name);
    assert.deepEqual(await guest.reports(2), [`1:${code}:1`, `1:${code}:0`], name);
    assert.ok(declared.includes(Number(code)), name);
  }
});

inputTest("the keyboard has every key up to 248 that Linux defines, and passes a repeat", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  const declared = await guest.bits(0x11, 1);
  const missing = Array.from({ length: 249 }, (_, code) => code).filter((code) => !declared.includes(code));
  assert.deepEqual([missing, declared.at(-1)], [[0, 84, 195, 196, 197, 198, 199], 248]);
  keyboard.send(eventsOf("1:86:1 1:86:2"));
  assert.equal(await guest.report(), "1:86:1 1:86:2");
});

inputTest("keystrokesFor() gives the keys of a character, with the modifiers first", (scene) => {
  const { keystrokesFor } = scene.use(serveKeyboard(scene.options));
  assert.deepEqual(["a", "A", "\n", "ü", "ab"].map(keystrokesFor), [[[30]], [[42, 30]], [[28]], undefined, undefined]);
});

inputTest("a combination goes down in order and up in reverse, and calls keep their order", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard, { delayMs: 1 });
  const all = Promise.all([keyboard.type("aB"), keyboard.key("Ctrl + ALT+f2"), keyboard.send(eventsOf("1:1:1"))]);
  assert.equal(
    (await guest.reports(13)).join(" "),
    "1:30:1 1:30:0 1:42:1 1:48:1 1:48:0 1:42:0 1:29:1 1:56:1 1:60:1 1:60:0 1:56:0 1:29:0 1:1:1",
  );
  await all;
});

inputTest("a combination has the usual spellings", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  for (
    const [combination, codes] of Object.entries({
      "Ctrl-C": [29, 46],
      "control + c ": [29, 46],
      "ctrl-alt-del": [29, 56, 111],
      "Win+Page Down": [125, 109],
      "ctrl+-": [29, 12],
      "ctrl--": [29, 12],
      "ctrl++": [29, 42, 13],
      "ctrl+shift+plus": [29, 42, 13],
      "_": [42, 12],
    })
  ) {
    keyboard.key(combination);
    const expected = [...codes.map((code) => `1:${code}:1`), ...codes.toReversed().map((code) => `1:${code}:0`)];
    assert.deepEqual(await guest.reports(expected.length), expected, combination);
  }
});

inputTest("keys stay down from press() to release(), which by default releases all", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  const { press, key, release } = keyboard;
  const all = Promise.all([press("alt+shift"), press("a"), key("tab"), release("a"), release(), release(), key("b")]);
  assert.equal(
    (await guest.reports(10)).join(" "),
    "1:56:1 1:42:1 1:30:1 1:15:1 1:15:0 1:30:0 1:42:0 1:56:0 1:48:1 1:48:0",
  );
  await all;
});

inputTest("a drag ends exactly where it should, and a wrong one sends nothing", async (scene) => {
  const [mouse, guest] = await start(scene, serveMouse);
  await assert.rejects(mouse.drag(1, 1, 32768, 0), /coordinate 32768/);
  await assert.rejects(mouse.drag(1, 1, 1, 1, "top"), /Cannot drag with "top"/);
  mouse.drag(3, 4, 20, -8, "right");
  const steps = [3, 2, 3, 2, 3, 2, 3, 2].map((x) => `2:0:${x} 2:1:-1`);
  assert.deepEqual(await guest.reports(11), ["2:0:3 2:1:4", "1:273:1", ...steps, "1:273:0"]);
});

inputTest("long text waits for a guest, and none is dropped", async (scene) => {
  const text = "the quick brown fox ".repeat(150);
  const typed = scene.use(serveKeyboard({ ...scene.options, delayMs: 0 })).type(text);
  assert.equal(textOf(eventsOf((await (await scene.attach()).reports(2 * text.length)).join(" "))), text);
  await typed;
});

inputTest("a character or a key that does not exist is named, and nothing of that call is typed", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard);
  await assert.rejects(keyboard.type("ab😀"), /no key for "😀"/);
  await assert.rejects(keyboard.type("a\x07"), /no key for "\\u0007"/);
  for (const keys of ["ctrl+nope", "ctrl+", "ctrl-", "", " ", "+a", "ctrl++c", "ctrl c", "ü", "constructor"]) {
    await assert.rejects(keyboard.key(keys), /Cannot press/);
  }
  keyboard.type("z");
  assert.equal(await guest.report(), "1:44:1");
});

inputTest("the keyboard has three LEDs, and does not let the guest repeat keys", async (scene) => {
  const seen = [];
  const [, guest] = await start(scene, serveKeyboard, { onStatus: (event) => seen.push(event) });
  assert.deepEqual(await guest.ask(1), ascii("vhostkit keyboard"));
  assert.deepEqual(await guest.ask(3), u16(6, 0, 1, 1));
  assert.deepEqual([await guest.bits(0x11, 0x11), await guest.bits(0x11, 0x14)], [[0, 1, 2], []]);
  await guest.status("17:1:1 17:3:1");
  assert.deepEqual(seen, eventsOf("17:1:1"));
});

inputTest("the mouse moves by an amount, clicks each button and scrolls", async (scene) => {
  const [mouse, guest] = await start(scene, serveMouse);
  assert.deepEqual(
    [await guest.bits(0x11, 1), await guest.bits(0x11, 2), await guest.bits(0x11, 3)],
    [[272, 273, 274, 275, 276], [0, 1, 6, 8], []],
  );
  const clicks = [undefined, "right", "middle", "side", "extra"] as const;
  const all = Promise.all([mouse.move(-3, 4), ...clicks.map((button) => mouse.click(button)), mouse.scroll(-2)]);
  assert.deepEqual(await guest.reports(12), [
    "2:0:-3 2:1:4",
    ...[272, 273, 274, 275, 276].flatMap((code) => [`1:${code}:1`, `1:${code}:0`]),
    "2:8:-2",
  ]);
  await all;
});

inputTest("the tablet has ranges, and refuses what is outside them", async (scene) => {
  const [tablet, guest] = await start(scene, serveTablet);
  assert.deepEqual([await guest.bits(0x11, 2), await guest.bits(0x11, 3)], [[6, 8], [0, 1]]);
  for (const axis of [0, 1]) assert.deepEqual(await guest.ask(0x12, axis), u32(0, 32767, 0, 0, 0));
  for (const [x, y] of [[-1, 0], [0, 32768], [0.5, 0], [NaN, 0]]) await assert.rejects(tablet.move(x, y), /0 to 32767/);
  await assert.rejects(tablet.click("top" as "left"), /the buttons are left, right, middle, side, extra/);
  await assert.rejects(tablet.scroll(1.5), RangeError);
  await tablet.move(0, 32767);
  assert.equal(await guest.report(), "3:0:0 3:1:32767");
});

inputTest("the server's end cuts a delay short, and rejects the rest of the text", async (scene) => {
  const [keyboard, guest] = await start(scene, serveKeyboard, { delayMs: 60_000 });
  const typed = assert.rejects(keyboard.type("ab"), /the server has ended/);
  await guest.reports(2);
  await keyboard.shutdown();
  await within(typed);
});

test("a delay out of range is refused", () => {
  assert.throws(() => serveMouse({ socketPath: "unused", delayMs: -1 }), /delay -1/);
});

inputTest("an argument of the wrong type is named with its type", async (scene) => {
  const named = (name, type) => (error) =>
    error instanceof TypeError && error.message.includes(`\`${name}\``)
    && new RegExp(`, not .*${type}`, "i").test(error.message);
  const describe = (rest) => () => serveInput({ ...scene.options, description: { name: "", events: {}, ...rest } });
  assert.throws(() => serveInput(scene.options), named("description", "undefined"));
  assert.throws(describe({ name: 7 }), named("description.name", "number"));
  assert.throws(describe({ events: null }), named("description.events", "null"));
  assert.throws(describe({ events: { 1: 30 } }), named("description.events[1]", "number"));
  assert.throws(() => serveEvdev({ ...scene.options, evdevPath: 3 }), named("evdevPath", "number"));
  assert.throws(() => serveKeyboard({ ...scene.options, onStatus: true }), named("onStatus", "boolean"));
  assert.throws(() => serveKeyboard({ ...scene.options, layout: 7 }), named("layout", "number"));
  const keyboard = scene.use(serveKeyboard(scene.options));
  await assert.rejects(keyboard.type(42), named("text", "number"));
  await assert.rejects(keyboard.key(["ctrl", "c"]), named("combination", "array"));
  await assert.rejects(keyboard.send({ type: 1, code: 30, value: 1 }), named("events", "object"));
});
