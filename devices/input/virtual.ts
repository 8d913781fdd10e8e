/** A keyboard, a mouse and a tablet with no hardware behind them. */
import { setTimeout as sleep } from "node:timers/promises";
import { checkRange, checkType } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { EV_ABS, EV_KEY, EV_LED, EV_REL, type InputEvent, keyEvent } from "./events.ts";
import { type InputOptions, type InputServer, serveInput } from "./server.ts";
import { CHORDS_BY_CHARACTER, KEYS_BY_NAME } from "./us_layout.ts";

export const DEFAULT_DELAY_MS = 5;
/** The end of a tablet's axes, and the largest step of a mouse or a wheel. */
const AXIS_END = 32767;
const BUS_VIRTUAL = 0x06;
/** REL_X and ABS_X have the same code, and so have REL_Y and ABS_Y. */
const X = 0;
const Y = 1;
const REL_HWHEEL = 6;
const REL_WHEEL = 8;
const BTN_LEFT = 0x110;
/** Their codes count up from BTN_LEFT. */
const BUTTONS = ["left", "right", "middle", "side", "extra"] as const;
const BUTTON_CODES = BUTTONS.map((_, i) => BTN_LEFT + i);
/** KEY_ESC to KEY_MICMUTE. Linux defines no key for 84 or for 195 to 199. */
const KEY_CODES = Array.from({ length: 248 }, (_, i) => i + 1).filter((code) =>
  code !== 84 && (code < 195 || code > 199)
);
/** Num lock, caps lock and scroll lock. */
const LEDS = [0, 1, 2];

/** How a virtual device is served. */
export interface VirtualInputOptions extends InputOptions {
  /**
   * The pause after each keystroke or other action. A program in the guest loses events if it is a few dozen events
   * behind, and the device is not told.
   * @default 5
   */
  delayMs?: number;
}

/** A virtual keyboard. Calls take effect in order, and each resolves when the guest has its events. */
export interface Keyboard extends InputServer {
  /** Types ASCII text for a guest with the US layout. If a character has no key, nothing is typed. */
  type(text: string): Promise<void>;
  /** Presses keys together and releases them, such as `"enter"` or `"ctrl+alt+f2"`. */
  key(combination: string): Promise<void>;
  /**
   * The keystrokes that type one character, or `undefined` if the layout lacks it. Each is a list of Linux's key codes,
   * with the modifiers first.
   */
  keystrokesFor(character: string): readonly (readonly number[])[] | undefined;
}

/** A virtual mouse or tablet. Calls take effect in order, and each resolves when the guest has its events. */
export interface Pointer extends InputServer {
  /** Moves a mouse by this much, or a tablet to this place, from 0 to 32767 across the screen. */
  move(x: number, y: number): Promise<void>;
  /** Presses a button and releases it. */
  click(button?: "left" | "right" | "middle" | "side" | "extra"): Promise<void>;
  /** Turns the wheel by this many steps. Up is positive. */
  scroll(steps: number): Promise<void>;
}

/** The reports of one keystroke, click or move. The pause comes after the last of them. */
type Action = InputEvent[][];

/** `perform` sends actions once those of all earlier calls have been sent, and pauses after each. */
function serveVirtual(
  options: VirtualInputOptions,
  description: InputDescription,
): [InputServer, perform: (actions: readonly Action[]) => Promise<void>] {
  const delayMs = checkRange("delay", options.delayMs ?? DEFAULT_DELAY_MS, 0, 60_000);
  const server = serveInput({ ...options, description });
  const ended = new AbortController();
  server.finished.then(() => ended.abort());
  let previousCall: Promise<unknown> = Promise.resolve();
  const perform = (actions: readonly Action[]) => {
    const result = previousCall.then(async () => {
      for (const reports of actions) {
        // A press and its release are queued together, so that a slow script cannot hold a key until it repeats.
        await Promise.all(reports.map(server.send));
        if (delayMs > 0) await sleep(delayMs, undefined, { signal: ended.signal }).catch(() => {});
      }
    });
    previousCall = result.catch(() => {});
    return result;
  };
  const send = async (events: readonly InputEvent[]) => {
    checkType("send input", "events", events, Array.isArray(events), "an array");
    await perform([[[...events]]]);
  };
  return [{ ...server, send }, perform];
}

