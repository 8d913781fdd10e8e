/** A mouse and a tablet with no hardware behind them. */
import { checkRange } from "../../mod.ts";
import { type Action, describe, presses, releases, serveVirtual, type VirtualInputOptions } from "./actions.ts";
import type { InputDescription } from "./description.ts";
import { EV_ABS, EV_KEY, EV_REL } from "./events.ts";
import type { InputServer } from "./server.ts";

/** The end of a tablet's axes, and the largest step of a mouse or a wheel. */
const AXIS_END = 32767;
/** REL_X and ABS_X have the same code, and so have REL_Y and ABS_Y. */
const X = 0;
const Y = 1;
const REL_HWHEEL = 6;
const REL_WHEEL = 8;
const BTN_LEFT = 0x110;
/** Their codes count up from BTN_LEFT. */
const BUTTONS: readonly PointerButton[] = ["left", "right", "middle", "side", "extra"];
const BUTTON_CODES = BUTTONS.map((_, i) => BTN_LEFT + i);
/** A toolkit needs one move to begin a drag, and further ones to find where it ends. */
const DRAG_STEPS = 8;

/** A button of a mouse or tablet. */
export type PointerButton = "left" | "right" | "middle" | "side" | "extra";

/** A virtual mouse or tablet. Calls take effect in order, and each resolves when the guest has its events. */
export interface Pointer extends InputServer {
  /** Moves a mouse by this much, or a tablet to this place, from 0 to 32767 across the screen. */
  move(x: number, y: number): Promise<void>;
  /** Presses a button, by default the left one, and releases it. */
  click(button?: PointerButton): Promise<void>;
  /** Presses a button, by default the left one, and leaves it down. */
  press(button?: PointerButton): Promise<void>;
  /** Releases a button, by default all that {@link Pointer.press} has left down. */
  release(button?: PointerButton): Promise<void>;
  /** Makes the move `x1`, `y1`, and then holds a button while it makes the move `x2`, `y2` in several steps. */
  drag(x1: number, y1: number, x2: number, y2: number, button?: PointerButton): Promise<void>;
  /** Turns the wheel by this many steps. Up is positive. */
  scroll(steps: number): Promise<void>;
  /** Turns the horizontal wheel by this many steps. Right is positive. */
  hscroll(steps: number): Promise<void>;
}

/** Serves a mouse that a script moves. */
export function serveMouse(options: VirtualInputOptions): Pointer {
  const events = { [EV_KEY]: BUTTON_CODES, [EV_REL]: [X, Y, REL_HWHEEL, REL_WHEEL] };
  return servePointer(options, describe("mouse", 2, { events }), EV_REL);
}

/** Serves a tablet, which a script points at places on the screen. */
export function serveTablet(options: VirtualInputOptions): Pointer {
  const events = { [EV_KEY]: BUTTON_CODES, [EV_REL]: [REL_HWHEEL, REL_WHEEL] };
  const axis = { min: 0, max: AXIS_END };
  return servePointer(options, describe("tablet", 3, { events, axes: { [X]: axis, [Y]: axis } }), EV_ABS);
}

/** `type` is that of its moves: EV_REL or EV_ABS. */
function servePointer(options: VirtualInputOptions, description: InputDescription, type: number): Pointer {
  const { server, perform, press, release } = serveVirtual(options, description);
  const coordinate = (value: number) => checkRange("coordinate", value, type === EV_REL ? -AXIS_END : 0, AXIS_END);
  const motion = (x: number, y: number): Action => [[
    { type, code: X, value: coordinate(x) },
    { type, code: Y, value: coordinate(y) },
  ]];
  /** The values for one axis in the steps of a drag. */
  const stepsOf = (first: number, second: number) => {
    const start = type === EV_ABS ? coordinate(first) : 0;
    const after = (steps: number) => Math.round(start + (coordinate(second) - start) * steps / DRAG_STEPS);
    return Array.from({ length: DRAG_STEPS }, (_, i) => type === EV_ABS ? after(i + 1) : after(i + 1) - after(i));
  };
  const wheel = (code: number) => async (steps: number) =>
    await server.send([{ type: EV_REL, code, value: checkRange("steps", steps, -AXIS_END, AXIS_END) }]);
  return {
    ...server,
    move: async (x, y) => await perform([motion(x, y)]),
    async click(button = "left") {
      const codes = codesOf("click", button);
      await perform([presses(codes), releases(codes)]);
    },
    press: async (button = "left") => await press(codesOf("press", button)),
    release: async (button) => await release(button === undefined ? undefined : codesOf("release", button)),
    async drag(x1, y1, x2, y2, button = "left") {
      const codes = codesOf("drag with", button);
      const [xs, ys] = [stepsOf(x1, x2), stepsOf(y1, y2)];
      await perform([motion(x1, y1), presses(codes), ...xs.map((x, i) => motion(x, ys[i])), releases(codes)]);
    },
    scroll: wheel(REL_WHEEL),
    hscroll: wheel(REL_HWHEEL),
  };
}

function codesOf(action: string, button: PointerButton): number[] {
  const index = BUTTONS.indexOf(button);
  if (index >= 0) return [BUTTON_CODES[index]];
  throw new RangeError(`Cannot ${action} ${JSON.stringify(button)}: the buttons are ${BUTTONS.join(", ")}`);
}
