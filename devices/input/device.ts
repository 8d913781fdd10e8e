import type { Chain, Connection, Device, Queue } from "../../mod.ts";
import { type Answers, answersOf, capabilitiesOf, ConfigSpace, type InputDescription } from "./description.ts";
import { END_OF_REPORT, endsReport, EV_KEY, EV_LED, EV_SND, EVENT_SIZE, type InputEvent } from "./events.ts";
import { decodeState, encodeState, type InputState } from "./saved_state.ts";

const EVENT_QUEUE = 0;
/** How many buffers are used before other queues have their turn. A ring may hold 32,768. */
const BUFFERS_PER_BURST = 64;

export interface InputHooks {
  /** The guest has set a LED or a sound that the device has. */
  onStatus?(event: InputEvent): void;
  /** {@link InputDevice.running} has changed. */
  onRunning?(): void;
  /** The driver or the front end has gone or a state is being loaded, so the guest may be wrong about which keys are down. */
  onReset?(): void;
  /** The guest has taken everything that waited. */
  onDrain?(): void;
}

interface Report {
  readonly events: readonly InputEvent[];
  readonly done?: (delivered: boolean) => void;
  /** A saved state has this report too, and takes its place when it is loaded. */
  saved: boolean;
}

/** A virtio input device. Reports go out whole and in order, event by event, however short the ring is. */
export class InputDevice {
  readonly #description: InputDescription;
  readonly #answers: Answers;
  readonly #hooks: InputHooks;
  #reports = new Set<Report>();
  #pressedKeys = new Set<number>();
  #litLeds = new Set<number>();
  /** How many events of the first report have gone out. */
  #delivered = 0;
  #backlog = 0;
  #queue: Queue | undefined;

  constructor(description: InputDescription, hooks: InputHooks) {
    this.#description = description;
    this.#answers = answersOf(description);
    this.#hooks = hooks;
  }

  /** Whether a driver takes events. */
  get running(): boolean {
    return this.#queue?.enabled ?? false;
  }

  /** How many events wait. */
  get backlog(): number {
    return this.#backlog;
  }

  /** The keys that the guest may take to be down. A front end that connects anew may bring the same guest. */
  get pressedKeys(): ReadonlySet<number> {
    return this.#pressedKeys;
  }

  createDevice(connection: Connection): Device {
    const config = new ConfigSpace(this.#answers);
    const onChange = ({ index }: Queue) => {
      this.#queue = connection.queues[EVENT_QUEUE];
      if (index === EVENT_QUEUE) this.#hooks.onRunning?.();
    };
    return {
      config: config.bytes,
      onConfigWrite: (offset, bytes) => config.write(offset, bytes),
      queues: [
        { onAvailable: (queue) => this.#deliver(queue, BUFFERS_PER_BURST) },
        (request) => this.#readStatus(request),
      ],
      onQueueEnable: onChange,
      onQueueDisable: onChange,
      onReset: () => this.#reset(),
      onClose: () => this.#reset(),
      saveState: () => this.#save(config),
      loadState: (bytes) => this.#load(decodeState(bytes, capabilitiesOf(this.#answers)), config),
    };
  }

  #reset(): void {
    // A new driver gets the whole of a report that the old one had begun.
    this.#delivered = 0;
    this.#litLeds.clear();
    this.#hooks.onReset?.();
  }

  /** The reports stay here too, since the guest may carry on here. */
  #save({ bytes: [select, subsel] }: ConfigSpace): Uint8Array {
    const waiting = [...this.#reports].flatMap(({ events }) => events).slice(this.#delivered);
    const state = { select, subsel, pressedKeys: [...this.#pressedKeys], litLeds: [...this.#litLeds], waiting };
    const bytes = encodeState(state, capabilitiesOf(this.#answers));
    for (const report of this.#reports) report.saved = true;
    return bytes;
  }

  /** The state's events go before those that wait here, which are newer. */
  #load({ select, subsel, pressedKeys, litLeds, waiting }: InputState, config: ConfigSpace): void {
    this.#reset();
    config.write(0, Uint8Array.of(select, subsel));
    this.#pressedKeys = new Set(pressedKeys);

    const reports: Report[] = [];
    let start = 0;
    for (const [index, event] of waiting.entries()) {
      if (!endsReport(event)) continue;
      reports.push({ events: waiting.slice(start, index + 1), saved: true });
      start = index + 1;
    }
    for (const report of this.#reports) {
      // Of a report that the state replaces, only its sender's wait is left.
      if (!report.saved) reports.push(report);
      else if (report.done) reports.push({ ...report, events: [] });
    }
    this.#reports = new Set(reports);
    this.#backlog = reports.reduce((sum, { events }) => sum + events.length, 0);

    for (const code of this.#description.events[EV_LED] ?? []) {
      this.#setOutput({ type: EV_LED, code, value: Number(litLeds.includes(code)) });
    }
  }

  /** Adds a report, and its SYN_REPORT. `done` learns whether the guest got it. */
  push(events: readonly InputEvent[], done?: (delivered: boolean) => void): void {
    this.#reports.add({ events: [...events, END_OF_REPORT], done, saved: false });
    this.#backlog += events.length + 1;
    this.#queue?.wake();
  }

  /** Gives the guest, before this returns, as much as it has buffers for. */
  flush(): void {
    if (!this.running) return;
    this.#deliver(this.#queue!, this.#backlog);
    this.#queue!.flush();
  }

  /** Drops all that waits. */
  clear(): void {
    for (const { done } of this.#reports) done?.(false);
    this.#reports.clear();
    this.#delivered = this.#backlog = 0;
  }

  #deliver(queue: Queue, buffersLeft: number): void {
    if (this.#reports.size === 0) return;
    for (const report of this.#reports) {
      while (this.#delivered < report.events.length) {
        const buffer = buffersLeft-- > 0 && queue.take();
        if (!buffer) return;
        // A buffer that is too short fails by itself, and the event goes into the next.
        if (buffer.writable >= EVENT_SIZE) {
          const { type, code, value } = report.events[this.#delivered++];
          buffer.writeUint16(type);
          buffer.writeUint16(code);
          buffer.writeUint32(value);
          if (type === EV_KEY) this.#pressedKeys[value ? "add" : "delete"](code);
        }
        queue.complete(buffer);
      }
      this.#reports.delete(report);
      this.#backlog -= report.events.length;
      this.#delivered = 0;
      report.done?.(true);
    }
    this.#hooks.onDrain?.();
  }

  /** Nothing else may pass: written to a host's device, a key event would be typed on the host. */
  #readStatus(request: Chain): void {
    const event = { type: request.readUint16(), code: request.readUint16(), value: request.readUint32() | 0 };
    const isOutput = event.type === EV_LED || event.type === EV_SND;
    if (isOutput && this.#description.events[event.type]?.includes(event.code)) this.#setOutput(event);
  }

  #setOutput(event: InputEvent): void {
    if (event.type === EV_LED) this.#litLeds[event.value ? "add" : "delete"](event.code);
    this.#hooks.onStatus?.(event);
  }
}
