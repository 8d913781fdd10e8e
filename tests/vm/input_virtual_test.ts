/** The virtual devices under Linux's own driver. QEMU 7.2 refuses the device without KVM, so this needs sid. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gunzipSync } from "node:zlib";
import { PRINTABLE, textOf } from "../devices/input/support.ts";
import { Apt, backEndCommand, cached, Child, Guest, loggedArguments, TempDir, testOn } from "./harness/mod.ts";

/** The German keyboard comes last, so `nodeOf` finds the other. */
const DEVICES = {
  keyboard: ["--virtual=keyboard"],
  mouse: ["--virtual=mouse"],
  tablet: ["--virtual=tablet"],
  german: ["--virtual=keyboard", "--layout=de"],
};
const EVENT_SIZE = 24;
/** A reader that has lost events waits this long for them. */
const READ_TIMEOUT_S = 180;

const nodeOf = (guest: Guest, kind: string) =>
  guest.run(
    `echo /dev/input/$(grep -lx 'vhostkit ${kind}' /sys/class/input/event*/device/name | cut -d/ -f5 | head -n 1)`,
  );

/** Has a program in the guest read `count` events while the back end runs `script`. */
async function eventsFrom(guest: Guest, backEnd: Child, script: string, count: number) {
  const node = await nodeOf(guest, backEnd.name);
  const reader = guest.spawn(
    `exec 4<${node}; echo open; timeout ${READ_TIMEOUT_S} dd bs=${EVENT_SIZE} count=${count} of=events <&4 2>&- || true`,
  );
  await reader.printed("open");
  await backEnd.write(script);
  await reader.output({ timeoutMs: 2000 * READ_TIMEOUT_S });
  // The serial port is slow, so the times stay behind.
  const packed = await guest.run(`xxd -p -c ${EVENT_SIZE} events | cut -c 33- | gzip | base64`);
  return gunzipSync(Uint8Array.fromBase64(packed)).toString().trim().split("\n").map((line) => {
    const bytes = Buffer.from(line, "hex");
    return { type: bytes.readUint16LE(0), code: bytes.readUint16LE(2), value: bytes.readInt32LE(4) };
  });
}

/** The console's own German keymap, which does not come from XKB. */
async function germanKeymap(): Promise<Uint8Array> {
  const root = await cached("stable-console-data", async (folder) => {
    const apt = await Apt.open("stable");
    await apt.unpack(await apt.closure(["console-data"]), folder);
  });
  const folder = `${root}/usr/share/keymaps/i386`;
  const read = (path) =>
    gunzipSync(Deno.readFileSync(path)).toString("latin1")
      .replace(/^include "(.+?)(?:\.inc|\.kmap)?"/gm, (_, name) => read(`${folder}/include/${name}.inc.gz`));
  return Buffer.from(read(`${folder}/qwertz/de-latin1.kmap.gz`), "latin1");
}

const spell = (events) =>
  events.map(({ type, code, value }) => type === 0 && code === 0 ? "|" : `${type}:${code}:${value}`).join(" ");

