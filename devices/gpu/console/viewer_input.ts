/** One viewer's keys and pointer, on their way to the guest. */
import type { Size } from "../rect.ts";
import type { ConsoleOptions, InputTarget } from "./options.ts";

const EV_KEY = 1;
const EV_REL = 2;
const EV_ABS = 3;
const ABS_X = 0;
const ABS_Y = 1;
const REL_HWHEEL = 6;
const REL_WHEEL = 8;
const AXIS_END = 32767;
/** The values of a key event. */
const UP = 0;
const DOWN = 1;
const REPEAT = 2;
/** The last code of a keyboard's keys. The codes of buttons follow. */
const LAST_KEY = 248;
const BUTTON_CODES = { left: 0x110, right: 0x111, middle: 0x112, side: 0x113, extra: 0x114 };

/** The most reports of one viewer that wait for one device. This is room for a few thousand pasted characters. */
export const MAX_WAITING_REPORTS = 16384;
/** A guest that has taken no report for this long has no driver, or is paused. It should not get old input later. */
export const STALLED_MS = 2000;

export type Button = keyof typeof BUTTON_CODES;
type Report = Parameters<InputTarget["send"]>[0];

/**
 * The reports of one viewer for one device. Only one at a time is handed to the device, so viewers take turns, and one
 * that floods it delays only itself.
 */
class DeviceQueue {
  /** The keys or buttons that will be down once the guest has every report. */
  readonly held = new Set<number>();
  readonly #target: InputTarget | undefined;
  readonly #screen: ConsoleOptions["screen"];
  #waiting: Report[] = [];
  /** When the report that the device has now was handed to it. */
  #sentAt: number | undefined;

  constructor(target: InputTarget | undefined, screen: ConsoleOptions["screen"]) {
    this.#target = target;
    this.#screen = screen;
  }

  /** A release is never dropped, so that no key stays down. There can be only one for each key that is held. */
  key(code: number, down: boolean): void {
    if (!down) {
      if (this.held.delete(code)) this.#enqueue([{ type: EV_KEY, code, value: UP }]);
    } else if (this.offer([{ type: EV_KEY, code, value: this.held.has(code) ? REPEAT : DOWN }])) {
      this.held.add(code);
    }
  }

  /** Returns false if the report is dropped. */
  offer(report: Report): boolean {
    if (!this.#target || !this.#screen.attached || this.#waiting.length >= MAX_WAITING_REPORTS) return false;
    if (this.#isStalled()) return false;
    // Of several places in a row, only the last matters.
    if (report[0].type === EV_ABS && this.#waiting.at(-1)?.[0].type === EV_ABS) this.#waiting.pop();
    this.#enqueue(report);
    return true;
  }

  #isStalled(): boolean {
    return this.#sentAt !== undefined && performance.now() - this.#sentAt > STALLED_MS;
  }

  #enqueue(report: Report): void {
    this.#waiting.push(report);
    if (this.#sentAt === undefined) this.#sendWaiting(this.#target!);
  }

  async #sendWaiting(target: InputTarget): Promise<void> {
    for (let report; (report = this.#waiting.shift());) {
      this.#sentAt = performance.now();
      try {
        await target.send(report);
      } catch {
        // The device has ended, or lacks this key.
      }
      if (this.#isStalled()) {
        this.#waiting = this.#waiting.filter(([{ type, value }]) => type === EV_KEY && value === UP);
      }
    }
    this.#sentAt = undefined;
  }
}

/** No method throws or waits. Input is dropped while no guest takes it. Disposing of this releases what is held. */
export class ViewerInput implements Disposable {
  readonly #keyboard: DeviceQueue;
  readonly #tablet: DeviceQueue;

  constructor({ screen, keyboard, tablet }: Pick<ConsoleOptions, "screen" | "keyboard" | "tablet">) {
    this.#keyboard = new DeviceQueue(keyboard, screen);
    this.#tablet = new DeviceQueue(tablet, screen);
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
    for (const queue of [this.#keyboard, this.#tablet]) {
      for (const code of [...queue.held].reverse()) queue.key(code, false);
    }
  }
}

/** The middle of a pixel, so that the guest arrives at the same pixel however it rounds. */
function toAxis(pixel: number, size: number): number {
  return Math.floor((Math.min(Math.max(pixel, 0), size - 1) + 0.5) * (AXIS_END + 1) / size);
}
