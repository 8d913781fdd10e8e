/** The messages of the display socket: QEMU's docs/interop/vhost-user-gpu.rst, with the field names of its C structures. */
import { type Field, le32, le64, struct } from "../../mod.ts";
import { CtrlHdr, RespDisplayInfo, RespEdid } from "./protocol.ts";

export const VHOST_USER_GPU_MSG_FLAG_REPLY = 4;
export const VHOST_USER_GPU_PROTOCOL_F_EDID = 1n << 0n;
export const VHOST_USER_GPU_PROTOCOL_F_DMABUF2 = 1n << 1n;

/** Like le32, but it wraps a value that does not fit. A cursor's position, for one, can be negative. */
const u32: Field<number> = { ...le32, write: (view, offset, value) => view.setUint32(offset, value, true) };

/** Unlike on the main socket, `flags` holds no version. `size` is that of the payload. */
export const Header = struct({ request: le32, flags: le32, size: le32 });

const Empty = struct({});
const Features = struct({ features: le64 });
const CursorPos = struct({ scanout_id: u32, x: u32, y: u32 });
const CursorUpdate = struct({ pos: CursorPos, hot_x: u32, hot_y: u32 });
const Scanout = struct({ scanout_id: u32, width: u32, height: u32 });
const Update = struct({ scanout_id: u32, x: u32, y: u32, width: u32, height: u32 });
const DmabufScanout = struct({
  scanout_id: u32,
  x: u32,
  y: u32,
  width: u32,
  height: u32,
  fd_width: u32,
  fd_height: u32,
  fd_stride: u32,
  fd_flags: u32,
  fd_drm_fourcc: u32,
});
const DmabufScanout2 = struct({ dmabuf_scanout: DmabufScanout, modifier: le64 });
const EdidRequest = struct({ scanout_id: u32 });
const DisplayInfoReply = struct({ hdr: CtrlHdr, body: RespDisplayInfo });
const EdidReply = struct({ hdr: CtrlHdr, body: RespEdid });

// An update is sent for every change to the screen. Writing its fields directly is faster than the generic `write`,
// which shows in the benchmark "gpu 64x64 rectangles".
const UPDATE = Update.offsets;
Update.write = (view, at, { scanout_id = 0, x = 0, y = 0, width = 0, height = 0 }) => {
  view.setUint32(at + UPDATE.scanout_id, scanout_id, true);
  view.setUint32(at + UPDATE.x, x, true);
  view.setUint32(at + UPDATE.y, y, true);
  view.setUint32(at + UPDATE.width, width, true);
  view.setUint32(at + UPDATE.height, height, true);
};

/** A message that the back end sends. */
export interface MessageType<Payload = never> {
  readonly request: number;
  /** The name that traces and errors use. */
  readonly name: string;
  readonly payload: Field<unknown, Payload>;
}

/** A message to which the display replies. */
export interface QueryType<Payload = never, Reply = unknown> extends MessageType<Payload> {
  readonly reply: Field<Reply, never>;
}

const namesByRequest = new Map<number, string>();

function message<Payload>(request: number, name: string, payload: Field<unknown, Payload>): MessageType<Payload> {
  namesByRequest.set(request, `GPU_${name}`);
  return { request, name: nameOf(request), payload };
}

export function nameOf(request: number): string {
  return namesByRequest.get(request) ?? `GPU_${request}`;
}

export const VHOST_USER_GPU_GET_PROTOCOL_FEATURES = { ...message(1, "GET_PROTOCOL_FEATURES", Empty), reply: Features };
export const VHOST_USER_GPU_SET_PROTOCOL_FEATURES = message(2, "SET_PROTOCOL_FEATURES", Features);
export const VHOST_USER_GPU_GET_DISPLAY_INFO = { ...message(3, "GET_DISPLAY_INFO", Empty), reply: DisplayInfoReply };
export const VHOST_USER_GPU_CURSOR_POS = message(4, "CURSOR_POS", CursorPos);
export const VHOST_USER_GPU_CURSOR_POS_HIDE = message(5, "CURSOR_POS_HIDE", CursorPos);
/** The cursor's 64x64 pixels follow. */
export const VHOST_USER_GPU_CURSOR_UPDATE = message(6, "CURSOR_UPDATE", CursorUpdate);
export const VHOST_USER_GPU_SCANOUT = message(7, "SCANOUT", Scanout);
/** The rectangle's pixels follow. */
export const VHOST_USER_GPU_UPDATE = message(8, "UPDATE", Update);
export const VHOST_USER_GPU_DMABUF_SCANOUT = message(9, "DMABUF_SCANOUT", DmabufScanout);
export const VHOST_USER_GPU_DMABUF_UPDATE = { ...message(10, "DMABUF_UPDATE", Update), reply: Empty };
export const VHOST_USER_GPU_GET_EDID = { ...message(11, "GET_EDID", EdidRequest), reply: EdidReply };
export const VHOST_USER_GPU_DMABUF_SCANOUT2 = message(12, "DMABUF_SCANOUT2", DmabufScanout2);

/** The size of the longest message, not counting pixels. */
export const MAX_HEAD_SIZE = Header.size + DmabufScanout2.size;
export const MAX_REPLY_SIZE = Header.size + EdidReply.size;
