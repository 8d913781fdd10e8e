import {
  type Connection,
  type Device,
  errorReporter,
  GuestError,
  inContext,
  le32,
  serve,
  type Server,
  type SocketOptions,
  struct,
  u8,
  VHOST_F_LOG_ALL,
} from "../../mod.ts";
import { Disk, type DiskOptions } from "./disk.ts";
import { VIRTIO_ID_BLOCK, VirtioBlkConfig } from "./protocol.ts";
import { DiskHandler } from "./requests.ts";
import { WriteCache } from "./write_cache.ts";

const STATE_VERSION = 1;
const SavedState = struct({ version: le32, writeback: u8, driver_knows: u8, flush_failed: u8 });

/** Options of {@link serveBlock}. */
export interface BlockOptions extends SocketOptions, DiskOptions {}

/** A served disk. */
export interface BlockServer extends Server {
  /** The size that the guest sees, in bytes. It is that of the storage, rounded down to whole blocks. */
  readonly size: number;
  /** Tells the guest that the storage has grown. It rejects if the storage has shrunk, and the guest keeps the old size. */
  updateSize(): Promise<void>;
}

/**
 * Serves a virtio block device. Throws if an option is wrong or the socket cannot be set up.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { RamDisk, serveBlock } from "@vhostkit/vhostkit/block";
 *
 * const socketPath = `/tmp/${crypto.randomUUID()}.sock`;
 * await using server = serveBlock({ socketPath, storage: new RamDisk(2 ** 20), serial: "scratch" });
 * assert.equal(server.size, 2 ** 20);
 * ```
 */
export function serveBlock(options: BlockOptions): BlockServer {
  const disk = new Disk(options, errorReporter(options.onError));
  let current: Connection | undefined;
  const server = serve({
    ...options,
    device: (connection) => createDevice(disk, current = connection, () => current = undefined),
  });
  return {
    ...server,
    get size() {
      return disk.size;
    },
    async updateSize() {
      await disk.storage.refresh?.();
      disk.updateSize();
      current?.notifyConfigChange();
    },
  };
}

function createDevice(disk: Disk, connection: Connection, onClose: () => void): Device {
  const cache = new WriteCache(disk.writeCache, disk.file?.isActive() === false);
  /** A flush that must end before the front end gets its next answer. A lock cannot see to that: not all reach another host. */
  let beforeReply: (() => Promise<void>) | undefined;
  return {
    deviceId: VIRTIO_ID_BLOCK,
    features: disk.features,
    // A request that a stop gave up on could fail in the guest, though the disk was only slow.
    stopTimeoutMs: Infinity,
    queues: new Array(disk.queueCount).fill(new DiskHandler(disk, cache)),
    get config() {
      return disk.config(cache.writeback);
    },
    // The setting outlasts a reboot, because QEMU shows the next driver its own copy of it.
    onConfigWrite(offset, bytes) {
      const writeback = bytes[VirtioBlkConfig.offsets.writeback - offset];
      if (writeback === undefined) throw new GuestError("only the field `writeback` can be written");
      cache.set(writeback !== 0);
      // A driver sends no more flushes once it has switched the cache off.
      if (writeback === 0) {
        beforeReply ??= () =>
          disk.flusher.flush().catch((error) => disk.report(inContext("Cannot flush the disk", error)));
      }
    },
    beforeMessage: (message) => cache.onMessage(message),
    afterMessage() {
      const work = beforeReply;
      beforeReply = undefined;
      return work?.();
    },
    onFeatures: (features) => cache.setFeatures(features),
    onQueueEnable() {
      beforeReply = undefined;
      disk.gate.queueStarted();
    },
    onQueueDisable(queue) {
      const wasLast = !connection.queues.some(({ enabled }) => enabled);
      const migrating = (connection.features & VHOST_F_LOG_ALL) !== 0n;
      disk.gate.queueStopped(queue, wasLast);
      if (wasLast) beforeReply = () => disk.gate.guestStopped(migrating);
    },
    onClose,
    saveState: () =>
      SavedState.encode({
        version: STATE_VERSION,
        writeback: cache.writeback,
        driver_knows: Number(cache.inUse),
        flush_failed: Number(disk.flusher.failed),
      }),
    loadState(state) {
      const version = state.length >= le32.size ? struct({ version: le32 }).decode(state).version : undefined;
      if (version !== STATE_VERSION || state.length !== SavedState.size) {
        throw new Error(`the state has version ${version} and ${state.length} bytes, and only version 1 is known`);
      }
      const { writeback, driver_knows, flush_failed } = SavedState.decode(state);
      if (driver_knows || !writeback) cache.set(writeback !== 0);
      disk.flusher.failed ||= flush_failed !== 0;
    },
  };
}