await testOn("sid", "virtual input devices reach a reader of evdev", async (t) => {
  using dir = new TempDir();
  await using stack = new AsyncDisposableStack();
  const backEnds = Object.entries(DEVICES).map(([name, flags]) =>
    stack.use(
      new Child(backEndCommand("input", ["--socket-path", dir.file(name), ...flags]), { name, input: true }),
    )
  );
  const [keyboard, mouse, tablet, german] = backEnds;
  await using guest = await Guest.boot({
    stack: "sid",
    modules: ["virtio_input", "evdev"],
    programs: ["evtest", ["loadkeys", "kbd"]],
    files: { "/de.map": await germanKeymap() },
    qemuArgs: (await Promise.all(backEnds.map((backEnd) => loggedArguments(backEnd, backEnd.name)))).flat(),
    peers: backEnds,
  });

  await t.step("2,000 typed characters arrive exactly, at the default delay", async () => {
    const text = PRINTABLE.repeat(22).slice(0, 2000);
    const shifted = text.match(/[A-Z~!@#$%^&*()_+{}|:"<>?]/g)!.length;
    const events = await eventsFrom(guest, keyboard, `type ${text}\n`, 4 * (text.length + shifted));
    assert.equal(events.filter(({ type, code }) => type === 0 && code === 3).length, 0, "SYN_DROPPED");
    assert.equal(textOf(events), text);
  });

  await t.step("the key that a US keyboard lacks arrives, and stays down until it is released", async () => {
    const events = await eventsFrom(guest, keyboard, "press 102nd\nkey f24\nrelease\n", 8);
    assert.equal(spell(events), "1:86:1 | 1:194:1 | 1:194:0 | 1:86:0 |");
  });

  await t.step("a console with a German keymap reads what --layout de types", async () => {
    const text = `Müller ÄÖÜäöß §°²³µ café crème château ${PRINTABLE}`;
    await guest.run("/usr/bin/loadkeys -u /de.map");
    const reader = guest.spawn("exec 4</dev/tty1; echo open; head -n 2 <&4 | tail -n 1 | base64");
    await reader.printed("open");
    // The first Enter ends the line that the steps above have left on the console.
    await german.write(`key enter\ntype ${text}\nkey enter\n`);
    assert.equal(Buffer.from((await reader.output()).slice("open".length), "base64").toString(), `${text}\n`);
  });

  await t.step("a tablet has its ranges, and points", async () => {
    const evtest = guest.spawn(`echo $$ >pid; exec evtest ${await nodeOf(guest, "tablet")}`);
    await evtest.printed("Testing");
    await guest.run("kill $(cat pid)");
    const description = (await evtest.result()).output;
    for (const axis of ["ABS_X", "ABS_Y"]) {
      assert.match(description, new RegExp(`\\(${axis}\\)\\s+Value\\s+0\\s+Min\\s+0\\s+Max\\s+32767\\n`));
    }
    assert.equal(
      spell(await eventsFrom(guest, tablet, "move 32767 100\nmove 0 32767\nclick\n", 10)),
      "3:0:32767 3:1:100 | 3:0:0 3:1:32767 | 1:272:1 | 1:272:0 |",
    );
  });

  await t.step("a mouse moves, clicks and scrolls", async () => {
    assert.equal(
      spell(
        await eventsFrom(guest, mouse, "move -5 7\nclick left\nclick right\nclick middle\nscroll -3\nhscroll 2\n", 19),
      ),
      "2:0:-5 2:1:7 | 1:272:1 | 1:272:0 | 1:273:1 | 1:273:0 | 1:274:1 | 1:274:0 | 2:8:-3 | 2:6:2 |",
    );
  });

  await t.step("a LED set in the guest reaches the back end", async () => {
    const node = await nodeOf(guest, "keyboard");
    // There are more of these than the ring has entries.
    for (let i = 1; i <= 6; i++) {
      const event = `${"\\0".repeat(16)}\\21\\0\\1\\0\\${i % 2}\\0\\0\\0`;
      const endOfReport = "\\0".repeat(EVENT_SIZE);
      await guest.run(`printf '${event}${endOfReport}' >led; cat led >${node}`);
      await keyboard.until(`change ${i}`, () => keyboard.stderr.match(/Caps lock/g)?.length === i);
    }
    assert.equal(keyboard.stderr.match(/(?<=Caps lock is )\w+/g)!.join(" "), "on off on off on off");
  });

  await t.step("the keyboard works after a pause and after a reboot", async () => {
    await guest.pause();
    await guest.resume();
    assert.equal(textOf(await eventsFrom(guest, keyboard, "type Hi\n", 12)), "Hi");
    await guest.reboot();
    assert.equal(textOf(await eventsFrom(guest, keyboard, "type Ho\n", 12)), "Ho");
  });

  for (const backEnd of backEnds) assert.doesNotMatch(backEnd.stderr, /ERROR/);
});
