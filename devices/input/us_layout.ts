/** Keys by name and by character, on a US keyboard. The numbers are Linux's key codes. */

const KEY_LEFTSHIFT = 42;

/** Keys with consecutive codes: the first key's code, their characters, and their characters with shift. */
const ROWS = [
  [2, "1234567890-=", "!@#$%^&*()_+"],
  [16, "qwertyuiop[]", "QWERTYUIOP{}"],
  [30, "asdfghjkl;'`", "ASDFGHJKL:\"~"],
  [43, "\\zxcvbnm,./", "|ZXCVBNM<>?"],
] as const;

/** Keys with consecutive codes: the first key's code, and their names. A `|` separates names of the same key. */
const NAMED = [
  [1, "esc|escape"],
  [12, "minus equal backspace tab"],
  [28, "enter|return ctrl|leftctrl"],
  [42, "shift|leftshift"],
  [54, "rightshift kpasterisk alt|leftalt space capslock f1 f2 f3 f4 f5 f6 f7 f8 f9 f10 numlock scrolllock"],
  [71, "kp7 kp8 kp9 kpminus kp4 kp5 kp6 kpplus kp1 kp2 kp3 kp0 kpdot"],
  [87, "f11 f12"],
  [96, "kpenter rightctrl kpslash sysrq|print rightalt|altgr"],
  [102, "home up pageup left right end down pagedown insert delete|del"],
  [113, "mute volumedown volumeup power"],
  [119, "pause"],
  [125, "meta|leftmeta|super rightmeta menu"],
] as const;

export const KEYS_BY_NAME: ReadonlyMap<string, number> = new Map([
  ...ROWS.flatMap(([first, plain]) => [...plain].map((char, i) => [char, first + i] as const)),
  ...NAMED.flatMap(([first, keys]) =>
    keys.split(" ").flatMap((names, i) => names.split("|").map((name) => [name, first + i] as const))
  ),
]);

/** The keys to hold for each character. */
export const CHORDS_BY_CHARACTER: ReadonlyMap<string, readonly number[]> = new Map<string, number[]>([
  ...ROWS.flatMap(([first, plain, shifted]) =>
    [...plain].flatMap((
      char,
      i,
    ): [string, number[]][] => [[char, [first + i]], [shifted[i], [KEY_LEFTSHIFT, first + i]]])
  ),
  ...Object.entries({ " ": "space", "\t": "tab", "\n": "enter" })
    .map(([char, name]): [string, number[]] => [char, [KEYS_BY_NAME.get(name)!]]),
]);
