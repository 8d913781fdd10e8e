import assert from "node:assert/strict";
import { loadLayout } from "../../../devices/input/layout.ts";
import { serveKeyboard } from "../../../devices/input/mod.ts";
import { Executable } from "../../cli/executable.ts";
import { runScript, test } from "../../support/mod.ts";
import { eventsOf, inScene, PRINTABLE } from "./support.ts";
import { desktop, whyNoXkb } from "./xkb.ts";

const layoutTest = (name, body) => test(name, () => inScene(body), whyNoXkb);

/** Returns a function that makes a call on a keyboard with this layout, and returns the guest's events. */
async function start(scene, layout) {
  const keyboard = scene.use(serveKeyboard({ ...scene.options, delayMs: 0, layout }));
  const guest = await scene.attach();
  return async (method, argument) => {
    const sent = Promise.all([keyboard[method](argument), keyboard.send(eventsOf("0:1:0"))]);
    sent.catch(() => {});
    const reports = [];
    for (let report; (report = await guest.report()) !== "0:1:0";) reports.push(report);
    await sent;
    return eventsOf(reports.join(" "));
  };
}

const TEXTS = {
  "de": `${PRINTABLE} Müller ÄÖÜß € café crème „alt“`,
  "de(nodeadkeys)": `${PRINTABLE} Müller ´`,
  "de(neo)": `${PRINTABLE} Müller αβ`,
  "fr": `${PRINTABLE} élève ça où être Noël Â`,
  "gb": `${PRINTABLE} £`,
  "us(intl)": `${PRINTABLE} señor`,
  "jp": PRINTABLE,
  "ru": "Привет, ёж!",
  "gr": "Καλημέρα",
};
for (const [layout, text] of Object.entries(TEXTS)) {
  layoutTest(`a desktop with the layout ${layout} reads what was typed`, async (scene) => {
    const call = await start(scene, layout);
    assert.equal(desktop(layout)(await call("type", `${text}\t\n`)), `${text}\t\r`);
  });
}

// ca(multix) has a fifth level, mao makes shift and AltGr the compose key, and the space bar of bt types no space.
for (const layout of ["us", "de", "fr", "es", "pl", "cz", "tr", "br", "ch(fr)", "ca(multix)", "mao", "bt"]) {
  layoutTest(`a desktop agrees on every character that the layout ${layout} claims to have`, () => {
    const read = desktop(layout);
    const strike = (codes) => [1, 0].flatMap((value) => codes.map((code) => ({ code, value })));
    for (const [character, keystrokes] of loadLayout(layout)) {
      assert.equal(read(keystrokes.flatMap(strike)), character.replace("\n", "\r"));
    }
  });
}

layoutTest("keystrokesFor() follows the layout, with the simplest keys", (scene) => {
  const { keystrokesFor } = scene.use(serveKeyboard({ ...scene.options, layout: "de" }));
  assert.deepEqual(
    [..."zÜ@<é^й"].map(keystrokesFor),
    [[[21]], [[42, 26]], [[100, 16]], [[86]], [[13], [18]], [[41], [57]], undefined],
  );
});

layoutTest("a letter and an accent of its own are typed as one character", async (scene) => {
  const call = await start(scene, "de");
  assert.equal(desktop("de")(await call("type", "Mu\u0308ller")), "Müller");
  await assert.rejects(call("type", "aй"), /the layout de has no key for "й"/);
});

for (
  const [layout, combination, codes] of [
    ["de", "ctrl+z", [29, 21]],
    ["de", "ctrl+minus", [29, 53]],
    ["de", "Ü", [26]],
    ["fr", "ctrl+a", [29, 16]],
    ["ru", "ctrl+c", [29, 46]],
  ]
) {
  layoutTest(`${combination} has its keys in the layout ${layout}`, async (scene) => {
    const events = await (await start(scene, layout))("key", combination);
    assert.deepEqual(events.filter(({ value }) => value).map(({ code }) => code), codes);
  });
}

layoutTest(
  "an unknown layout, and missing layouts, get one line with the remedy and leave no socket",
  async (scene) => {
    const unknown =
      "XKB does not know it. Give one such as de, gb or ch(fr). /usr/share/X11/xkb/rules/evdev.lst lists them";
    for (
      const [layout, reason, env] of [
        ["german", unknown],
        ["de(none)", unknown],
        ["de,fr", unknown],
        ["de", "XKB has no layouts. Install xkb-data, as Debian calls it", { XKB_CONFIG_ROOT: scene.dir.join("none") }],
      ]
    ) {
      const flags = ["-s", scene.socketPath, "--virtual=keyboard", "--layout", layout];
      const child = scene.use(new Executable(flags, { name: "input", env }));
      assert.equal(await child.exited(), 1);
      assert.deepEqual(child.lines, [`vhost-user-input: Cannot use the layout "${layout}": ${reason}`]);
    }
    assert.deepEqual([...Deno.readDirSync(scene.dir.path)], []);
  },
);

test("without libxkbcommon the layout us works, and another names the package", async () => {
  const output = await runScript(`
    import { loadLayout } from "~/devices/input/layout.ts";
    const { dlopen } = Deno;
    Deno.dlopen = (name, symbols) => dlopen(name.replace("xkbcommon", "missing"), symbols);
    const keys = loadLayout("us").get("a");
    try { loadLayout("de"); } catch (error) { console.log(keys, error.message); }`);
  assert.match(output, /^\[ \[ 30 \] \] Cannot load libxkbcommon.so.0: install the package libxkbcommon0/);
});
