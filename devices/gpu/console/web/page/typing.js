/** Types text as plain keysyms. The back end finds their keys in the guest's layout. */

/**
 * The time for each key, Shift too. The back end's keyboard pauses for 5 ms after a press and after a release. Keys that
 * came faster would pile up there, where Stop cannot reach them, until some were dropped.
 */
const KEY_INTERVAL_MS = 14;
const CONTROL_KEYSYMS = { "\t": 0xff09, "\n": 0xff0d };
const UNICODE_KEYSYMS = 0x01000000;

/** The first character that the layout lacks. Leaving it out could turn a command into another. */
export function findUntypable(text, characters) {
  return [...text].find((character) => !(character in CONTROL_KEYSYMS) && !(character in characters));
}

/** `keyCounts` is the state's `characters`. Stops early if `signal` aborts. `progress` gets the share that is typed. */
export async function typeText(rfb, text, keyCounts, signal, progress) {
  const characters = [...text];
  for (const [index, character] of characters.entries()) {
    if (signal.aborted) return;
    const code = character.codePointAt(0);
    rfb.sendKey(CONTROL_KEYSYMS[character] ?? (code < 0x100 ? code : UNICODE_KEYSYMS + code), null);
    progress((index + 1) / characters.length);
    await new Promise((resolve) => setTimeout(resolve, KEY_INTERVAL_MS * (keyCounts[character] ?? 1)));
  }
}
