/**
 * RFB's plain key event names a symbol, such as "A", and not a key. The guest needs the keys that give that symbol in its
 * own layout, whatever the viewer's layout is. RFC 6143, 7.5.4 KeyEvent.
 */
import type { KeyboardTarget } from "../options.ts";
import type { ViewerInput } from "../viewer_input.ts";

const KEY_LEFTSHIFT = 42;
const KEY_RIGHTSHIFT = 54;
const KEY_LEFTALT = 56;
const KEY_RIGHTALT = 100;
const KEY_TAB = 15;
/** The modifiers that choose among the symbols of a key. Right Alt is AltGr. */
const LEVEL_MODIFIERS = [KEY_LEFTSHIFT, KEY_RIGHTSHIFT, KEY_RIGHTALT];

const XK_ISO_LEFT_TAB = 0xfe20;
const XK_EUROSIGN = 0x20ac;
const UNICODE_BASE = 0x01000000;
/** From KP_Multiply to KP_9, and for KP_Equal, a keypad's keysym is this plus the character. */
const KEYPAD_BASE = 0xff80;

/** Home, Left, Up, Right, Down, Page Up, Page Down and End. */
const CURSOR_KEYS = [102, 105, 103, 106, 108, 104, 109, 107];

/**
 * Keysyms that are the same key in every layout: the first keysym of a run, and Linux's code for each. Caps Lock and Num
 * Lock are left out, because the viewer has applied them to the symbols already.
 */
const RUNS: readonly (readonly [first: number, codes: readonly number[]])[] = [
  [0xfe03, [KEY_RIGHTALT]], // ISO_Level3_Shift
  [0xff08, [14, KEY_TAB, 28]], // BackSpace, Tab, Linefeed
  [0xff0d, [28]], // Return
  [0xff13, [119, 70, 99]], // Pause, Scroll_Lock, Sys_Req
  [0xff1b, [1]], // Escape
  [0xff50, CURSOR_KEYS],
  [0xff61, [99]], // Print
  [0xff63, [110]], // Insert
  [0xff67, [127]], // Menu
  [0xff6b, [119]], // Break
  [0xff7e, [KEY_RIGHTALT]], // Mode_switch
  [0xff8d, [96]], // KP_Enter
  [0xff95, CURSOR_KEYS], // The keypad's
  [0xff9e, [110, 111]], // KP_Insert, KP_Delete
  [0xffbe, [59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 87, 88]], // F1 to F12
  [0xffe1, [KEY_LEFTSHIFT, KEY_RIGHTSHIFT, 29, 97]], // Shift and Control, left and right
  // Meta and Alt, left and right. X11 sends Meta for Shift+Alt. The guest's right Alt key may be AltGr, so it is not used.
  [0xffe7, [KEY_LEFTALT, KEY_LEFTALT, KEY_LEFTALT, KEY_LEFTALT]],
  [0xffeb, [125, 126]], // Super
  [0xffff, [111]], // Delete
];
const KEYS = new Map(RUNS.flatMap(([first, codes]) => codes.map((code, i) => [first + i, code])));

/** Returns a function that presses or releases the keys for a keysym. One that the guest's layout lacks is ignored. */
export function keysymSender(input: ViewerInput, keyboard?: KeyboardTarget): (keysym: number, down: boolean) => void {
  /** The key of the character that was pressed last. */
  let latest = 0;
  return (keysym, down) => {
    const code = KEYS.get(keysym);
    if (code !== undefined) return input.key(code, down);
    const character = characterOf(keysym);
    const keystrokes = keysym === XK_ISO_LEFT_TAB
      ? [[KEY_LEFTSHIFT, KEY_TAB]]
      : character && keyboard?.keystrokesFor(character) || [];
    const key = keystrokes.at(-1)?.at(-1);
    if (down) {
      // All but the last keystroke are dead keys, which are tapped. The last key stays down while the viewer's does.
      keystrokes.forEach((keys, i) => {
        press(input, keys);
        if (i < keystrokes.length - 1) input.key(keys.at(-1)!, false);
      });
      latest = key ?? latest;
    } else if (character || key) {
      // Once Shift is up, some viewers name the same key by its other symbol, which the guest may have on another key.
      input.key(key && input.isDown(key) ? key : latest, false);
    }
  };
}

/** Presses the last of `keys` while exactly the others are down, and then puts the viewer's modifiers back. */
function press(input: ViewerInput, keys: readonly number[]): void {
  const wanted = keys.slice(0, -1).map((code) =>
    code === KEY_LEFTSHIFT && input.isDown(KEY_RIGHTSHIFT) ? KEY_RIGHTSHIFT : code
  );
  const wrong = [...new Set([...LEVEL_MODIFIERS, ...wanted])].filter((code) =>
    input.isDown(code) !== wanted.includes(code)
  );
  for (const code of wrong) input.key(code, wanted.includes(code));
  input.key(keys.at(-1)!, true);
  for (const code of wrong) input.key(code, !wanted.includes(code));
}

function characterOf(keysym: number): string | undefined {
  if (keysym >= 0x20 && keysym <= 0xff || keysym === XK_EUROSIGN) return String.fromCodePoint(keysym);
  if (keysym >= 0xffaa && keysym <= 0xffb9 || keysym === 0xffbd) return String.fromCodePoint(keysym - KEYPAD_BASE);
  if (keysym >= UNICODE_BASE && keysym <= UNICODE_BASE + 0x10ffff) return String.fromCodePoint(keysym - UNICODE_BASE);
}
