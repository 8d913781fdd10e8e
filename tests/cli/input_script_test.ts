import assert from "node:assert/strict";
import { linesOf } from "../../cli/common/text.ts";
import { runScript } from "../../cli/input/script.ts";
import { serveKeyboard, serveMouse, serveTablet } from "../../devices/input/mod.ts";
import { eventsOf, inputTest, type Scene, textOf } from "../devices/input/support.ts";
import { ascii, test, u16, within } from "../support/mod.ts";

const utf16 = (text: string) => u16(...Array.from(text, (char) => char.charCodeAt(0)));
const swapped = (bytes: Uint8Array) => bytes.map((_, i) => bytes[i ^ 1]);

const linesIn = (script: string | Uint8Array) => linesOf(new Blob([script]).stream());

/** Runs a script to its end, and returns the guest's reports and the errors. */
async function play(scene: Scene, serve, script: string | Uint8Array, interactive = false) {
  await using device = serve({ ...scene.options, delayMs: 0 });
  await using guest = await scene.attach();
  const errors: string[] = [];
  const ended = runScript(device, linesIn(script), { interactive, onError: (message) => errors.push(message) })
    .then(() => device.send(eventsOf("0:1:0")));
  const reports = [];
  for (let report; (report = await guest.report()) !== "0:1:0";) reports.push(report);
  await ended;
  return { reports, errors };
}

const CLEAN = "type Hi  # there \nsleep 1\nkey enter\n";
const FORMS = {
  "as it is": CLEAN,
  "with CRLF": CLEAN.replaceAll("\n", "\r\n"),
  "with CR": CLEAN.replaceAll("\n", "\r"),
  "with a byte-order mark": `\ufeff${CLEAN}`,
  "without a last line end": CLEAN.trimEnd(),
  "with empty lines and comments": `\n \t\n# type no\n${CLEAN.replaceAll("\n", "\n\n")}type\n`,
  "with indents, tabs and capitals": "  TYPE\tHi  # there \n\tSleep  1 \nKey  Enter \n",
  "in UTF-16": utf16(`\ufeff${CLEAN.replaceAll("\n", "\r\n")}`),
  "in big-endian UTF-16": swapped(utf16(`\ufeff${CLEAN}`)),
  "in UTF-16 without a mark": utf16(CLEAN),
};

for (const [form, script] of Object.entries(FORMS)) {
  inputTest(`a script works ${form}`, async (scene) => {
    const { reports, errors } = await play(scene, serveKeyboard, script);
    assert.deepEqual([textOf(eventsOf(reports.join(" "))), errors], ["Hi  # there \n", []]);
  });
}

test("lines are the same however their bytes arrive", async () => {
  const text = "\ufeffé\r\n\r\nb\rc\n\nd";
  for (const bytes of [ascii(text), utf16(text), swapped(utf16(text))]) {
    const byteByByte = ReadableStream.from(Array.from(bytes, (byte) => Uint8Array.of(byte)));
    assert.deepEqual(await Array.fromAsync(linesOf(byteByByte)), ["é", "", "b", "c", "", "d"]);
  }
  for (const [text, lines] of [["", []], ["\n", []], ["x", ["x"]]] as const) {
    assert.deepEqual(await Array.fromAsync(linesOf(new Blob([text]).stream())), lines);
  }
});

inputTest("move, click and scroll drive a mouse and a tablet", async (scene) => {
  assert.deepEqual(await play(scene, serveMouse, "move -1  +2\nclick\nclick Right\nscroll -3\n"), {
    reports: ["2:0:-1 2:1:2", "1:272:1", "1:272:0", "1:273:1", "1:273:0", "2:8:-3"],
    errors: [],
  });
  assert.deepEqual(await play(scene, serveTablet, "move 5 32767"), { reports: ["3:0:5 3:1:32767"], errors: [] });
});

