/**
 * A controller's state for a migration or a snapshot. Numbers are little-endian. Version 1 is:
 *
 * - the header: "VCAN", le16 version, le16 mode, le32 number of frames;
 * - for each frame: le32 id, u8 flags, u8 length, and the data.
 */
import { type CanFrame, frameFault } from "./frame.ts";
import { MAX_UNREAD_FRAMES } from "./medium.ts";

const MAGIC = 0x4e414356;
const VERSION = 1;
const HEADER_SIZE = 12;
const FRAME_HEADER_SIZE = 6;
const [EXTENDED, FD, RTR] = [1, 2, 4];
const MODES = ["stopped", "started", "bus-off"] as const;

export interface ControllerState {
  readonly mode: typeof MODES[number];
  /** The frames that wait for the guest, oldest first. */
  readonly frames: readonly CanFrame[];
}

export function encodeState({ mode, frames }: ControllerState): Uint8Array {
  const bytes = new Uint8Array(frames.reduce((size, { data }) => size + FRAME_HEADER_SIZE + data.length, HEADER_SIZE));
  const view = new DataView(bytes.buffer);
  view.setUint32(0, MAGIC, true);
  view.setUint16(4, VERSION, true);
  view.setUint16(6, MODES.indexOf(mode), true);
  view.setUint32(8, frames.length, true);
  let offset = HEADER_SIZE;
  for (const { id, data, extended, fd, rtr } of frames) {
    view.setUint32(offset, id, true);
    bytes[offset + 4] = (extended ? EXTENDED : 0) | (fd ? FD : 0) | (rtr ? RTR : 0);
    bytes[offset + 5] = data.length;
    bytes.set(data, offset + FRAME_HEADER_SIZE);
    offset += FRAME_HEADER_SIZE + data.length;
  }
  return bytes;
}

/** Throws unless a controller could have saved `bytes`. */
export function decodeState(bytes: Uint8Array): ControllerState {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  if (bytes.length < HEADER_SIZE || view.getUint32(0, true) !== MAGIC) throw refusal("it is not a CAN controller's");
  const [version, modeNumber, count] = [view.getUint16(4, true), view.getUint16(6, true), view.getUint32(8, true)];
  if (version !== VERSION) throw refusal(`it has version ${version}, and this release reads version ${VERSION}`);
  const mode = MODES.at(modeNumber);
  if (!mode) throw refusal(`mode ${modeNumber} is unknown`);
  const limit = mode === "started" ? MAX_UNREAD_FRAMES : 0;
  if (count > limit) throw refusal(`it has ${count} frames, and a ${mode} controller keeps at most ${limit}`);

  const frames: CanFrame[] = [];
  let offset = HEADER_SIZE;
  while (frames.length < count) {
    const start = offset + FRAME_HEADER_SIZE;
    if (start > bytes.length || start + bytes[offset + 5] > bytes.length) {
      throw refusal(`it ends before the end of frame ${frames.length}`);
    }
    const flags = bytes[offset + 4];
    const frame = {
      id: view.getUint32(offset, true),
      data: bytes.slice(start, start + bytes[offset + 5]),
      extended: (flags & EXTENDED) !== 0,
      fd: (flags & FD) !== 0,
      rtr: (flags & RTR) !== 0,
    };
    const fault = flags & ~(EXTENDED | FD | RTR) ? `it has unknown flags, 0x${flags.toString(16)}` : frameFault(frame);
    if (fault) throw refusal(`frame ${frames.length} is wrong: ${fault}`);
    frames.push(frame);
    offset = start + frame.data.length;
  }
  if (offset < bytes.length) throw refusal(`${bytes.length - offset} bytes follow its end`);
  return { mode, frames };
}

function refusal(reason: string): Error {
  return new Error(`Cannot load the state: ${reason}`);
}
