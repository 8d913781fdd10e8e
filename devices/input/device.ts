import type { Chain, Connection, Device, Queue } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import { capabilitiesChecksum, type ConfigItems, configItemsOf, ConfigSpace } from "./config_space.ts";
import type { InputDescription } from "./description.ts";
import { EV_KEY, EV_LED, EV_SND, type InputEvent, keyEvent, VirtioInputEvent } from "./events.ts";
import { decodeState, encodeState, type InputState } from "./saved_state.ts";

const VIRTIO_ID_INPUT = 18;

const EVENT_QUEUE = 0;
/** How many buffers one call of the handler uses. A ring may hold 32,768, and other queues must not wait. */
const BUFFERS_PER_BURST = 64;

const EVENT_SIZE = VirtioInputEvent.size;
const { type: TYPE, code: CODE, value: VALUE } = VirtioInputEvent.offsets;
const eventView = new DataView(new ArrayBuffer(EVENT_SIZE));

/** What a device tells the source of its events. */
export interface InputHooks {
  /** The guest has set a LED or a sound that the device has. */
  onStatus?(event: InputEvent): void;
  /** {@link InputDevice.running} has changed. */
  onRunningChange?(): void;
  /** The driver was reset, the front end left or a state is being loaded. The guest may be wrong about the keys now. */
  onReset?(): void;
  /** The backlog has become empty. */
  onDrain?(): void;
}

/**
 * A virtio input device, which outlives its front ends. Each event takes one buffer. Reports go out whole and in order,
 * however small the ring is.
 */
export class InputDevice {
  readonly #description: InputDescription;
  readonly #configItems: ConfigItems;
  readonly #hooks: InputHooks;
  /** The keys that the device has. The guest ignores any other. */
  readonly #keys: ReadonlySet<number>;
  readonly #backlog = new Backlog();
  readonly #litLeds = new Set<number>();
  #pressedKeys = new Set<number>();
  #eventQueue: Queue | undefined;

  constructor(description: InputDescription, hooks: InputHooks) {
    this.#description = description;
    this.#configItems = configItemsOf(description);
    this.#keys = new Set(description.events[EV_KEY]);
    this.#hooks = hooks;
  }

  /** Whether the event queue is enabled. */
  get running(): boolean {
    return this.#eventQueue?.enabled ?? false;
  }

  /** How many events wait for the guest. */
  get backlog(): number {
    return this.#backlog.eventCount;
  }

  /** The keys that the guest was last told are down. A reset keeps them, as the next front end may have the same guest. */
  get pressedKeys(): ReadonlySet<number> {
    return this.#pressedKeys;
  }

  /** The LEDs that the guest has turned on. */
  get litLeds(): ReadonlySet<number> {
    return this.#litLeds;
  }

  createDevice(connection: Connection): Device {
    const config = new ConfigSpace(this.#configItems);
    const onQueueChange = ({ index }: Queue) => {
      this.#eventQueue = connection.queues[EVENT_QUEUE];
      if (index === EVENT_QUEUE) this.#hooks.onRunningChange?.();
    };
    return {
      deviceId: VIRTIO_ID_INPUT,
      config: config.bytes,
      onConfigWrite: (offset, bytes) => config.write(offset, bytes),
      queues: [
        { onAvailable: (queue) => this.#deliver(queue, BUFFERS_PER_BURST) },
        (request) => this.#readStatus(request),
      ],
      onQueueEnable: onQueueChange,
      onQueueDisable: onQueueChange,
      onReset: () => this.#reset(),
      onClose: () => {
        this.#backlog.unload();
        this.#reset();
      },
      saveState: () => this.#save(config),
      loadState: (bytes) => this.#load(decodeState(bytes, capabilitiesChecksum(this.#configItems)), config),
    };
  }

  /** Adds a report, and its SYN_REPORT. `done` is told whether the guest got it. */
  push(events: readonly InputEvent[], done?: (delivered: boolean) => void): void {
    this.#backlog.push(events, done);
    this.#eventQueue?.wake();
  }

  /** Delivers as many events as the guest has buffers for, before it returns. */
  flush(): void {
    if (!this.running) return;
    this.#deliver(this.#eventQueue!, this.backlog);
    this.#eventQueue!.flush();
  }

  /** Drops the reports that wait, and releases as many of the guest's keys as it has buffers for, before it returns. */
  releaseKeys(): void {
    this.clear();
    if (this.#pressedKeys.size > 0) this.push(Array.from(this.#pressedKeys, (code) => keyEvent(code, false)));
    this.flush();
  }

  /** Drops the reports that wait. */
  clear(): void {
    this.#backlog.clear();
  }

  #deliver(queue: Queue, buffersLeft: number): void {
    const backlog = this.#backlog;
    if (backlog.isEmpty) return;
    for (let event; (event = backlog.peek());) {
      const buffer = buffersLeft-- > 0 && queue.take();
      if (!buffer) return;
      // A buffer that is too short is returned empty, and the event goes into the next.
      if (buffer.writable >= EVENT_SIZE) {
        const { type, code, value } = event;
        eventView.setUint16(TYPE, type, true);
        eventView.setUint16(CODE, code, true);
        eventView.setInt32(VALUE, value, true);
        buffer.write(eventView, 0, EVENT_SIZE);
        backlog.advance();
        if (type === EV_KEY && this.#keys.has(code)) this.#pressedKeys[value ? "add" : "delete"](code);
      }
      queue.complete(buffer);
    }
    this.#hooks.onDrain?.();
  }

  /** Only LEDs and sounds are accepted. A key event that was written to a host's device would be typed on the host. */
  #readStatus(request: Chain): void {
    const event = request.readStruct(VirtioInputEvent);
    const isOutput = event.type === EV_LED || event.type === EV_SND;
    if (isOutput && this.#description.events[event.type]?.includes(event.code)) this.#setOutput(event);
  }

  #setOutput(event: InputEvent): void {
    if (event.type === EV_LED) this.#litLeds[event.value ? "add" : "delete"](event.code);
    this.#hooks.onStatus?.(event);
  }

  #reset(): void {
    this.#backlog.rewind();
    this.#litLeds.clear();
    this.#hooks.onReset?.();
  }

  #save({ selection }: ConfigSpace): Uint8Array {
    const waiting = this.#backlog.undelivered();
    const state = { selection, pressedKeys: [...this.#pressedKeys], litLeds: [...this.#litLeds], waiting };
    const bytes = encodeState(state, capabilitiesChecksum(this.#configItems));
    this.#backlog.markSaved();
    return bytes;
  }

  #load({ selection, pressedKeys, litLeds, waiting }: InputState, config: ConfigSpace): void {
    this.#reset();
    config.select(selection);
    this.#pressedKeys = new Set(pressedKeys).intersection(this.#keys);
    this.#backlog.load(waiting);
    for (const code of this.#description.events[EV_LED] ?? []) {
      this.#setOutput({ type: EV_LED, code, value: Number(litLeds.includes(code)) });
    }
  }
}
