/** The structures of `linux/vduse.h`, with the padding that C gives them. Of a union, only the split ring's member is here. */
import { bytes, le16, le32, le64, struct, u8 } from "../struct.ts";

export const VDUSE_NAME_MAX = 256;

/** The configuration space follows it. */
export const VduseDevConfig = struct({
  name: bytes(VDUSE_NAME_MAX),
  vendor_id: le32,
  device_id: le32,
  features: le64,
  vq_num: le32,
  vq_align: le32,
  reserved: bytes(52),
  config_size: le32,
});
/** The bytes follow it. */
export const VduseConfigData = struct({ offset: le32, length: le32 });
export const VduseIotlbEntry = struct({ offset: le64, start: le64, last: le64, perm: u8, padding: bytes(7) });
export const VduseVqConfig = struct({ index: le32, max_size: le16, reserved: bytes(26) });
export const VduseVqEventfd = struct({ index: le32, fd: le32 });
export const VduseVqInfo = struct({
  index: le32,
  num: le32,
  desc_addr: le64,
  driver_addr: le64,
  device_addr: le64,
  avail_index: le16,
  packed: bytes(6),
  ready: u8,
  padding: bytes(7),
});

export const VDUSE_GET_VQ_STATE = 0;
export const VDUSE_SET_STATUS = 1;
export const VDUSE_UPDATE_IOTLB = 2;
export const VDUSE_REQ_RESULT_OK = 0;
export const VDUSE_REQ_RESULT_FAILED = 1;

export const VduseDevRequest = struct({ type: le32, request_id: le32, reserved: bytes(16), payload: bytes(128) });
export const VduseDevResponse = struct({ request_id: le32, result: le32, reserved: bytes(16), payload: bytes(128) });
/** The payloads. */
export const VduseVqState = struct({ index: le32, avail_index: le16 });
export const VduseDevStatus = struct({ status: u8 });
export const VduseIovaRange = struct({ start: le64, last: le64 });
