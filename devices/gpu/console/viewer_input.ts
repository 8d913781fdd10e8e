/** One viewer's keys and pointer, on their way to the guest. */
import type { Size } from "../rect.ts";
import { EV_ABS, EV_KEY, InputFeed, KEY_RELEASED, type Report } from "./input_feed.ts";
import type { ConsoleOptions, InputTarget } from "./options.ts";

const EV_REL = 2;
const ABS_X = 0;
const ABS_Y = 1;
const REL_HWHEEL = 6;
const REL_WHEEL = 8;
const AXIS_END = 32767;
const KEY_PRESSED = 1;
const KEY_REPEATED = 2;
/** The last code of a keyboard's keys. The codes of buttons follow. */
const LAST_KEY = 248;
const BUTTON_CODES = { left: 0x110, right: 0x111, middle: 0x112, side: 0x113, extra: 0x114 };

export type Button = keyof typeof BUTTON_CODES;

/** One viewer's use of one device. Without the device, it does nothing. */
class DeviceUse implements Disposable {
  /** The keys or buttons that will be down once the guest has every report. */
  readonly held = new Set<number>();
  readonly #feed: InputFeed | undefined;
  readonly #screen: ConsoleOptions["screen"];

  constructor(target: InputTarget | undefined, screen: ConsoleOptions["screen"]) {
    this.#feed = target && InputFeed.of(target);
    this.#screen = screen;
  }

  key(code: number, down: boolean): void {
    if (!down) {
      if (this.held.delete(code)) this.#feed!.offer(this, [{ type: EV_KEY, code, value: KEY_RELEASED }]);
    } else if (this.offer([{ type: EV_KEY, code, value: this.held.has(code) ? KEY_REPEATED : KEY_PRESSED }])) {
      this.held.add(code);
    }
  }

  /** Returns false if the report is dropped. */
  offer(report: Report): boolean {
    return this.#feed !== undefined && this.#screen.attached && this.#feed.offer(this, report);
  }

  [Symbol.dispose](): void {
    for (const code of [...this.held].reverse()) this.key(code, false);
    this.#feed?.leave(this);
  }
}

/** No method throws or waits. Input is dropped while no guest takes it. Disposing of this releases what is held. */
export class ViewerInput implements Disposable {
  readonly #keyboard: DeviceUse;
  readonly #tablet: DeviceUse;

  constructor({ screen, keyboard, tablet }: Pick<ConsoleOptions, "screen" | "keyboard" | "tablet">) {
    this.#keyboard = new DeviceUse(keyboard, screen);
    this.#tablet = new DeviceUse(tablet, screen);
  }

  isDown(code: number): boolean {
    return this.#keyboard.held.has(code);
  }

  /** Presses or releases the key with this Linux code. Pressing it again repeats it. */
  key(code: number, down: boolean): void {
    if (code >= 1 && code <= LAST_KEY) this.#keyboard.key(code, down);
  }

  /** Points at a pixel of a scanout of this size. */
  moveTo(x: number, y: number, { width, height }: Size): void {
    this.#tablet.offer([
      { type: EV_ABS, code: ABS_X, value: toAxis(x, width) },
      { type: EV_ABS, code: ABS_Y, value: toAxis(y, height) },
    ]);
  }

  button(button: Button, down: boolean): void {
    const code = BUTTON_CODES[button];
    if (this.#tablet.held.has(code) !== down) this.#tablet.key(code, down);
  }

  /** Turns a wheel by one step. */
  scroll(direction: "up" | "down" | "left" | "right"): void {
    const code = direction === "up" || direction === "down" ? REL_WHEEL : REL_HWHEEL;
    this.#tablet.offer([{ type: EV_REL, code, value: direction === "up" || direction === "right" ? 1 : -1 }]);
  }

  [Symbol.dispose](): void {
    this.#keyboard[Symbol.dispose]();
    this.#tablet[Symbol.dispose]();
  }
}

/** The middle of a pixel, so that the guest arrives at the same pixel however it rounds. */
function toAxis(pixel: number, size: number): number {
  return Math.floor((Math.min(Math.max(pixel, 0), size - 1) + 0.5) * (AXIS_END + 1) / size);
}
