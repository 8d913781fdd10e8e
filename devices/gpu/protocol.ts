/**
 * The constants and structures of virtio 1.4, 5.7 GPU Device. Every command and response starts with {@link CtrlHdr},
 * so the other structures leave that field out. The specification has no structures for most 3D commands, and those
 * follow Linux's `virtio_gpu.h`.
 */
import { array, bytes, type Field, GuestError, le32, le64, struct, u8, type ValueOf } from "../../mod.ts";

export const VIRTIO_GPU_F_VIRGL = 1n << 0n;
export const VIRTIO_GPU_F_EDID = 1n << 1n;

export const VIRTIO_GPU_MAX_SCANOUTS = 16;
export const VIRTIO_GPU_FLAG_FENCE = 1;
export const VIRTIO_GPU_RESOURCE_FLAG_Y_0_TOP = 1;

export const VIRTIO_GPU_CAPSET_VIRGL = 1;
export const VIRTIO_GPU_CAPSET_VIRGL2 = 2;

// A format's name gives the order of a pixel's bytes in memory.
export const VIRTIO_GPU_FORMAT_B8G8R8A8_UNORM = 1;
export const VIRTIO_GPU_FORMAT_B8G8R8X8_UNORM = 2;
export const VIRTIO_GPU_FORMAT_A8R8G8B8_UNORM = 3;
export const VIRTIO_GPU_FORMAT_X8R8G8B8_UNORM = 4;
export const VIRTIO_GPU_FORMAT_R8G8B8A8_UNORM = 67;
export const VIRTIO_GPU_FORMAT_X8B8G8R8_UNORM = 68;
export const VIRTIO_GPU_FORMAT_A8B8G8R8_UNORM = 121;
export const VIRTIO_GPU_FORMAT_R8G8B8X8_UNORM = 134;

export const VIRTIO_GPU_RESP_OK_NODATA = 0x1100;
export const VIRTIO_GPU_RESP_OK_DISPLAY_INFO = 0x1101;
export const VIRTIO_GPU_RESP_OK_CAPSET_INFO = 0x1102;
export const VIRTIO_GPU_RESP_OK_CAPSET = 0x1103;
export const VIRTIO_GPU_RESP_OK_EDID = 0x1104;
export const VIRTIO_GPU_RESP_ERR_UNSPEC = 0x1200;
export const VIRTIO_GPU_RESP_ERR_OUT_OF_MEMORY = 0x1201;
export const VIRTIO_GPU_RESP_ERR_INVALID_SCANOUT_ID = 0x1202;
export const VIRTIO_GPU_RESP_ERR_INVALID_RESOURCE_ID = 0x1203;
export const VIRTIO_GPU_RESP_ERR_INVALID_CONTEXT_ID = 0x1204;
export const VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER = 0x1205;

/** A cursor's width and height in pixels. */
export const CURSOR_SIZE = 64;
/** The size of a context's `debug_name`. */
export const MAX_NAME_BYTES = 64;

/** An le64 that is read as a `number`. A value from 2^53 up is rounded, but is still too large for every bounds check. */
const le64Number: Field<number> = {
  ...le64,
  read: (view, offset) => view.getUint32(offset, true) + view.getUint32(offset + 4, true) * 2 ** 32,
};

/** The last field, `blob_alignment`, is left out because its feature is not offered. */
export const Config = struct({ events_read: le32, events_clear: le32, num_scanouts: le32, num_capsets: le32 });

export const CtrlHdr = struct({
  type: le32,
  flags: le32,
  fence_id: le64,
  ctx_id: le32,
  ring_idx: u8,
  padding: bytes(3),
});

const Rect = struct({ x: le32, y: le32, width: le32, height: le32 });
export const Box = struct({ x: le32, y: le32, z: le32, w: le32, h: le32, d: le32 });
export const MemEntry = struct({ addr: le64, length: le32, padding: le32 });

const HeaderOnly = struct({});
const ResourceId = struct({ resource_id: le32, padding: le32 });

const ResourceFlush = struct({ r: Rect, resource_id: le32, padding: le32 });
const TransferToHost2d = struct({ r: Rect, offset: le64Number, resource_id: le32, padding: le32 });

// A guest sends these two commands for every change to the screen. Reading their fields directly is faster than the
// generic `read`, which shows in the benchmark "gpu 64x64 rectangles".
const [RECT, FLUSH, TRANSFER] = [Rect.offsets, ResourceFlush.offsets, TransferToHost2d.offsets];

function readRect(view: DataView, at: number): ValueOf<typeof Rect> {
  return {
    x: view.getUint32(at + RECT.x, true),
    y: view.getUint32(at + RECT.y, true),
    width: view.getUint32(at + RECT.width, true),
    height: view.getUint32(at + RECT.height, true),
  };
}

ResourceFlush.read = (view, at) => ({
  r: readRect(view, at + FLUSH.r),
  resource_id: view.getUint32(at + FLUSH.resource_id, true),
  padding: 0,
});

