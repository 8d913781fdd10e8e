import type { Chain, Connection, Device, Queue } from "../../mod.ts";
import { type Answers, answersOf, ConfigSpace, type InputDescription } from "./description.ts";
import { END_OF_REPORT, EV_LED, EV_SND, type InputEvent } from "./events.ts";

const EVENT_SIZE = 8;
const EVENT_QUEUE = 0;

export interface InputHooks {
  /** The guest has set a LED or a sound that the device has. */
  onStatus?(event: InputEvent): void;
  /** {@link InputDevice.running} has changed. */
  onRunning?(): void;
  /** The driver or the front end has gone, so the guest may have forgotten which keys are down. */
  onReset?(): void;
  /** The guest has taken everything that waited. */
  onDrain?(): void;
}

interface Report {
  readonly events: readonly InputEvent[];
  readonly done: ((delivered: boolean) => void) | undefined;
}

/** A virtio input device. Reports go out whole and in order, event by event, however short the ring is. */
export class InputDevice {
  readonly #description: InputDescription;
  readonly #answers: Answers;
  readonly #hooks: InputHooks;
  readonly #reports = new Set<Report>();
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

  createDevice(connection: Connection): Device {
    const config = new ConfigSpace(this.#answers);
    const onChange = ({ index }: Queue) => {
      this.#queue = connection.queues[EVENT_QUEUE];
      if (index === EVENT_QUEUE) this.#hooks.onRunning?.();
    };
    const onReset = () => {
      // A new driver gets the whole of a report that the old one had begun.
      this.#delivered = 0;
      this.#hooks.onReset?.();
    };
    return {
      config: config.bytes,
      onConfigWrite: (offset, bytes) => config.write(offset, bytes),
      queues: [{ onAvailable: (queue) => this.#deliver(queue) }, (request) => this.#readStatus(request)],
      onQueueEnable: onChange,
      onQueueDisable: onChange,
      onReset,
      onClose: onReset,
    };
  }

  /** Adds a report, and its SYN_REPORT. `done` learns whether the guest got it. */
  push(events: readonly InputEvent[], done?: (delivered: boolean) => void): void {
    this.#reports.add({ events: [...events, END_OF_REPORT], done });
    this.#backlog += events.length + 1;
    this.#queue?.wake();
  }

  /** Gives the guest, before this returns, as much as it has buffers for. */
  flush(): void {
    if (!this.running) return;
    this.#deliver(this.#queue!);
    this.#queue!.flush();
  }

  /** Drops all that waits. */
  clear(): void {
    for (const { done } of this.#reports) done?.(false);
    this.#reports.clear();
    this.#delivered = this.#backlog = 0;
  }

  #deliver(queue: Queue): void {
    if (this.#reports.size === 0) return;
    for (const report of this.#reports) {
      while (this.#delivered < report.events.length) {
        const buffer = queue.take();
        if (!buffer) return;
        // A buffer that is too short fails by itself, and the event goes into the next.
        if (buffer.writable >= EVENT_SIZE) {
          const { type, code, value } = report.events[this.#delivered++];
          buffer.writeUint16(type);
          buffer.writeUint16(code);
          buffer.writeUint32(value);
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
    if (isOutput && this.#description.events[event.type]?.includes(event.code)) this.#hooks.onStatus?.(event);
  }
}
