/** Which keys type a character. The guest turns keys into characters, so a layout here has to be the guest's. */
import { Keymap } from "../../ffi/libraries/xkbcommon.ts";

/** Linux's codes of keys that are pressed together, with the modifiers first. */
export type Keystroke = readonly number[];

/** The keystrokes for each character. There are two if the first is a dead key, which puts an accent on the second. */
export type Layout = ReadonlyMap<string, readonly Keystroke[]>;

const KEY_TAB = 15;
const KEY_ENTER = 28;
const KEY_LEFTSHIFT = 42;
const KEY_SPACE = 57;
const KEY_CAPSLOCK = 58;
const KEY_102ND = 86;
const KEY_RO = 89;
const KEY_RIGHTCTRL = 97;
const KEY_RIGHTALT = 100;
const KEY_YEN = 124;

/** No layout moves these. */
const CONTROLS = [["\t", [[KEY_TAB]]], ["\n", [[KEY_ENTER]]]] as const;

/** Keys with consecutive codes: the first key's code, their characters, and their characters with shift. */
const US_ROWS = [
  [2, "1234567890-=", "!@#$%^&*()_+"],
  [16, "qwertyuiop[]", "QWERTYUIOP{}"],
  [30, "asdfghjkl;'`", "ASDFGHJKL:\"~"],
  [43, "\\zxcvbnm,./", "|ZXCVBNM<>?"],
] as const;

export const US_LAYOUT: Layout = new Map<string, readonly Keystroke[]>([
  ...CONTROLS,
  [" ", [[KEY_SPACE]]],
  ...US_ROWS.flatMap(([first, plain]) => [...plain].map((char, i) => [char, [[first + i]]] as const)),
  ...US_ROWS.flatMap(([first, , shifted]) =>
    [...shifted].map((char, i) => [char, [[KEY_LEFTSHIFT, first + i]]] as const)
  ),
]);

/** The keypad is left out, because what it types depends on num lock. */
const CHARACTER_KEYS = [
  ...US_ROWS.flatMap(([first, plain]) => [...plain].map((_, i) => first + i)),
  ...[KEY_SPACE, KEY_102ND, KEY_RO, KEY_YEN],
];
/** The keysyms ISO_Level3_Shift, which is AltGr, and ISO_Level5_Shift. */
const LEVEL_SHIFTS = [0xfe03, 0xfe11];
/** Where layouts put those two, the most usual first. */
const LEVEL_SHIFT_KEYS = [KEY_RIGHTALT, KEY_RIGHTCTRL, KEY_CAPSLOCK, ...CHARACTER_KEYS];

const XKB_KEY_DEAD_GRAVE = 0xfe50;
/** Unicode's combining accents for the keysyms from dead_grave to dead_ogonek. */
const ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0328";
/** What the dead key of an accent types when a space follows it. */
const BEFORE_SPACE: Record<string, string> = {
  "\u0300": "`",
  "\u0301": "'",
  "\u0302": "^",
  "\u0303": "~",
  "\u0308": "\"",
};

/** `name` is XKB's, such as `de` or `ch(fr)`. Only `us` needs no library. */
export function loadLayout(name: string): Layout {
  if (name === "us") return US_LAYOUT;
  using keymap = new Keymap(name);
  const layout = new Map<string, readonly Keystroke[]>(CONTROLS);
  const deadKeys = new Map<string, Keystroke>();
  // The first way to type a character is kept, so the simplest ways are tried first.
  for (const modifiers of modifierCombinations(keymap)) {
    keymap.symbolsOf(CHARACTER_KEYS, modifiers).forEach(({ keysym, character }, i) => {
      const keystroke = [...modifiers, CHARACTER_KEYS[i]];
      const accent = ACCENTS[keysym - XKB_KEY_DEAD_GRAVE];
      if (accent) deadKeys.getOrInsert(accent, keystroke);
      else if (character && !/\p{Control}/u.test(character)) layout.getOrInsert(character, [keystroke]);
    });
  }
  // Guests do not agree on what a dead key does to a sign, or to a letter that needs AltGr.
  const bases = [...layout].filter(([character, [keystroke]]) =>
    /[\p{Letter} ]/u.test(character) && keystroke.slice(0, -1).every((code) => code === KEY_LEFTSHIFT)
  );
  for (const [accent, deadKey] of deadKeys) {
    for (const [base, [keystroke]] of bases) {
      const accented = base === " " ? BEFORE_SPACE[accent] : (base + accent).normalize("NFC");
      if (accented?.length === 1) layout.getOrInsert(accented, [deadKey, keystroke]);
    }
  }
  return layout;
}

/**
 * Every combination of shift and the layout's level shifts, beginning with none. Shift comes last in each, since some
 * layouts make shift and then AltGr the compose key.
 */
function modifierCombinations(keymap: Keymap): Keystroke[] {
  const keysyms = keymap.symbolsOf(LEVEL_SHIFT_KEYS, []).map(({ keysym }) => keysym);
  const levelShifts = LEVEL_SHIFTS.flatMap((keysym) => LEVEL_SHIFT_KEYS[keysyms.indexOf(keysym)] ?? []);
  return [KEY_LEFTSHIFT, ...levelShifts].reduce<Keystroke[]>(
    (combinations, key) => [...combinations, ...combinations.map((others) => [key, ...others])],
    [[]],
  );
}
