/**
 * An input device's state for a migration or a snapshot. It is a `Header` and two lists of `virtio_input_event`: one
 * event for each key that is down and each LED that is on, which are called held, and then the events that wait.
 */
import { le16, le32, struct, u8 } from "../../mod.ts";
import type { Selection } from "./config_space.ts";
import { endsReport, EV_KEY, EV_LED, type InputEvent, VirtioInputEvent } from "./events.ts";

/** "VINP" in ASCII. */
const MAGIC = 0x504e4956;
const VERSION = 1;
const Header = struct({
  magic: le32,
  version: le16,
  selection: struct({ select: u8, subsel: u8 }),
  /** The checksum of the device's properties, events and axes. */
  capabilities: le32,
  heldCount: le32,
  waitingCount: le32,
});
/** The most events in a state, with its keys and LEDs. Only a script can make so many wait. */
const MAX_SAVED_EVENTS = 65536;

export interface InputState {
  readonly selection: Selection;
  /** The keys that the guest was last told are down. */
  readonly pressedKeys: readonly number[];
  readonly litLeds: readonly number[];
  /** The events that the guest has not been given yet. They end with a SYN_REPORT. */
  readonly waiting: readonly InputEvent[];
}

export function encodeState(state: InputState, capabilities: number): Uint8Array {
  const held = [
    ...state.pressedKeys.map((code) => ({ type: EV_KEY, code, value: 1 })),
    ...state.litLeds.map((code) => ({ type: EV_LED, code, value: 1 })),
  ];
  const events = [...held, ...state.waiting];
  if (events.length > MAX_SAVED_EVENTS) throw new Error(`Cannot save the state: ${tooMany(events.length)}`);
  const view = new DataView(new ArrayBuffer(offsetOfEvent(events.length)));
  Header.write(view, 0, {
    magic: MAGIC,
    version: VERSION,
    selection: state.selection,
    capabilities,
    heldCount: held.length,
    waitingCount: state.waiting.length,
  });
  events.forEach((event, index) => VirtioInputEvent.write(view, offsetOfEvent(index), event));
  return new Uint8Array(view.buffer);
}

/** Throws unless a device with these `capabilities` could have saved `bytes`. */
export function decodeState(bytes: Uint8Array, capabilities: number): InputState {
  const header = bytes.length >= Header.size ? Header.decode(bytes) : undefined;
  if (header?.magic !== MAGIC) throw loadError("it is not an input device's");
  const { version, selection, heldCount, waitingCount } = header;
  if (version !== VERSION) throw loadError(`it has version ${version}, and this release reads version ${VERSION}`);
  if (header.capabilities !== capabilities) throw loadError("it comes from a device with other events or axes");
  const length = heldCount + waitingCount;
  if (length > MAX_SAVED_EVENTS) throw loadError(tooMany(length));
  const size = offsetOfEvent(length);
  if (bytes.length !== size) throw loadError(`it has ${bytes.length} bytes instead of ${size}`);

  const events = Array.from({ length }, (_, index) => VirtioInputEvent.decode(bytes, offsetOfEvent(index)));
  const [held, waiting] = [events.slice(0, heldCount), events.slice(heldCount)];
  const codesOf = (wanted: number) => held.filter(({ type }) => type === wanted).map(({ code }) => code);
  const [pressedKeys, litLeds] = [codesOf(EV_KEY), codesOf(EV_LED)];
  if (pressedKeys.length + litLeds.length < heldCount) throw loadError("it holds something that is no key and no LED");
  if (waiting.length > 0 && !endsReport(waiting.at(-1)!)) throw loadError("its last report has no SYN_REPORT");
  return { selection, pressedKeys, litLeds, waiting };
}

function offsetOfEvent(index: number): number {
  return Header.size + index * VirtioInputEvent.size;
}

function tooMany(count: number): string {
  return `it has ${count} events, and the limit is ${MAX_SAVED_EVENTS}`;
}

function loadError(reason: string): Error {
  return new Error(`Cannot load the state: ${reason}`);
}
