/**
 * Forwards the reports of a host's device to a guest. After any loss the guest is sent the device's current state, so
 * that no key stays stuck.
 *
 * | From        | Event                                                            | To          |
 * | ----------- | ---------------------------------------------------------------- | ----------- |
 * | in-sync     | A report is lost: SYN_DROPPED, a full backlog or a stopped queue | out-of-sync |
 * | in-sync     | The device is reset or unplugged                                 | out-of-sync |
 * | out-of-sync | The queue runs and the backlog is empty, so the state is sent    | in-sync     |
 */
import type { Evdev } from "../../ffi/kernel/evdev.ts";
import { Readiness, type Watch, watch } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { InputDevice } from "./device.ts";
import { END_OF_REPORT, endsReport, EV_KEY, EV_REP, EV_SW, EV_SYN, type InputEvent, SYN_DROPPED } from "./events.ts";
import { HostState, keyChanges } from "./host_state.ts";
import { readEvents, writeEvents } from "./linux_event.ts";

/** The most events that wait for the guest. Past this, whole reports are dropped. */
const MAX_BACKLOG_EVENTS = 4096;
/** Enough reads to empty the kernel's buffer. A device that sends without a break must not block the event loop. */
const MAX_STALE_READS = 64;
/** The value of a key event for an automatic repeat. */
const KEY_REPEAT = 2;

export class Passthrough implements Disposable {
  readonly device: InputDevice;
  readonly #evdev: Evdev;
  readonly #hostState: HostState;
  readonly #guestRepeatsKeys: boolean;
  readonly #watch: Watch;
  /** Whether the guest's view matches the host's device. Reports are forwarded only while it does. */
  #guest: "in-sync" | "out-of-sync" = "out-of-sync";
  /** The host's device is read only while it is "open". It is "closing" once the server has begun to shut down. */
  #host: "open" | "unplugged" | "closing" = "open";
  /** The report that is being read. An "incomplete" one has lost events, and is dropped at its SYN_REPORT. */
  #report: InputEvent[] | "incomplete" = [];

  constructor(evdev: Evdev, description: InputDescription, onError: (error: Error) => void) {
    this.#evdev = evdev;
    this.#hostState = new HostState(evdev, description);
    this.#guestRepeatsKeys = description.events[EV_REP].length > 0;
    this.device = new InputDevice(description, {
      onStatus: (event) => this.#host === "open" && writeEvents(evdev.fd, [event, END_OF_REPORT]),
      onRunningChange: () => this.#resync(),
      onDrain: () => this.#resync(),
      onReset: () => {
        this.device.clear();
        this.#guest = "out-of-sync";
      },
    });
    this.#watch = watch(evdev.fd.raw, () => this.#read(), (cause) => {
      this.#watch.want(0);
      this.#host = "unplugged";
      this.#guest = "out-of-sync";
      const message = `Cannot read ${evdev.path} any more: it has been unplugged. Start again once it is back`;
      onError(new Error(message, { cause }));
      this.#resync();
    });
    this.#watch.want(Readiness.READABLE);
  }

  /** Call this before a shutdown. That is often a Ctrl+C on this keyboard, and the guest would repeat those keys. */
  releaseKeys(): void {
    if (this.#host === "closing") return;
    this.#host = "closing";
    this.#watch.want(0);
    this.device.clear();
    this.#push(keyChanges(this.device.pressedKeys, []));
    this.device.flush();
  }

  #read(): void {
    for (const event of readEvents(this.#evdev.fd)) {
      if (endsReport(event)) this.#endReport();
      else if (this.#report === "incomplete") continue;
      else if (event.type === EV_SYN && event.code === SYN_DROPPED) this.#report = "incomplete";
      else if (this.#report.length === MAX_BACKLOG_EVENTS) this.#report = "incomplete";
      else if (this.#isForGuest(event)) this.#report.push(event);
    }
    this.#resync();
  }

  /** The types above EV_SW, such as LEDs, are outputs. They would be the guest's own events coming back. */
  #isForGuest({ type, value }: InputEvent): boolean {
    if (type === EV_KEY) return value !== KEY_REPEAT || !this.#guestRepeatsKeys;
    return type <= EV_SW;
  }

  #endReport(): void {
    const { device } = this;
    const report = this.#report;
    this.#report = [];
    if (report === "incomplete" || !device.running || device.backlog + report.length > MAX_BACKLOG_EVENTS) {
      this.#guest = "out-of-sync";
    } else if (this.#guest === "in-sync") this.#push(report);
  }

  #push(events: readonly InputEvent[]): void {
    if (events.length > 0) this.device.push(events);
  }

  #resync(): void {
    if (this.#guest === "in-sync" || this.#host === "closing" || !this.device.running || this.device.backlog > 0) {
      return;
    }
    let state: InputEvent[] | undefined;
    try {
      if (this.#host === "open") state = this.#readState();
    } catch {
      // The device has just been unplugged, which the next read reports.
    }
    this.#guest = "in-sync";
    this.#push(state ?? this.#hostState.released(this.device.pressedKeys));
  }

  /** This discards the events that are older than the state. Sent after it, they would undo it or go to a wrong slot. */
  #readState(): InputEvent[] {
    this.#report = [];
    let state = this.#hostState.current(this.device.pressedKeys);
    for (let reads = 0; reads < MAX_STALE_READS && readEvents(this.#evdev.fd).length > 0; reads++) {
      state = this.#hostState.current(this.device.pressedKeys);
    }
    return state;
  }

  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
  }
}
