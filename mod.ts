/**
 * vhost-user in TypeScript: serve a virtio device to a virtual machine monitor with {@link serve}, or be the monitor with
 * {@link Frontend} and {@link Driver}. Importing has no side effect. The first use needs `--allow-ffi`.
 *
 * An interface that describes what the library hands out, such as {@link Chain} or {@link Queue}, is not for others to
 * implement, and may gain members.
 *
 * @module
 */
export type { FeatureOptions } from "./core/backend/offer.ts";
export { serve, type ServeOptions, type Server, type SocketOptions } from "./core/backend/serve.ts";
export type {
  BurstHandler,
  Connection,
  Device,
  GuestMappings,
  HookResult,
  HostNotifier,
  Message,
  Queue,
  RequestHandler,
} from "./core/device/device.ts";
export type { HandedRing, RingContext, RingEngine, RunningRing } from "./core/device/ring_engine.ts";
export { FileIo, type FileIoOptions } from "./core/file_io/file_io.ts";
export type { FileIoCallback } from "./core/file_io/operation.ts";
export { listen, type ListenAddress, type Listening } from "./core/listen.ts";
export type { Span } from "./core/memory/address_space.ts";
export type { PinnedMemory, ScatteredBuffer } from "./core/memory/scattered_buffer.ts";
export type { SharedMapping, SharedRange } from "./core/protocol/shared_regions.ts";
export type { Chain } from "./core/queue/chain.ts";
export { ChainBatch } from "./core/queue/chain_batch.ts";
export type { DirectBuffers } from "./core/queue/direct_buffers.ts";
export { Readiness, type Watch, watch } from "./core/reactor.ts";

export { AsyncCopies, type CopyEngine, type MemoryCopy, type RequestCopy } from "./core/offload/async_copies.ts";
export { serveRings } from "./core/offload/serve_rings.ts";
export { ThreadCopyEngine } from "./core/offload/thread_copy_engine.ts";
export { workerEngine } from "./core/offload/worker_engine.ts";

export type { GuestBuffer } from "./core/frontend/allocator.ts";
export type { BackendListeners } from "./core/frontend/backend_requests.ts";
export { Driver, type DriverOptions } from "./core/frontend/driver.ts";
export type { DriverQueue } from "./core/frontend/driver_queue.ts";
export { Frontend, type FrontendOptions, type InflightMemory, type PostcopySession } from "./core/frontend/frontend.ts";
export type { QueueSetup, StartedQueue } from "./core/frontend/frontend_queue.ts";
export { MmioDevice, type MmioOptions } from "./core/frontend/mmio.ts";
export { type MemoryRegion, SharedMemory } from "./core/frontend/shared_memory.ts";
export type { XenMapping } from "./core/protocol/xen.ts";

export {
  array,
  be16,
  be32,
  bytes,
  type Field,
  type Fields,
  type InputOf,
  le16,
  le32,
  le64,
  sle32,
  type Struct,
  struct,
  u8,
  type ValueOf,
} from "./core/struct.ts";

export { checkRange, checkType } from "./core/arguments.ts";
export { GuestError, inContext, ProtocolError, RefusedError } from "./core/errors.ts";
export { errorReporter, guarded } from "./core/reporting.ts";
export { SystemError } from "./ffi/libc/errno.ts";
export { Fd } from "./ffi/libc/fd.ts";
export { getSocketOption, setSocketOption } from "./ffi/libc/socket.ts";
export { type ReceivedMessage, receiveMessage, sendMessage } from "./ffi/libc/socket_message.ts";
export type { OpenFile } from "./ffi/libc/threaded_file.ts";

export {
  VHOST_F_LOG_ALL,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_BACKEND_REQ,
  VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_CONFIGURE_MEM_SLOTS,
  VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
  VHOST_USER_PROTOCOL_F_DEVICE_STATE,
  VHOST_USER_PROTOCOL_F_GET_VRING_BASE_INFLIGHT,
  VHOST_USER_PROTOCOL_F_GPA_ADDRESSES,
  VHOST_USER_PROTOCOL_F_HOST_NOTIFIER,
  VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS,
  VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD,
  VHOST_USER_PROTOCOL_F_LOG_SHMFD,
  VHOST_USER_PROTOCOL_F_MQ,
  VHOST_USER_PROTOCOL_F_MTU,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VHOST_USER_PROTOCOL_F_RARP,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VHOST_USER_PROTOCOL_F_RESET_DEVICE,
  VHOST_USER_PROTOCOL_F_SHMEM,
  VHOST_USER_PROTOCOL_F_STATUS,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_NOTIFICATION_DATA,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "./core/protocol/features.ts";
