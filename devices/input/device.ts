import type { Chain, Connection, Device, Queue } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import { type Answers, answersOf, capabilitiesOf, ConfigSpace, type InputDescription } from "./description.ts";
import { EV_KEY, EV_LED, EV_SND, EVENT_SIZE, type InputEvent } from "./events.ts";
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

/** A virtio input device. Reports go out whole and in order, event by event, however short the ring is. */
export class InputDevice {
  readonly #description: InputDescription;
  readonly #answers: Answers;
  readonly #hooks: InputHooks;
  readonly #backlog = new Backlog();
  /** The keys that the device has. The guest ignores any other. */
  readonly #keys: ReadonlySet<number>;
  #pressedKeys = new Set<number>();
  #litLeds = new Set<number>();
  #queue: Queue | undefined;

  constructor(description: InputDescription, hooks: InputHooks) {
    this.#description = description;
    this.#answers = answersOf(description);
    this.#keys = new Set(description.events[EV_KEY]);
    this.#hooks = hooks;
  }

  /** Whether a driver takes events. */
  get running(): boolean {
    return this.#queue?.enabled ?? false;
  }

  /** How many events wait. */
  get backlog(): number {
    return this.#backlog.eventCount;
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
      onClose: () => {
        this.#backlog.unload();
        this.#reset();
      },
      saveState: () => this.#save(config),
      loadState: (bytes) => this.#load(decodeState(bytes, capabilitiesOf(this.#answers)), config),
    };
  }

  #reset(): void {
    this.#backlog.rewind();
    this.#litLeds.clear();
    this.#hooks.onReset?.();
  }

  /** The reports stay here too, since the guest may carry on here. */
  #save({ bytes: [select, subsel] }: ConfigSpace): Uint8Array {
    const waiting = this.#backlog.undelivered();
    const state = { select, subsel, pressedKeys: [...this.#pressedKeys], litLeds: [...this.#litLeds], waiting };
    const bytes = encodeState(state, capabilitiesOf(this.#answers));
    this.#backlog.markSaved();
    return bytes;
  }

  /** The state's events go before those that wait here, which are newer. */
  #load({ select, subsel, pressedKeys, litLeds, waiting }: InputState, config: ConfigSpace): void {
    this.#reset();
    config.write(0, Uint8Array.of(select, subsel));
    this.#pressedKeys = new Set(pressedKeys).intersection(this.#keys);
    this.#backlog.load(waiting);
    for (const code of this.#description.events[EV_LED] ?? []) {
      this.#setOutput({ type: EV_LED, code, value: Number(litLeds.includes(code)) });
    }
  }

  /** Adds a report, and its SYN_REPORT. `done` learns whether the guest got it. */
  push(events: readonly InputEvent[], done?: (delivered: boolean) => void): void {
    this.#backlog.push(events, done);
    this.#queue?.wake();
  }

  /** Gives the guest, before this returns, as much as it has buffers for. */
  flush(): void {
    if (!this.running) return;
    this.#deliver(this.#queue!, this.backlog);
    this.#queue!.flush();
  }

  /** Drops all that waits. */
  clear(): void {
    this.#backlog.clear();
  }

  #deliver(queue: Queue, buffersLeft: number): void {
    const backlog = this.#backlog;
    if (backlog.isEmpty) return;
    for (let event; (event = backlog.peek());) {
      const buffer = buffersLeft-- > 0 && queue.take();
      if (!buffer) return;
      // A buffer that is too short comes back empty, and the event goes into the next.
      if (buffer.writable >= EVENT_SIZE) {
        const { type, code, value } = event;
        buffer.writeUint16(type);
        buffer.writeUint16(code);
        buffer.writeUint32(value);
        backlog.advance();
        if (type === EV_KEY && this.#keys.has(code)) this.#pressedKeys[value ? "add" : "delete"](code);
      }
      queue.complete(buffer);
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
