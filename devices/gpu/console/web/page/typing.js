/** Types text as plain keysyms. The back end finds their keys in the guest's layout. */

/** A guest drops keys that come faster than its programs read them. */
const KEY_INTERVAL_MS = 12;
const CONTROL_KEYSYMS = { "\t": 0xff09, "\n": 0xff0d };
const UNICODE_KEYSYMS = 0x01000000;

/** The first character that the layout lacks. Leaving it out could turn a command into another. */
export function findUntypable(text, characters) {
  return [...text].find((character) => !(character in CONTROL_KEYSYMS) && !characters.includes(character));
}

/** Stops early if `signal` aborts. `progress` gets the share that has been typed. */
export async function typeText(rfb, text, signal, progress) {
  const characters = [...text];
  for (const [index, character] of characters.entries()) {
    if (signal.aborted) return;
    const code = character.codePointAt(0);
    rfb.sendKey(CONTROL_KEYSYMS[character] ?? (code < 0x100 ? code : UNICODE_KEYSYMS + code), null);
    progress((index + 1) / characters.length);
    await new Promise((resolve) => setTimeout(resolve, KEY_INTERVAL_MS));
  }
}