function describe(kind: string, product: number, rest: Omit<InputDescription, "name">): InputDescription {
  return { name: `vhostkit ${kind}`, ids: { bus: BUS_VIRTUAL, vendor: 0, product, version: 1 }, ...rest };
}

/** Presses keys in order, and releases them in reverse. */
function chord(codes: readonly number[]): Action {
  return [...codes.map((code) => [keyEvent(code, true)]), ...codes.toReversed().map((code) => [keyEvent(code, false)])];
}

/**
 * Serves a keyboard that a script types on.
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
export function serveKeyboard(options: VirtualInputOptions): Keyboard {
  // With EV_REP, Linux would repeat a key whenever a busy host delayed its release by 250 ms.
  const events = { [EV_KEY]: KEY_CODES, [EV_LED]: LEDS };
  const [server, perform] = serveVirtual(options, describe("keyboard", 1, { events }));
  return {
    ...server,
    keystrokesFor(character) {
      const codes = CHORDS_BY_CHARACTER.get(character);
      return codes && [codes];
    },
    async type(text) {
      checkType("send input", "text", text, typeof text === "string", "a string");
      await perform([...text.replaceAll("\r\n", "\n")].map((char) => {
        const codes = CHORDS_BY_CHARACTER.get(char);
        if (!codes) {
          throw new RangeError(`Cannot type the text: a US keyboard has no key for ${JSON.stringify(char)}. Use ASCII`);
        }
        return chord(codes);
      }));
    },
    async key(combination) {
      checkType("send input", "combination", combination, typeof combination === "string", "a string");
      await perform([chord(
        combination.split("+").map((name) => {
          const code = KEYS_BY_NAME.get(name.trim().toLowerCase());
          if (code !== undefined) return code;
          throw new RangeError(
            `Cannot press ${JSON.stringify(name)}: give unshifted characters or names, joined as in ctrl+alt+f2`,
          );
        }),
      )]);
    },
  };
}

/** Serves a mouse that a script moves. */
export function serveMouse(options: VirtualInputOptions): Pointer {
  const events = { [EV_KEY]: BUTTON_CODES, [EV_REL]: [X, Y, REL_HWHEEL, REL_WHEEL] };
  return servePointer(options, describe("mouse", 2, { events }), EV_REL, -AXIS_END);
}

/** Serves a tablet, which a script points at places on the screen. */
export function serveTablet(options: VirtualInputOptions): Pointer {
  const events = { [EV_KEY]: BUTTON_CODES, [EV_REL]: [REL_HWHEEL, REL_WHEEL] };
  const axis = { min: 0, max: AXIS_END };
  return servePointer(options, describe("tablet", 3, { events, axes: { [X]: axis, [Y]: axis } }), EV_ABS, 0);
}

/** `type` is EV_REL or EV_ABS, and `least` is the lowest coordinate that `move` accepts. */
function servePointer(
  options: VirtualInputOptions,
  description: InputDescription,
  type: number,
  least: number,
): Pointer {
  const [server] = serveVirtual(options, description);
  return {
    ...server,
    async move(x, y) {
      const along = (code: number, value: number) => ({
        type,
        code,
        value: checkRange("coordinate", value, least, AXIS_END),
      });
      await server.send([along(X, x), along(Y, y)]);
    },
    async click(button = "left") {
      const index = BUTTONS.indexOf(button);
      if (index < 0) {
        throw new RangeError(`Cannot click ${JSON.stringify(button)}: the buttons are ${BUTTONS.join(", ")}`);
      }
      await Promise.all(chord([BUTTON_CODES[index]]).map(server.send));
    },
    async scroll(steps) {
      await server.send([{
        type: EV_REL,
        code: REL_WHEEL,
        value: checkRange("steps", steps, -AXIS_END, AXIS_END),
      }]);
    },
  };
}
