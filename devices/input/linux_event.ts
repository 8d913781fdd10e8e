/** Events as an evdev node reads and writes them: linux/input.h. */
import { type Fd, le16, le64, sle32, struct } from "../../mod.ts";
import type { InputEvent } from "./events.ts";

/** `struct input_event`. virtio does not carry the time, and Linux ignores it in a write. */
const LinuxEvent = struct({ input_event_sec: le64, input_event_usec: le64, type: le16, code: le16, value: sle32 });
const EVENT_SIZE = LinuxEvent.size;
const { type: TYPE, code: CODE, value: VALUE } = LinuxEvent.offsets;
const EVENTS_PER_READ = 256;

const buffer = new Uint8Array(EVENTS_PER_READ * EVENT_SIZE);
const view = new DataView(buffer.buffer);

/** Returns the next events, or none if none wait. Throws once the device has been unplugged. */
export function readEvents(node: Fd): InputEvent[] {
  return Array.from({ length: (node.read(buffer) ?? 0) / EVENT_SIZE }, (_, i) => ({
    type: view.getUint16(i * EVENT_SIZE + TYPE, true),
    code: view.getUint16(i * EVENT_SIZE + CODE, true),
    value: view.getInt32(i * EVENT_SIZE + VALUE, true),
  }));
}

/** Writes at most {@link EVENTS_PER_READ} events. */
export function writeEvents(node: Fd, events: readonly InputEvent[]): void {
  events.forEach((event, i) => LinuxEvent.write(view, i * EVENT_SIZE, event));
  node.write(buffer, events.length * EVENT_SIZE);
}
