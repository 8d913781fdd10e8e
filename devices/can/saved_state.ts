/** A controller's state for a migration or a snapshot: a `Header`, then a `FrameHeader` and the data for each frame. */
import { le16, le32, struct, u8 } from "../../mod.ts";
import { type CanFrame, frameFault } from "./frame.ts";
import { MAX_UNREAD_FRAMES } from "./inbox.ts";

/** "VCAN" in ASCII. */
const MAGIC = 0x4e414356;
const VERSION = 1;
/** A mode is stored as its index here. */
const MODES = ["stopped", "started", "bus-off"] as const;
const Header = struct({ magic: le32, version: le16, mode: le16, count: le32 });

const [EXTENDED, FD, RTR] = [1, 2, 4];
const FrameHeader = struct({ id: le32, flags: u8, length: u8 });

export type Mode = typeof MODES[number];

export interface ControllerState {
  readonly mode: Mode;
  /** The frames that wait for the guest, oldest first. */
  readonly frames: readonly CanFrame[];
}

export function encodeState({ mode, frames }: ControllerState): Uint8Array {
  const bytes = new Uint8Array(frames.reduce((size, { data }) => size + FrameHeader.size + data.length, Header.size));
  const view = new DataView(bytes.buffer);
  Header.write(view, 0, { magic: MAGIC, version: VERSION, mode: MODES.indexOf(mode), count: frames.length });
  let offset = Header.size;
  for (const { id, data, extended, fd, rtr } of frames) {
    const flags = (extended ? EXTENDED : 0) | (fd ? FD : 0) | (rtr ? RTR : 0);
    FrameHeader.write(view, offset, { id, flags, length: data.length });
    bytes.set(data, offset + FrameHeader.size);
    offset += FrameHeader.size + data.length;
  }
  return bytes;
}

/** Throws unless a controller could have saved `bytes`. */
export function decodeState(bytes: Uint8Array): ControllerState {
  const header = bytes.length >= Header.size ? Header.decode(bytes) : undefined;
  if (header?.magic !== MAGIC) throw loadError("it is not a CAN controller's");
  const { version, count } = header;
  if (version !== VERSION) throw loadError(`it has version ${version}, and this release reads version ${VERSION}`);
  const mode = MODES.at(header.mode);
  if (!mode) throw loadError(`mode ${header.mode} is unknown`);
  const limit = mode === "started" ? MAX_UNREAD_FRAMES : 0;
  if (count > limit) throw loadError(`it has ${count} frames, and a ${mode} controller keeps at most ${limit}`);

  const frames: CanFrame[] = [];
  let offset = Header.size;
  while (frames.length < count) {
    const frame = decodeFrame(bytes, offset, frames.length);
    frames.push(frame);
    offset += FrameHeader.size + frame.data.length;
  }
  if (offset < bytes.length) throw loadError(`${bytes.length - offset} bytes follow its end`);
  return { mode, frames };
}

function decodeFrame(bytes: Uint8Array, offset: number, index: number): CanFrame {
  const start = offset + FrameHeader.size;
  const header = start <= bytes.length && FrameHeader.decode(bytes, offset);
  if (!header || start + header.length > bytes.length) throw loadError(`it ends before the end of frame ${index}`);
  const { id, flags, length } = header;
  const frame = {
    id,
    data: bytes.slice(start, start + length),
    extended: (flags & EXTENDED) !== 0,
    fd: (flags & FD) !== 0,
    rtr: (flags & RTR) !== 0,
  };
  const fault = flags & ~(EXTENDED | FD | RTR) ? `it has unknown flags, 0x${flags.toString(16)}` : frameFault(frame);
  if (fault) throw loadError(`frame ${index} is wrong: ${fault}`);
  return frame;
}

function loadError(reason: string): Error {
  return new Error(`Cannot load the state: ${reason}`);
}
