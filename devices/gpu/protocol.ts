/** virtio 1.4, 5.7 GPU Device. */
import { GuestError } from "../../mod.ts";

export const VIRTIO_GPU_F_VIRGL = 1n << 0n;
export const VIRTIO_GPU_F_EDID = 1n << 1n;

export const VIRTIO_GPU_MAX_SCANOUTS = 16;
export const VIRTIO_GPU_FLAG_FENCE = 1;
export const VIRTIO_GPU_RESOURCE_FLAG_Y_0_TOP = 1;

/** `struct virtio_gpu_ctrl_hdr`, and the offsets in it after the type. */
export const HEADER_SIZE = 24;
export const HEADER_FLAGS = 4;
export const HEADER_FENCE = 8;
export const HEADER_CONTEXT = 16;

export const VIRTIO_GPU_CMD_UPDATE_CURSOR = 0x300;
export const VIRTIO_GPU_CMD_MOVE_CURSOR = 0x301;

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

/** The 32-bit words for one scanout in a display info response: a rectangle, enabled, flags. */
export const MODE_WORDS = 6;
export const MAX_EDID_BYTES = 1024;
/** A cursor's width and height. */
export const CURSOR_SIZE = 64;

/** A command that gets the error response `type`. */
export class CommandError extends GuestError {
  constructor(readonly type: number, reason: string) {
    super(reason);
  }
}

export function invalid(reason: string): CommandError {
  return new CommandError(VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER, reason);
}

/** The type of the response to a command that threw. */
export function responseTo(error: unknown): number {
  if (error instanceof CommandError) return error.type;
  return error instanceof GuestError ? VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER : VIRTIO_GPU_RESP_ERR_UNSPEC;
}
