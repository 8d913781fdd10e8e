/** A keyboard with no hardware behind it. */
import { checkType } from "../../mod.ts";
import { type Action, describe, presses, releases, serveVirtual, type VirtualInputOptions } from "./actions.ts";
import { EV_KEY, EV_LED } from "./events.ts";
import { parseCombination } from "./key_names.ts";
import { type Keystroke, loadLayout } from "./layout.ts";
import type { InputServer } from "./server.ts";

/** KEY_ESC to KEY_MICMUTE. Linux defines no key for 84 or for 195 to 199. */
const KEY_CODES = Array.from({ length: 248 }, (_, i) => i + 1)
  .filter((code) => code !== 84 && (code < 195 || code > 199));
/** Num lock, caps lock and scroll lock. */
const LEDS = [0, 1, 2];

/** Options of {@link serveKeyboard}. */
export interface KeyboardOptions extends VirtualInputOptions {
  /**
   * The layout that the guest uses, as XKB names it: `"de"`, or with a variant `"de(nodeadkeys)"`. Any but `"us"` needs
   * libxkbcommon.
   * @default "us"
   */
  layout?: string;
}

/** A virtual keyboard. Calls take effect in order, and each resolves when the guest has its events. */
export interface Keyboard extends InputServer {
  /** Types text. If the layout lacks one of its characters, nothing is typed. */
  type(text: string): Promise<void>;
  /** Presses keys together and releases them, such as `"enter"` or `"ctrl+alt+f2"`. */
  key(combination: string): Promise<void>;
  /** Presses keys and leaves them down. */
  press(combination: string): Promise<void>;
  /** Releases keys, by default all that {@link Keyboard.press} has left down. */
  release(combination?: string): Promise<void>;
  /**
   * The keystrokes that type one character, or `undefined` if the layout lacks it. Each is a list of Linux's key codes,
   * with the modifiers first. There are two if the first is a dead key.
   */
  keystrokesFor(character: string): readonly (readonly number[])[] | undefined;
}

/**
 * Serves a keyboard that a script types on. Throws if the layout cannot be loaded or the socket cannot be set up.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { serveKeyboard } from "@vhostkit/vhostkit/input";
 *
 * await using keyboard = serveKeyboard({ socketPath: `/tmp/${crypto.randomUUID()}.sock` });
 * await assert.rejects(keyboard.type("naïve"), /no key for "ï"/);
 * ```
 */
export function serveKeyboard(options: KeyboardOptions): Keyboard {
  const { layout: layoutName = "us" } = options;
  checkType("serve input", "layout", layoutName, typeof layoutName === "string", "a string");
  const layout = loadLayout(layoutName);
  // With EV_REP, Linux would repeat a key whenever a busy host delayed its release by 250 ms.
  const events = { [EV_KEY]: KEY_CODES, [EV_LED]: LEDS };
  const { server, perform, press, release } = serveVirtual(options, describe("keyboard", 1, { events }));

  function keysOf(combination: string): Keystroke {
    checkType("send input", "combination", combination, typeof combination === "string", "a string");
    return parseCombination(combination, layout);
  }

  /** A letter and its accent may be two code points, as in a file name from macOS. */
  function keystrokesOf(text: string): Keystroke[] {
    checkType("send input", "text", text, typeof text === "string", "a string");
    const composed = [...text].every((char) => layout.has(char)) ? text : text.normalize("NFC");
    return [...composed.replaceAll("\r\n", "\n")].flatMap((char) => {
      const keystrokes = layout.get(char);
      if (keystrokes) return keystrokes;
      throw new RangeError(`Cannot type the text: the layout ${layoutName} has no key for ${JSON.stringify(char)}`);
    });
  }

  return {
    ...server,
    type: async (text) => await perform(keystrokesOf(text).map(strike)),
    key: async (combination) => await perform([strike(keysOf(combination))]),
    press: async (combination) => await press(keysOf(combination)),
    release: async (combination) => await release(combination === undefined ? undefined : keysOf(combination)),
    keystrokesFor: (character) => layout.get(character),
  };
}

function strike(keystroke: Keystroke): Action {
  return [...presses(keystroke), ...releases(keystroke)];
}
