import { le32 } from "../struct.ts";
import { payload } from "./codec.ts";

/** The largest payload that is accepted. The largest one specified has 2,056 bytes. */
export const MAX_PAYLOAD_SIZE = 4096;

export const VHOST_USER_VERSION = 0x1;
export const VHOST_USER_VERSION_MASK = 0x3;
export const VHOST_USER_REPLY = 0x4;
export const VHOST_USER_NEED_REPLY = 0x8;

export const header = payload({ request: le32, flags: le32, size: le32 });
export const HEADER_SIZE = header.size;