TransferToHost2d.read = (view, at) => ({
  r: readRect(view, at + TRANSFER.r),
  offset: le64Number.read(view, at + TRANSFER.offset),
  resource_id: view.getUint32(at + TRANSFER.resource_id, true),
  padding: 0,
});

export const ResourceCreate3d = struct({
  resource_id: le32,
  target: le32,
  format: le32,
  bind: le32,
  width: le32,
  height: le32,
  depth: le32,
  array_size: le32,
  last_level: le32,
  nr_samples: le32,
  flags: le32,
  padding: le32,
});

export const TransferHost3d = struct({
  box: Box,
  offset: le64Number,
  resource_id: le32,
  level: le32,
  stride: le32,
  layer_stride: le32,
});

/** The commands of the control queue: the `type` in each one's header, and the fields that follow the header. */
export const CONTROL_COMMANDS = {
  VIRTIO_GPU_CMD_GET_DISPLAY_INFO: { type: 0x100, body: HeaderOnly },
  VIRTIO_GPU_CMD_RESOURCE_CREATE_2D: {
    type: 0x101,
    body: struct({ resource_id: le32, format: le32, width: le32, height: le32 }),
  },
  VIRTIO_GPU_CMD_RESOURCE_UNREF: { type: 0x102, body: ResourceId },
  VIRTIO_GPU_CMD_SET_SCANOUT: { type: 0x103, body: struct({ r: Rect, scanout_id: le32, resource_id: le32 }) },
  VIRTIO_GPU_CMD_RESOURCE_FLUSH: { type: 0x104, body: ResourceFlush },
  VIRTIO_GPU_CMD_TRANSFER_TO_HOST_2D: { type: 0x105, body: TransferToHost2d },
  /** `nr_entries` of {@link MemEntry} follow. */
  VIRTIO_GPU_CMD_RESOURCE_ATTACH_BACKING: { type: 0x106, body: struct({ resource_id: le32, nr_entries: le32 }) },
  VIRTIO_GPU_CMD_RESOURCE_DETACH_BACKING: { type: 0x107, body: ResourceId },
  VIRTIO_GPU_CMD_GET_CAPSET_INFO: { type: 0x108, body: struct({ capset_index: le32, padding: le32 }) },
  VIRTIO_GPU_CMD_GET_CAPSET: { type: 0x109, body: struct({ capset_id: le32, capset_version: le32 }) },
  VIRTIO_GPU_CMD_GET_EDID: { type: 0x10a, body: struct({ scanout: le32, padding: le32 }) },

  VIRTIO_GPU_CMD_CTX_CREATE: {
    type: 0x200,
    body: struct({ nlen: le32, context_init: le32, debug_name: bytes(MAX_NAME_BYTES) }),
  },
  VIRTIO_GPU_CMD_CTX_DESTROY: { type: 0x201, body: HeaderOnly },
  VIRTIO_GPU_CMD_CTX_ATTACH_RESOURCE: { type: 0x202, body: ResourceId },
  VIRTIO_GPU_CMD_CTX_DETACH_RESOURCE: { type: 0x203, body: ResourceId },
  VIRTIO_GPU_CMD_RESOURCE_CREATE_3D: { type: 0x204, body: ResourceCreate3d },
  VIRTIO_GPU_CMD_TRANSFER_TO_HOST_3D: { type: 0x205, body: TransferHost3d },
  VIRTIO_GPU_CMD_TRANSFER_FROM_HOST_3D: { type: 0x206, body: TransferHost3d },
  /** A command stream of `size` bytes follows. */
  VIRTIO_GPU_CMD_SUBMIT_3D: { type: 0x207, body: struct({ size: le32, padding: le32 }) },
};

// Both commands of the cursor queue have the fields of `UpdateCursor`.
export const VIRTIO_GPU_CMD_UPDATE_CURSOR = 0x300;
export const VIRTIO_GPU_CMD_MOVE_CURSOR = 0x301;

const CursorPos = struct({ scanout_id: le32, x: le32, y: le32, padding: le32 });
export const UpdateCursor = struct({ pos: CursorPos, resource_id: le32, hot_x: le32, hot_y: le32, padding: le32 });

const DisplayOne = struct({ r: Rect, enabled: le32, flags: le32 });
export const RespDisplayInfo = struct({ pmodes: array(DisplayOne, VIRTIO_GPU_MAX_SCANOUTS) });
export const RespEdid = struct({ size: le32, padding: le32, edid: bytes(1024) });
export const RespCapsetInfo = struct({
  capset_id: le32,
  capset_max_version: le32,
  capset_max_size: le32,
  padding: le32,
});

/** Thrown by a command to make it fail with the error response `type`. */
export class CommandError extends GuestError {
  constructor(readonly type: number, reason: string) {
    super(reason);
  }
}

export function invalidParameter(reason: string): CommandError {
  return new CommandError(VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER, reason);
}

/** The type of the response to a command that threw `error`. */
export function responseTo(error: unknown): number {
  if (error instanceof CommandError) return error.type;
  return error instanceof GuestError ? VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER : VIRTIO_GPU_RESP_ERR_UNSPEC;
}
