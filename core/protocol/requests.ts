/** The one table of requests. The back end, the front end and the trace all work from it. */
import type { Codec, ValueOf } from "./codec.ts";
import {
  VHOST_USER_PROTOCOL_F_BACKEND_REQ as BACKEND_REQ,
  VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD as BACKEND_SEND_FD,
  VHOST_USER_PROTOCOL_F_CONFIG as CONFIG,
  VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS as CONFIGURE_MEM_SLOTS,
  VHOST_USER_PROTOCOL_F_DEVICE_STATE as DEVICE_STATE,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN as SKIP_DRAIN,
  VHOST_USER_PROTOCOL_F_HOST_NOTIFIER as HOST_NOTIFIER,
  VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS as INBAND_NOTIFICATIONS,
  VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD as INFLIGHT_SHMFD,
  VHOST_USER_PROTOCOL_F_LOG_SHMFD as LOG_SHMFD,
  VHOST_USER_PROTOCOL_F_MQ as MQ,
  VHOST_USER_PROTOCOL_F_PAGEFAULT as PAGEFAULT,
  VHOST_USER_PROTOCOL_F_RESET_DEVICE as RESET_DEVICE,
  VHOST_USER_PROTOCOL_F_SHMEM as SHMEM,
  VHOST_USER_PROTOCOL_F_STATUS as STATUS,
} from "./features.ts";
import {
  configSpace,
  empty,
  inflightArea,
  iotlbMessage,
  logArea,
  memoryTable,
  NO_FD,
  opaque,
  singleRegion,
  stateTransfer,
  u64,
  vringAddress,
  vringArea,
  vringFile,
  vringState,
} from "./payloads.ts";
import { regionSizes, sharedMapping } from "./shared_regions.ts";

export interface RequestType {
  readonly code: number;
  /** The protocol feature that the request depends on. */
  readonly needs?: bigint;
  readonly payload: Codec<unknown>;
  /** Present if the request has a reply of its own. Any other request may ask for an ack. */
  readonly reply?: Codec<unknown>;
  /** The request is acked whether or not it asks to be, because QEMU waits for that. */
  readonly alwaysAck?: boolean;
  /** The request may carry fds. */
  readonly fds?: boolean;
  /** The payload of the reply that means "refused", where the specification has one. */
  readonly refusal?: Uint8Array;
}

const NOTHING = new Uint8Array();

