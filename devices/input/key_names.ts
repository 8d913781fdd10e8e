/** Keys by name, and combinations such as `ctrl+alt+f2`. The numbers are Linux's key codes. */
import { type Keystroke, type Layout, US_LAYOUT } from "./layout.ts";

/** Keys with consecutive codes: the first key's code, and their names. A `|` separates names of the same key. */
const NAMED = [
  [1, "esc|escape"],
  [14, "backspace|bksp tab"],
  [28, "enter|return|ret ctrl|control|leftctrl"],
  [42, "shift|leftshift"],
  [54, "rightshift kpasterisk alt|option|leftalt space|spc capslock f1 f2 f3 f4 f5 f6 f7 f8 f9 f10 numlock scrolllock"],
  [71, "kp7 kp8 kp9 kpminus kp4 kp5 kp6 kpplus kp1 kp2 kp3 kp0 kpdot"],
  [85, "zenkakuhankaku 102nd f11 f12 ro katakana hiragana henkan katakanahiragana muhenkan"],
  [96, "kpenter rightctrl kpslash sysrq|print|printscreen|prtsc rightalt|altgr"],
  [102, "home up pageup|pgup left right end down pagedown|pgdn|pgdown insert|ins delete|del"],
  [113, "mute volumedown volumeup power"],
  [119, "pause|break"],
  [122, "hangeul hanja yen meta|leftmeta|super|win|windows|cmd|command rightmeta menu|compose"],
  [142, "sleep wakeup"],
  [163, "nextsong playpause previoussong"],
  [183, "f13 f14 f15 f16 f17 f18 f19 f20 f21 f22 f23 f24"],
] as const;

const KEYS_BY_NAME: ReadonlyMap<string, number> = new Map(
  NAMED.flatMap(([first, keys]) =>
    keys.split(" ").flatMap((names, i) => names.split("|").map((name) => [name, first + i] as const))
  ),
);

/** The layout decides which keys these are. */
const CHARACTERS_BY_NAME: ReadonlyMap<string, string> = new Map(Object.entries({
  minus: "-",
  plus: "+",
  equal: "=",
  comma: ",",
  dot: ".",
  period: ".",
  slash: "/",
  backslash: "\\",
}));

/** A key, and the `+` or `-` that joins it to the next. Those two are keys as well, as in `ctrl++`. */
const KEY_AND_JOINER = /\s*([+-]|[^\s+-][^+-]*)\s*(?:[+-](?!$)|$)/gy;

/** The keys of a combination, in the order in which they go down. */
export function parseCombination(combination: string, layout: Layout): Keystroke {
  const text = combination.trim();
  const matches = [...text.matchAll(KEY_AND_JOINER)];
  if (text === "" || matches.map(([whole]) => whole).join("") !== text) throw unknownKey(text);
  return [...new Set(matches.flatMap(([, name]) => keysOf(name.trim(), layout)))];
}

function keysOf(name: string, layout: Layout): Keystroke {
  // `Page Down` and `page_down` are `pagedown`.
  const folded = name.toLowerCase().normalize("NFC").replace(/(?<=.)[ _](?=.)/g, "");
  const code = KEYS_BY_NAME.get(folded);
  if (code !== undefined) return [code];
  const character = CHARACTERS_BY_NAME.get(folded) ?? folded;
  // With a layout that has no Latin letters, programs take Ctrl+C from the key that is C on a US keyboard.
  const keystrokes = layout.get(character) ?? (/^[a-z]$/.test(character) ? US_LAYOUT.get(character) : undefined);
  if (keystrokes?.length !== 1) throw unknownKey(name);
  return keystrokes[0];
}

function unknownKey(name: string): RangeError {
  return new RangeError(
    `Cannot press ${JSON.stringify(name)}: give names of keys or characters that have a key, joined as in ctrl+alt+f2`,
  );
}
