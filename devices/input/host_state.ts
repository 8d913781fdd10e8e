import type { Evdev } from "../../ffi/kernel/evdev.ts";
import type { InputDescription } from "./description.ts";
import { EV_ABS, EV_SW, type InputEvent, keyEvent } from "./events.ts";

const ABS_RESERVED = 0x2e;
/** A multitouch device tracks each touch in a slot. This axis chooses the slot that the following axes are about. */
const ABS_MT_SLOT = 0x2f;
const ABS_MT_TRACKING_ID = 0x39;
const ABS_MT_TOOL_Y = 0x3d;
/** The most slots whose touches are restored. */
const MAX_SLOTS = 64;

/** Makes the reports that bring a guest to the state of a host's device. `guestKeys` are down as far as the guest knows. */
export class HostState {
  readonly #switches: readonly number[];
  /** The axes that have one value. ABS_MT_SLOT is the last, because later events refer to the slot that it chooses. */
  readonly #plainAxes: readonly number[];
  /** The axes that have a value in each slot. */
  readonly #slotAxes: readonly number[];
  readonly #slotCount: number;

  constructor({ events, axes = {} }: InputDescription) {
    this.#switches = events[EV_SW];
    // A HID device with very many axes numbers them through ABS_RESERVED into the multitouch codes, and has no slots.
    this.#slotCount = axes[ABS_MT_SLOT] && !axes[ABS_RESERVED] ? Math.min(axes[ABS_MT_SLOT].max + 1, MAX_SLOTS) : 0;
    const codes = Object.keys(axes).map(Number);
    this.#plainAxes = codes.filter((code) => code <= ABS_MT_SLOT);
    this.#slotAxes = codes.filter((code) => this.#slotCount > 0 && code > ABS_MT_SLOT && code <= ABS_MT_TOOL_Y);
  }

  /** The keys, switches, touches and axes as they are now. The guest ignores those that have not changed. */
  current(evdev: Evdev, guestKeys: ReadonlySet<number>): InputEvent[] {
    const closed = evdev.closedSwitches();
    const values = this.#slotAxes.map((code) => evdev.slots(code, MAX_SLOTS));
    return [
      ...keyChanges(guestKeys, evdev.pressedKeys()),
      ...this.#switches.map((code) => ({ type: EV_SW, code, value: Number(closed.includes(code)) })),
      ...this.#forEachSlot((slot) => this.#slotAxes.map((code, i) => axisEvent(code, values[i][slot]))),
      ...this.#plainAxes.map((code) => axisEvent(code, evdev.axis(code).value)),
    ];
  }

  /** Every key and touch released, for a device that has been unplugged. */
  released(guestKeys: ReadonlySet<number>): InputEvent[] {
    return [...keyChanges(guestKeys, []), ...this.#forEachSlot(() => [axisEvent(ABS_MT_TRACKING_ID, -1)])];
  }

  #forEachSlot(eventsOf: (slot: number) => InputEvent[]): InputEvent[] {
    return Array.from({ length: this.#slotCount }, (_, slot) => [axisEvent(ABS_MT_SLOT, slot), ...eventsOf(slot)])
      .flat();
  }
}

/** Presses the keys in `pressed`, after releasing the guest's other keys. */
function keyChanges(guestKeys: ReadonlySet<number>, pressed: readonly number[]): InputEvent[] {
  const now = new Set(pressed);
  return [...guestKeys.difference(now), ...now].map((code) => keyEvent(code, now.has(code)));
}

function axisEvent(code: number, value: number): InputEvent {
  return { type: EV_ABS, code, value };
}
