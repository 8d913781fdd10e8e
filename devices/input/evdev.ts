import { Evdev } from "../../ffi/kernel/evdev.ts";
import { errorReporter, Readiness, serve, type Server, type SocketOptions, type Watch, watch } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { InputDevice } from "./device.ts";
import * as E from "./events.ts";

/** The most events that wait for the guest. Past this, whole reports are dropped. */
const MAX_BACKLOG_EVENTS = 4096;
const KEY_REPEAT = 2;
const ABS_RESERVED = 0x2e;
const ABS_MT_SLOT = 0x2f;
const ABS_MT_TRACKING_ID = 0x39;
const ABS_MT_TOOL_Y = 0x3d;
const MAX_SLOTS = 64;
/** Enough reads to empty the kernel's buffer. A device that never rests must not hold up the loop. */
const MAX_STALE_READS = 64;
/** Force feedback cannot pass through virtio. */
const INPUT_TYPES = [E.EV_KEY, E.EV_REL, E.EV_MSC, E.EV_SW, E.EV_REP];
const OUTPUT_TYPES = [E.EV_LED, E.EV_SND];

/** Options of {@link serveEvdev}. */
export interface EvdevOptions extends SocketOptions {
  /** The host's device, such as `/dev/input/event3`. */
  evdevPath: string;
  /**
   * Keep the device's events from the host while it is served.
   * @default true
   */
  grab?: boolean;
}

/** Passes one of the host's input devices to a guest. Throws if the device or the socket cannot be used. */
export function serveEvdev(options: EvdevOptions): Server {
  using setup = new DisposableStack();
  const evdev = setup.use(new Evdev(options.evdevPath));
  if (options.grab ?? true) evdev.grab();
  const passthrough = setup.use(new Passthrough(evdev, options.evdevPath, errorReporter(options.onError)));
  // This listener must come before the server's own.
  const releaseKeys = () => passthrough.releaseKeys();
  options.signal?.addEventListener("abort", releaseKeys);
  setup.defer(() => options.signal?.removeEventListener("abort", releaseKeys));
  const server = serve({
    ...options,
    resources: setup.move(),
    device: (connection) => passthrough.device.createDevice(connection),
  });
  const shutdown = () => (releaseKeys(), server.shutdown());
  return { ...server, shutdown, [Symbol.asyncDispose]: shutdown };
}

function describe(evdev: Evdev): InputDescription {
  const types = evdev.codes(E.EV_SYN);
  // EV_REP has no bitmap to ask for. It means that both its codes exist.
  const codesOf = (type: number) => !types.includes(type) ? [] : type === E.EV_REP ? [0, 1] : evdev.codes(type);
  const passed = evdev.writable ? [...INPUT_TYPES, ...OUTPUT_TYPES] : INPUT_TYPES;
  return {
    name: evdev.name(),
    serial: evdev.serial(),
    ids: evdev.ids(),
    properties: evdev.properties(),
    events: Object.fromEntries(passed.map((type) => [type, codesOf(type)])),
    axes: Object.fromEntries(codesOf(E.EV_ABS).map((code) => [code, evdev.axis(code)])),
  };
}

/**
 * Whenever reports have been lost, by the kernel, to a full backlog or while no driver ran, the guest is sent the
 * device's present state. So no key stays stuck.
 */
class Passthrough implements Disposable {
  readonly device: InputDevice;
  readonly #evdev: Evdev;
  readonly #description: InputDescription;
  readonly #watch: Watch;
  readonly #slotCount: number;
  #report: E.InputEvent[] = [];
  /** The report that is being read has lost events. */
  #torn = false;
  #inSync = false;
  #unplugged = false;
  #ended = false;

  constructor(evdev: Evdev, path: string, report: (error: Error) => void) {
    this.#evdev = evdev;
    this.#description = describe(evdev);
    const axes = this.#description.axes!;
    // A HID device with very many axes runs through ABS_RESERVED into the multitouch codes, and has no slots.
    this.#slotCount = axes[ABS_MT_SLOT] && !axes[ABS_RESERVED] ? Math.min(axes[ABS_MT_SLOT].max + 1, MAX_SLOTS) : 0;
    this.device = new InputDevice(this.#description, {
      onStatus: (event) => this.#unplugged || evdev.write([event, E.END_OF_REPORT]),
      onRunning: () => this.#catchUp(),
      onDrain: () => this.#catchUp(),
      onReset: () => {
        this.device.clear();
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

  /** For the end, which is often a Ctrl+C on this very keyboard: the guest would repeat those keys for ever. */
  releaseKeys(): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#watch.want(0);
    this.device.clear();
    this.#push(this.#keys([]));
    this.device.flush();
  }

  #read(): void {
    for (const event of this.#evdev.read()) {
      if (E.endsReport(event)) this.#endReport();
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
    if (events.length > 0) this.device.push(events);
  }

  #catchUp(): void {
    if (this.#inSync || this.#ended || !this.device.running || this.device.backlog > 0) return;
    let state: E.InputEvent[] | undefined;
    try {
      if (!this.#unplugged) state = this.#settledState();
    } catch {
      // It has just been unplugged, which the next read reports.
    }
    this.#inSync = true;
    this.#push(state ?? [...this.#keys([]), ...this.#touches(() => ({ [ABS_MT_TRACKING_ID]: -1 }))]);
  }

  /** Events that are older than the state must not follow it: they would undo it, or land in another slot. */
  #settledState(): E.InputEvent[] {
    this.#report = [];
    this.#torn = false;
    let state = this.#presentState();
    for (let reads = 0; reads < MAX_STALE_READS && this.#evdev.read().length > 0; reads++) state = this.#presentState();
    return state;
  }

  /** The guest ignores a key, an axis or a switch that has not changed, so all of those are sent. */
  #presentState(): E.InputEvent[] {
    const evdev = this.#evdev;
    const closed = evdev.closedSwitches();
    const axes = Object.keys(this.#description.axes!).map(Number);
    const slotted = axes.filter((code) => this.#slotCount > 0 && code > ABS_MT_SLOT && code <= ABS_MT_TOOL_Y);
    const values = slotted.map((code) => evdev.slots(code, MAX_SLOTS));
    return [
      ...this.#keys(evdev.pressedKeys()),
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

  #keys(pressedNow: readonly number[]): E.InputEvent[] {
    const now = new Set(pressedNow);
    return [...this.device.pressedKeys.difference(now), ...now].map((code) => E.keyEvent(code, now.has(code)));
  }

  #touches(valuesOf: (slot: number) => Record<number, number>): E.InputEvent[] {
    return Array.from({ length: this.#slotCount }, (_, slot) => [
      { type: E.EV_ABS, code: ABS_MT_SLOT, value: slot },
      ...Object.entries(valuesOf(slot)).map(([code, value]) => ({ type: E.EV_ABS, code: Number(code), value })),
    ]).flat();
  }

  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
  }
}