inputTest("press, release, drag and hscroll hold keys and buttons, and turn the other wheel", async (scene) => {
  assert.deepEqual(await play(scene, serveKeyboard, "press Ctrl-Alt\nrelease ctrl\nkey a\nrelease "), {
    reports: ["1:29:1", "1:56:1", "1:29:0", "1:30:1", "1:30:0", "1:56:0"],
    errors: [],
  });
  assert.deepEqual(await play(scene, serveMouse, "press\npress Right\nhscroll -2\nrelease left\nrelease"), {
    reports: ["1:272:1", "1:273:1", "2:6:-2", "1:272:0", "1:273:0"],
    errors: [],
  });
  const moves = Array.from({ length: 8 }, (_, i) => `3:0:${110 + 10 * i} 3:1:${7 - i}`);
  for (const [button, code] of [["", 272], ["  Middle", 274]]) {
    assert.deepEqual(await play(scene, serveTablet, `drag 100 8 180 0${button}`), {
      reports: ["3:0:100 3:1:8", `1:${code}:1`, ...moves, `1:${code}:0`],
      errors: [],
    });
  }
});

inputTest("a script sends nothing after its first error, but lets go of what it holds", async (scene) => {
  const { reports, errors } = await play(scene, serveKeyboard, "type rm -r build/\ntype “old”\nkey enter\nwrong");
  assert.equal(textOf(eventsOf(reports.join(" "))), "rm -r build/");
  assert.deepEqual(errors, [`Line 2: Cannot type the text: the layout us has no key for "“"`]);
  assert.deepEqual((await play(scene, serveKeyboard, "press a\nwrong\nkey b")).reports, ["1:30:1", "1:30:0"]);
  assert.deepEqual((await play(scene, serveTablet, "move -1 0\nclick")).reports, []);
});

inputTest("at a terminal, a wrong line for a keyboard is named and skipped", async (scene) => {
  const script = "tpye a\r\n\r\nfrobnicate\ntype naïve\nkey ctrl-see\nclick\nsleep -1\nsleep 1s\nkey a";
  assert.deepEqual(await play(scene, serveKeyboard, script, true), {
    reports: ["1:30:1", "1:30:0"],
    errors: [
      `Line 1: Unknown command "tpye". Did you mean type?`,
      `Line 3: Unknown command "frobnicate". Known: type, key, press, release, move, click, drag, scroll, hscroll, sleep`,
      `Line 4: Cannot type the text: the layout us has no key for "ï"`,
      `Line 5: Cannot press "see": give names of keys or characters that have a key, joined as in ctrl+alt+f2`,
      `Line 6: click needs --virtual mouse or --virtual tablet`,
      `Line 7: Write "sleep MS" with whole numbers, not "-1"`,
      `Line 8: Write "sleep MS" with whole numbers, not "1s"`,
    ],
  });
});

inputTest("at a terminal, a wrong line for a tablet is named and skipped", async (scene) => {
  const script = "type a\nmove 1\nmove 1,2\nmove -1 0\nclick top\nscroll\ndrag 1 2 left\npress a\nscroll 1";
  assert.deepEqual(await play(scene, serveTablet, script, true), {
    reports: ["2:8:1"],
    errors: [
      `Line 1: type needs --virtual keyboard`,
      `Line 2: Write "move X Y" with whole numbers, not "1"`,
      `Line 3: Write "move X Y" with whole numbers, not "1,2"`,
      `Line 4: Cannot use coordinate -1: it must be a whole number from 0 to 32767`,
      `Line 5: Cannot click "top": the buttons are left, right, middle, side, extra`,
      `Line 6: Write "scroll N" with whole numbers, not ""`,
      `Line 7: Write "drag X1 Y1 X2 Y2" with whole numbers, not "1 2"`,
      `Line 8: Cannot press "a": the buttons are left, right, middle, side, extra`,
    ],
  });
});

inputTest("a script ends quietly with its device", async (scene) => {
  const keyboard = scene.use(serveKeyboard(scene.options));
  const ended = runScript(keyboard, linesIn("type a\nwrong\n"), { interactive: true, onError: assert.fail });
  await keyboard.shutdown();
  await within(ended);
});
