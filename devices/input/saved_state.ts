/**
 * An input device's state for a migration or a snapshot. Numbers are little-endian. Version 1 is:
 *
 * - the header: "VINP", le16 version, u8 select, u8 subsel, le32 checksum of the capabilities, le32 number of events
 *   that are held, le32 number of events that wait;
 * - a `virtio_input_event` for each key that is down and each LED that is on;
 * - a `virtio_input_event` for each event that waits.
 */
import { endsReport, EV_KEY, EV_LED, EVENT_SIZE, type InputEvent } from "./events.ts";

const MAGIC = 0x504e4956;
const VERSION = 1;
const HEADER_SIZE = 20;
/** The most events in a state, with its keys and LEDs. Only a script can make so many wait. */
const MAX_SAVED_EVENTS = 65536;

export interface InputState {
  readonly select: number;
  readonly subsel: number;
  /** The keys that the guest takes to be down. */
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
  const view = new DataView(new ArrayBuffer(HEADER_SIZE + EVENT_SIZE * events.length));
  view.setUint32(0, MAGIC, true);
  view.setUint16(4, VERSION, true);
  view.setUint8(6, state.select);
  view.setUint8(7, state.subsel);
  view.setUint32(8, capabilities, true);
  view.setUint32(12, held.length, true);
  view.setUint32(16, state.waiting.length, true);
  for (const [index, { type, code, value }] of events.entries()) {
    const offset = HEADER_SIZE + EVENT_SIZE * index;
    view.setUint16(offset, type, true);
    view.setUint16(offset + 2, code, true);
    view.setInt32(offset + 4, value, true);
  }
  return new Uint8Array(view.buffer);
}

/** Throws unless a device with these `capabilities` could have saved `bytes`. */
export function decodeState(bytes: Uint8Array, capabilities: number): InputState {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  if (bytes.length < HEADER_SIZE || view.getUint32(0, true) !== MAGIC) throw refusal("it is not an input device's");
  const version = view.getUint16(4, true);
  if (version !== VERSION) throw refusal(`it has version ${version}, and this release reads version ${VERSION}`);
  if (view.getUint32(8, true) !== capabilities) throw refusal("it comes from a device with other events or axes");
  const heldCount = view.getUint32(12, true);
  const length = heldCount + view.getUint32(16, true);
  if (length > MAX_SAVED_EVENTS) throw refusal(tooMany(length));
  const size = HEADER_SIZE + EVENT_SIZE * length;
  if (bytes.length !== size) throw refusal(`it has ${bytes.length} bytes instead of ${size}`);

  const events = Array.from({ length }, (_, index) => {
    const offset = HEADER_SIZE + EVENT_SIZE * index;
    return {
      type: view.getUint16(offset, true),
      code: view.getUint16(offset + 2, true),
      value: view.getInt32(offset + 4, true),
    };
  });
  const [held, waiting] = [events.slice(0, heldCount), events.slice(heldCount)];
  const codesOf = (wanted: number) => held.filter(({ type }) => type === wanted).map(({ code }) => code);
  const [pressedKeys, litLeds] = [codesOf(EV_KEY), codesOf(EV_LED)];
  if (pressedKeys.length + litLeds.length < heldCount) throw refusal("it holds something that is no key and no LED");
  if (waiting.length > 0 && !endsReport(waiting.at(-1)!)) throw refusal("its last report has no SYN_REPORT");
  return { select: bytes[6], subsel: bytes[7], pressedKeys, litLeds, waiting };
}

function tooMany(count: number): string {
  return `it has ${count} events, and the limit is ${MAX_SAVED_EVENTS}`;
}

function refusal(reason: string): Error {
  return new Error(`Cannot load the state: ${reason}`);
}
