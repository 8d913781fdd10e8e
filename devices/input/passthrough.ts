/**
 * Forwards the reports of a host's device to a guest. After any loss the guest is sent the device's current state, so
 * that no key stays stuck.
 *
 * | From        | Event                                                            | To          |
 * | ----------- | ---------------------------------------------------------------- | ----------- |
 * | in-sync     | A report is lost: SYN_DROPPED, a full backlog or a stopped queue | out-of-sync |
 * | in-sync     | The device is reset, unplugged or plugged in again               | out-of-sync |
 * | out-of-sync | The queue runs and the backlog is empty, so the state is sent    | in-sync     |
 */
import type { Evdev } from "../../ffi/kernel/evdev.ts";
import { Readiness, watch } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { InputDevice } from "./device.ts";
import {
  END_OF_REPORT,
  endsReport,
  EV_KEY,
  EV_LED,
  EV_REP,
  EV_SW,
  EV_SYN,
  type InputEvent,
  SYN_DROPPED,
} from "./events.ts";
import { Grab } from "./grab.ts";
import { describeHost } from "./host_description.ts";
import { HostState } from "./host_state.ts";
import { readEvents, writeEvents } from "./linux_event.ts";
import { awaitReplug } from "./replug.ts";

/** The most events that wait for the guest. Past this, whole reports are dropped. */
const MAX_BACKLOG_EVENTS = 4096;
/** Enough reads to empty the kernel's buffer. A device that sends without a break must not block the event loop. */
const MAX_STALE_READS = 64;
/** The value of a key event for an automatic repeat. */
const KEY_REPEAT = 2;

export interface PassthroughOptions {
  /** Whether to keep the events from the host while a guest runs. */
  readonly grab: boolean;
  onReplug(path: string): void;
  onError(error: Error): void;
}

/** The host's device while it is plugged in. */
interface Host {
  readonly evdev: Evdev;
  readonly grab: Grab | undefined;
}

export class Passthrough implements Disposable {
  readonly device: InputDevice;
  readonly #path: string;
  readonly #description: InputDescription;
  readonly #options: PassthroughOptions;
  readonly #hostState: HostState;
  /** Whether the guest's view matches the host's device. Reports are forwarded only while it does. */
  #guest: "in-sync" | "out-of-sync" = "out-of-sync";
  /** It is "closed" once the server has begun to shut down. */
  #host: Host | "unplugged" | "closed" = "unplugged";
  /** Owns the open node and its watch, or else the wait for the device to come back. */
  #resources: Disposable;
  /** The report that is being read. An "incomplete" one has lost events, and is dropped at its SYN_REPORT. */
  #report: InputEvent[] | "incomplete" = [];

  /** Takes over `evdev`, unless it throws. */
  constructor(evdev: Evdev, options: PassthroughOptions) {
    this.#path = evdev.path;
    this.#description = describeHost(evdev);
    this.#options = options;
    this.#hostState = new HostState(this.#description);
    this.device = new InputDevice(this.#description, {
      onStatus: (event) => typeof this.#host === "object" && writeEvents(this.#host.evdev.fd, [event, END_OF_REPORT]),
      onRunningChange: () => this.#update(),
      onDrain: () => this.#update(),
      onReset: () => {
        this.device.clear();
        this.#guest = "out-of-sync";
      },
    });
    this.#resources = this.#plug(evdev);
  }

  /** Call this before a shutdown. That is often a Ctrl+C on this keyboard, and the guest would repeat those keys. */
  releaseKeys(): void {
    if (this.#host === "closed") return;
    this[Symbol.dispose]();
    this.device.releaseKeys();
  }

  #plug(evdev: Evdev): Disposable {
    const port = evdev.port();
    using resources = new DisposableStack();
    resources.use(evdev);
    resources.use(watch(evdev.fd.raw, () => this.#read(evdev), (cause) => this.#unplug(port, cause)))
      .want(Readiness.READABLE);
    this.#host = { evdev, grab: this.#options.grab ? new Grab(evdev, this.#options.onError) : undefined };
    this.#guest = "out-of-sync";
    return resources.move();
  }

  #unplug(port: string, cause: Error): void {
    const { onError } = this.#options;
    this.#resources[Symbol.dispose]();
    const lost = { path: this.#path, port, description: this.#description };
    this.#resources = awaitReplug(lost, (evdev) => this.#replug(evdev), onError);
    this.#host = "unplugged";
    this.#guest = "out-of-sync";
    this.#update();
    onError(new Error(`Cannot read ${this.#path} any more: it has been unplugged. Waiting for it`, { cause }));
  }

  #replug(evdev: Evdev): void {
    const { running, litLeds } = this.device;
    const leds = this.#description.events[EV_LED] ?? [];
    if (running && leds.length > 0) {
      writeEvents(evdev.fd, [
        ...leds.map((code) => ({ type: EV_LED, code, value: +litLeds.has(code) })),
        END_OF_REPORT,
      ]);
    }
    this.#resources = this.#plug(evdev);
    this.#update();
    this.#options.onReplug(evdev.path);
  }

  #read(evdev: Evdev): void {
    for (const event of readEvents(evdev.fd)) {
      if (endsReport(event)) this.#endReport();
      else if (this.#report === "incomplete") continue;
      else if (event.type === EV_SYN && event.code === SYN_DROPPED) this.#report = "incomplete";
      else if (this.#report.length === MAX_BACKLOG_EVENTS) this.#report = "incomplete";
      else if (this.#isForGuest(event)) this.#report.push(event);
    }
    this.#update();
  }

  /** The types above EV_SW, such as LEDs, are outputs. They would be the guest's own events coming back. */
  #isForGuest({ type, value }: InputEvent): boolean {
    if (type === EV_KEY) return value !== KEY_REPEAT || this.#description.events[EV_REP].length === 0;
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

  #update(): void {
    this.#resync();
    if (typeof this.#host !== "object" || !this.#host.grab) return;
    const { running, backlog, pressedKeys } = this.device;
    if (!running) return this.#host.grab.release();
    // Asking the device for its keys discards key events, so that waits until the guest has seen every key go up.
    if (backlog > 0 || pressedKeys.size > 0 || this.#host.grab.takeUnlessKeysAreDown()) return;
    this.#guest = "out-of-sync";
    this.#resync();
  }

  #resync(): void {
    if (this.#guest === "in-sync" || this.#host === "closed" || !this.device.running || this.device.backlog > 0) return;
    let state: InputEvent[] | undefined;
    try {
      if (this.#host !== "unplugged") state = this.#readState(this.#host.evdev);
    } catch {
      // The device has just been unplugged, which the next read reports.
    }
    this.#guest = "in-sync";
    this.#push(state ?? this.#hostState.released(this.device.pressedKeys));
  }

  /** This discards the events that are older than the state. Sent after it, they would undo it or go to a wrong slot. */
  #readState(evdev: Evdev): InputEvent[] {
    this.#report = [];
    let state = this.#hostState.current(evdev, this.device.pressedKeys);
    for (let reads = 0; reads < MAX_STALE_READS && readEvents(evdev.fd).length > 0; reads++) {
      state = this.#hostState.current(evdev, this.device.pressedKeys);
    }
    return state;
  }

  [Symbol.dispose](): void {
    this.#host = "closed";
    this.#resources[Symbol.dispose]();
  }
}
