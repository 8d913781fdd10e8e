import { Evdev } from "../../ffi/evdev.ts";
import { Readiness, serve, type Server, type SocketOptions, type Watch, watch } from "../../mod.ts";
import { closingAfter, shield } from "../common.ts";
import type { InputDescription } from "./description.ts";
import { InputDevice } from "./device.ts";
import * as E from "./events.ts";

/** The most events that wait for the guest. Past this, whole reports are dropped. */
export const MAX_BACKLOG_EVENTS = 4096;
const KEY_REPEAT = 2;
const ABS_MT_SLOT = 0x2f;
const ABS_MT_TRACKING_ID = 0x39;
const MAX_SLOTS = 64;
/** Force feedback cannot pass through virtio. */
const PASSED_TYPES = [E.EV_KEY, E.EV_REL, E.EV_MSC, E.EV_SW, E.EV_LED, E.EV_SND, E.EV_REP];

/** Options of {@link serveEvdev}. */
export interface EvdevOptions extends SocketOptions {
  /** The host's device, such as `/dev/input/event3`. */
  path: string;
  /**
   * Keep the device's events from the host while it is served.
   * @default true
   */
  grab?: boolean;
}

/** Passes one of the host's input devices to a guest. Throws if the device or the socket cannot be used. */
export function serveEvdev(options: EvdevOptions): Server {
  using setup = new DisposableStack();
  const evdev = setup.use(new Evdev(options.path));
  if (options.grab ?? true) evdev.grab();
  const { device } = setup.use(new Passthrough(evdev, options.path, shield(options.onError)));
  return closingAfter(serve({ ...options, device: (connection) => device.createDevice(connection) }), setup.move());
}

function describe(evdev: Evdev): InputDescription {
  const types = evdev.codes(E.EV_SYN);
  // EV_REP has no bitmap to ask for. It means that both its codes exist.
  const codesOf = (type: number) => !types.includes(type) ? [] : type === E.EV_REP ? [0, 1] : evdev.codes(type);
  return {
    name: evdev.name(),
    serial: evdev.serial(),
    ids: evdev.ids(),
    properties: evdev.properties(),
    events: Object.fromEntries(PASSED_TYPES.map((type) => [type, codesOf(type)])),
    axes: Object.fromEntries(codesOf(E.EV_ABS).map((code) => [code, evdev.axis(code)])),
  };
}

/**
 * Whenever reports have been lost, by the kernel, to a full backlog or while no driver ran, the guest is sent the
 * difference between what it believes and the device's present state. So no key stays stuck.
 */
class Passthrough implements Disposable {
  readonly device: InputDevice;
  readonly #evdev: Evdev;
  readonly #description: InputDescription;
  readonly #watch: Watch;
  /** The keys that the guest takes to be down, once it has all that waits. */
  readonly #pressed = new Set<number>();
  #report: E.InputEvent[] = [];
  /** The report that is being read has lost events. */
  #torn = false;
  #inSync = false;
  #unplugged = false;

  constructor(evdev: Evdev, path: string, report: (error: Error) => void) {
    this.#evdev = evdev;
    this.#description = describe(evdev);
    this.device = new InputDevice(this.#description, {
      onStatus: (event) => this.#unplugged || evdev.write([event, E.END_OF_REPORT]),
      onRunning: () => this.#catchUp(),
      onDrain: () => this.#catchUp(),
      onReset: () => {
        this.device.clear();
        this.#pressed.clear();
        this.#inSync = false;
      },
    });
    this.#watch = watch(evdev.fd.raw, () => this.#read(), (cause) => {
      this.#watch.want(0);
      this.#unplugged = true;
      this.#inSync = false;
      report(new Error(`Cannot read ${path} any more: it has been unplugged. Start again once it is back`, { cause }));
      this.#catchUp();
    });
    this.#watch.want(Readiness.READABLE);
  }

  #read(): void {
    for (const event of this.#evdev.read()) {
      if (event.type === E.EV_SYN && event.code === E.SYN_REPORT) this.#endReport();
      else if (event.type === E.EV_SYN && event.code === E.SYN_DROPPED) this.#torn = true;
      else if (this.#report.length === MAX_BACKLOG_EVENTS) this.#torn = true;
      else if (this.#isForGuest(event)) this.#report.push(event);
    }
    this.#catchUp();
  }

  /** The guest repeats keys by itself, and the outputs would be its own events coming back. */
  #isForGuest({ type, value }: E.InputEvent): boolean {
    if (type === E.EV_KEY) return value !== KEY_REPEAT || this.#description.events[E.EV_REP].length === 0;
    return type <= E.EV_SW;
  }

  #endReport(): void {
    const { device } = this;
    if (this.#torn || !device.running || device.backlog + this.#report.length > MAX_BACKLOG_EVENTS) {
      this.#inSync = false;
    }
    if (this.#inSync) this.#push(this.#report);
    this.#report = [];
    this.#torn = false;
  }

  #push(events: readonly E.InputEvent[]): void {
    for (const { type, code, value } of events) if (type === E.EV_KEY) this.#pressed[value ? "add" : "delete"](code);
    if (events.length > 0) this.device.push(events);
  }

  #catchUp(): void {
    if (this.#inSync || !this.device.running || this.device.backlog > 0) return;
    let state: E.InputEvent[] | undefined;
    try {
      if (!this.#unplugged) state = this.#presentState();
    } catch {
      // It has just been unplugged, which the next read reports.
    }
    this.#inSync = true;
    this.#push(state ?? [...this.#keyChanges([]), ...this.#touches(() => ({ [ABS_MT_TRACKING_ID]: -1 }))]);
  }

  /** The guest ignores an axis or a switch that has not changed, so all of those are sent. */
  #presentState(): E.InputEvent[] {
    const evdev = this.#evdev;
    const closed = evdev.closedSwitches();
    const axes = Object.keys(this.#description.axes!).map(Number);
    const slotted = axes.filter((code) => code > ABS_MT_SLOT && axes.includes(ABS_MT_SLOT));
    const values = slotted.map((code) => evdev.slots(code, MAX_SLOTS));
    return [
      ...this.#keyChanges(evdev.pressedKeys()),
      ...this.#description.events[E.EV_SW].map((code) => ({
        type: E.EV_SW,
        code,
        value: Number(closed.includes(code)),
      })),
      ...this.#touches((slot) => Object.fromEntries(slotted.map((code, i) => [code, values[i][slot]]))),
      // The slot is among these, and so comes last: later events refer to it.
      ...axes.filter((code) => code <= ABS_MT_SLOT).map((code) => ({
        type: E.EV_ABS,
        code,
        value: evdev.axis(code).value,
      })),
    ];
  }

  #keyChanges(pressedNow: readonly number[]): E.InputEvent[] {
    const now = new Set(pressedNow);
    return [...now.symmetricDifference(this.#pressed)].map((code) => E.keyEvent(code, now.has(code)));
  }

  #touches(valuesOf: (slot: number) => Record<number, number>): E.InputEvent[] {
    const length = Math.min((this.#description.axes![ABS_MT_SLOT]?.max ?? -1) + 1, MAX_SLOTS);
    return Array.from({ length }, (_, slot) => [
      { type: E.EV_ABS, code: ABS_MT_SLOT, value: slot },
      ...Object.entries(valuesOf(slot)).map(([code, value]) => ({ type: E.EV_ABS, code: Number(code), value })),
    ]).flat();
  }

  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
  }
}
