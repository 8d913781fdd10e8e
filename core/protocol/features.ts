/** Feature bits, as masks. */

/** The back end marks the pages that it writes, for live migration. */
export const VHOST_F_LOG_ALL: bigint = 1n << 26n;
/** Descriptors may point to tables of further descriptors. */
export const VIRTIO_F_INDIRECT_DESC: bigint = 1n << 28n;
/** Each side says at which index it next wants a notification. */
export const VIRTIO_F_EVENT_IDX: bigint = 1n << 29n;
/** The back end has protocol features, and its rings start disabled. */
export const VHOST_USER_F_PROTOCOL_FEATURES: bigint = 1n << 30n;
/** Virtio 1.0 or later, as opposed to the legacy interface. */
export const VIRTIO_F_VERSION_1: bigint = 1n << 32n;
/** The driver's addresses go through an IOMMU. Offered only on request. */
export const VIRTIO_F_ACCESS_PLATFORM: bigint = 1n << 33n;
/** Packed rings. */
export const VIRTIO_F_RING_PACKED: bigint = 1n << 34n;
/** Requests reach the driver in the order that it made them. Offered only on request. */
export const VIRTIO_F_IN_ORDER: bigint = 1n << 35n;
/** A kick says how far the driver has filled the ring. Only a host notifier gets to see that. Offered only on request. */
export const VIRTIO_F_NOTIFICATION_DATA: bigint = 1n << 38n;

/** Bits 24 to 40 and 43 belong to rings and transports; the rest are a device's own (virtio 1.4, 2.2 Feature Bits). */
export const TRANSPORT_FEATURES: bigint = (((1n << 17n) - 1n) << 24n) | (1n << 43n);

/** The back end reports how many queues it has. */
export const VHOST_USER_PROTOCOL_F_MQ: bigint = 1n << 0n;
/** The dirty log is shared memory. */
export const VHOST_USER_PROTOCOL_F_LOG_SHMFD: bigint = 1n << 1n;
/** A network device announces its guest after a migration. The device's message hook implements it. */
export const VHOST_USER_PROTOCOL_F_RARP: bigint = 1n << 2n;
/** A request can ask to be acknowledged. */
export const VHOST_USER_PROTOCOL_F_REPLY_ACK: bigint = 1n << 3n;
/** The front end tells a network device its MTU. The device's message hook implements it. */
export const VHOST_USER_PROTOCOL_F_MTU: bigint = 1n << 4n;
/** The back end has a channel for requests of its own. */
export const VHOST_USER_PROTOCOL_F_BACKEND_REQ: bigint = 1n << 5n;
/** A crypto device makes sessions on request. The device's message hook implements it. */
export const VHOST_USER_PROTOCOL_F_CRYPTO_SESSION: bigint = 1n << 7n;
/** Postcopy migration. Offered only on request. */
export const VHOST_USER_PROTOCOL_F_PAGEFAULT: bigint = 1n << 8n;
/** The back end holds the device's configuration space. */
export const VHOST_USER_PROTOCOL_F_CONFIG: bigint = 1n << 9n;
/** The back end's own requests may carry fds. */
export const VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD: bigint = 1n << 10n;
/** The driver's kicks can go straight to a page of the device's. A device that calls `setHostNotifier` offers it and `BACKEND_SEND_FD`. */
export const VHOST_USER_PROTOCOL_F_HOST_NOTIFIER: bigint = 1n << 11n;
/** Requests in flight are recorded in memory that outlives the back end. */
export const VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD: bigint = 1n << 12n;
/** The front end can reset the device. */
export const VHOST_USER_PROTOCOL_F_RESET_DEVICE: bigint = 1n << 13n;
/** Kicks, calls and errors can be messages instead of signals on fds. Offered only on request. */
export const VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS: bigint = 1n << 14n;
/** Memory regions are added and removed one by one. */
export const VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS: bigint = 1n << 15n;
/** The front end passes on the device status. */
export const VHOST_USER_PROTOCOL_F_STATUS: bigint = 1n << 16n;
/** Regions can be a Xen domain's frames or grants. Offered only on request. */
export const VHOST_USER_PROTOCOL_F_XEN_MMAP: bigint = 1n << 17n;
/** The device's own state can be saved and loaded. */
export const VHOST_USER_PROTOCOL_F_DEVICE_STATE: bigint = 1n << 19n;
/** A ring stops without waiting for its requests, which stay in the inflight region. Offered only on request. */
export const VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT: bigint = 1n << 20n;
/** The front end gives guest-physical addresses in place of its own. Offered only on request. */
export const VHOST_USER_PROTOCOL_F_GPA_ADDRESSES: bigint = 1n << 21n;
/** The device has shared memory regions, and has the front end map files into them. */
export const VHOST_USER_PROTOCOL_F_SHMEM: bigint = 1n << 22n;
/** Not waiting has a request of its own, and GET_VRING_BASE waits again. It comes with GET_VRING_BASE_INFLIGHT. */
export const VHOST_USER_PROTOCOL_F_GET_VRING_BASE_SKIP_DRAIN: bigint = 1n << 23n;

/** What a back end needs to send requests of its own and learn their outcome. */
export const ACKED_CHANNEL: bigint = VHOST_USER_PROTOCOL_F_BACKEND_REQ | VHOST_USER_PROTOCOL_F_REPLY_ACK;

/** Names by bit number. */
export type BitNames = Readonly<Record<number, string>>;

export const FEATURE_NAMES: BitNames = {
  24: "NOTIFY_ON_EMPTY",
  26: "LOG_ALL",
  27: "ANY_LAYOUT",
  28: "INDIRECT_DESC",
  29: "EVENT_IDX",
  30: "PROTOCOL_FEATURES",
  32: "VERSION_1",
  33: "ACCESS_PLATFORM",
  34: "RING_PACKED",
  35: "IN_ORDER",
  36: "ORDER_PLATFORM",
  37: "SR_IOV",
  38: "NOTIFICATION_DATA",
  39: "NOTIF_CONFIG_DATA",
  40: "RING_RESET",
  43: "SUSPEND",
};

export const PROTOCOL_FEATURE_NAMES: BitNames = [
  "MQ",
  "LOG_SHMFD",
  "RARP",
  "REPLY_ACK",
  "MTU",
  "BACKEND_REQ",
  "CROSS_ENDIAN",
  "CRYPTO_SESSION",
  "PAGEFAULT",
  "CONFIG",
  "BACKEND_SEND_FD",
  "HOST_NOTIFIER",
  "INFLIGHT_SHMFD",
  "RESET_DEVICE",
  "INBAND_NOTIFICATIONS",
  "CONFIGURE_MEM_SLOTS",
  "STATUS",
  "XEN_MMAP",
  "SHARED_OBJECT",
  "DEVICE_STATE",
  "GET_VRING_BASE_INFLIGHT",
  "GPA_ADDRESSES",
  "SHMEM",
  "GET_VRING_BASE_SKIP_DRAIN",
];

/** The name of each bit in `mask`, or `bit N` where there is none. */
export function nameBits(mask: bigint, names: BitNames): string[] {
  const found = [];
  for (let bit = 0; bit < 64; bit++) if (mask >> BigInt(bit) & 1n) found.push(names[bit] ?? `bit ${bit}`);
  return found;
}