/** From the front end to the back end. */
export const REQUESTS = {
  GET_FEATURES: { code: 1, payload: empty, reply: u64 },
  SET_FEATURES: { code: 2, payload: u64 },
  SET_OWNER: { code: 3, payload: empty },
  RESET_OWNER: { code: 4, payload: empty },
  SET_MEM_TABLE: { code: 5, payload: memoryTable, fds: true },
  // Back ends reply with 0, 8 or 16 bytes, so the reply's payload is ignored.
  SET_LOG_BASE: { code: 6, needs: LOG_SHMFD, payload: logArea, reply: opaque, fds: true },
  SET_LOG_FD: { code: 7, needs: LOG_SHMFD, payload: opaque, fds: true },
  SET_VRING_NUM: { code: 8, payload: vringState },
  SET_VRING_ADDR: { code: 9, payload: vringAddress },
  SET_VRING_BASE: { code: 10, payload: vringState },
  GET_VRING_BASE: { code: 11, payload: vringState, reply: vringState },
  SET_VRING_KICK: { code: 12, payload: vringFile, fds: true },
  SET_VRING_CALL: { code: 13, payload: vringFile, fds: true },
  SET_VRING_ERR: { code: 14, payload: vringFile, fds: true },
  GET_PROTOCOL_FEATURES: { code: 15, payload: empty, reply: u64 },
  SET_PROTOCOL_FEATURES: { code: 16, payload: u64 },
  GET_QUEUE_NUM: { code: 17, needs: MQ, payload: empty, reply: u64 },
  SET_VRING_ENABLE: { code: 18, payload: vringState },
  SEND_RARP: { code: 19, payload: u64 },
  NET_SET_MTU: { code: 20, payload: u64 },
  SET_BACKEND_REQ_FD: { code: 21, needs: BACKEND_REQ, payload: empty, fds: true },
  IOTLB_MSG: { code: 22, payload: iotlbMessage, alwaysAck: true },
  SET_VRING_ENDIAN: { code: 23, payload: vringState },
  GET_CONFIG: { code: 24, needs: CONFIG, payload: configSpace, reply: configSpace, refusal: NOTHING },
  SET_CONFIG: { code: 25, needs: CONFIG, payload: configSpace },
  CREATE_CRYPTO_SESSION: { code: 26, payload: opaque, reply: opaque },
  CLOSE_CRYPTO_SESSION: { code: 27, payload: u64 },
  POSTCOPY_ADVISE: { code: 28, needs: PAGEFAULT, payload: empty, reply: opaque, refusal: NOTHING },
  POSTCOPY_LISTEN: { code: 29, needs: PAGEFAULT, payload: empty, alwaysAck: true },
  POSTCOPY_END: { code: 30, needs: PAGEFAULT, payload: empty, alwaysAck: true },
  GET_INFLIGHT_FD: {
    code: 31,
    needs: INFLIGHT_SHMFD,
    payload: inflightArea,
    reply: inflightArea,
    refusal: new Uint8Array(inflightArea.size),
  },
  SET_INFLIGHT_FD: { code: 32, needs: INFLIGHT_SHMFD, payload: inflightArea, fds: true },
  GPU_SET_SOCKET: { code: 33, payload: empty, fds: true },
  RESET_DEVICE: { code: 34, needs: RESET_DEVICE, payload: empty },
  VRING_KICK: { code: 35, needs: INBAND_NOTIFICATIONS, payload: vringState },
  GET_MAX_MEM_SLOTS: { code: 36, needs: CONFIGURE_MEM_SLOTS, payload: empty, reply: u64 },
  ADD_MEM_REG: { code: 37, needs: CONFIGURE_MEM_SLOTS, payload: singleRegion, fds: true },
  REM_MEM_REG: { code: 38, needs: CONFIGURE_MEM_SLOTS, payload: singleRegion, fds: true },
  SET_STATUS: { code: 39, needs: STATUS, payload: u64 },
  GET_STATUS: { code: 40, needs: STATUS, payload: empty, reply: u64 },
  GET_SHARED_OBJECT: { code: 41, payload: opaque, reply: opaque, refusal: NOTHING },
  SET_DEVICE_STATE_FD: {
    code: 42,
    needs: DEVICE_STATE,
    payload: stateTransfer,
    reply: u64,
    fds: true,
    refusal: u64.encode(NO_FD | 1n),
  },
  CHECK_DEVICE_STATE: { code: 43, needs: DEVICE_STATE, payload: empty, reply: u64, refusal: u64.encode(1n) },
  // The refusal is a count of 0 regions, with its padding and 256 sizes.
  GET_SHMEM_CONFIG: {
    code: 44,
    needs: SHMEM,
    payload: empty,
    reply: regionSizes,
    refusal: new Uint8Array(8 + 256 * 8),
  },
  GET_VRING_BASE_SKIP_DRAIN: { code: 45, needs: SKIP_DRAIN, payload: vringState, reply: vringState },
} as const satisfies RequestTable;

/** From the back end to the front end, on the back-end channel. */
export const BACKEND_REQUESTS = {
  BACKEND_IOTLB_MSG: { code: 1, payload: iotlbMessage },
  BACKEND_CONFIG_CHANGE_MSG: { code: 2, payload: empty },
  BACKEND_VRING_HOST_NOTIFIER_MSG: { code: 3, needs: HOST_NOTIFIER | BACKEND_SEND_FD, payload: vringArea, fds: true },
  BACKEND_VRING_CALL: { code: 4, needs: INBAND_NOTIFICATIONS, payload: vringState },
  BACKEND_VRING_ERR: { code: 5, needs: INBAND_NOTIFICATIONS, payload: vringState },
  BACKEND_SHARED_OBJECT_ADD: { code: 6, payload: opaque },
  BACKEND_SHARED_OBJECT_REMOVE: { code: 7, payload: opaque },
  BACKEND_SHARED_OBJECT_LOOKUP: { code: 8, payload: opaque, reply: u64, refusal: u64.encode(1n) },
  BACKEND_SHMEM_MAP: { code: 9, needs: SHMEM, payload: sharedMapping, fds: true },
  BACKEND_SHMEM_UNMAP: { code: 10, needs: SHMEM, payload: sharedMapping },
} as const satisfies RequestTable;

export type RequestTable = Readonly<Record<string, RequestType>>;
export type RequestName = keyof typeof REQUESTS;
export type PayloadOf<R extends RequestType> = ValueOf<R["payload"]>;
export type ReplyOf<R extends RequestType> = R extends { reply: Codec<infer T> } ? T : void;

/** The name of a request, or `request N` for one that the table lacks. */
export function nameOf(table: RequestTable, code: number): string {
  // The tables list their requests in order from 1, with no gaps.
  return Object.keys(table)[code - 1] ?? `request ${code}`;
}
