/**
 * A virtio block device. Its storage is a raw file, a block device of the host, memory, or an object of your own.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export type { DiskOptions } from "./disk.ts";
export { DiskImage, type DiskImageOptions } from "./image.ts";
export { RamDisk } from "./ram_disk.ts";
export { type BlockOptions, type BlockServer, serveBlock } from "./server.ts";
export type { BlockStorage, Topology } from "./storage.ts";
