import { struct } from "./codec.ts";

export const HEADER_SIZE = 12;
/** The largest payload that is accepted. The largest one specified has 2,056 bytes. */
export const MAX_PAYLOAD_SIZE = 4096;

export const VHOST_USER_VERSION = 0x1;
export const VHOST_USER_VERSION_MASK = 0x3;
export const VHOST_USER_REPLY = 0x4;
export const VHOST_USER_NEED_REPLY = 0x8;

export const header = struct(HEADER_SIZE, { request: [32, 0], flags: [32, 4], size: [32, 8] });
