/**
 * A virtio CAN device, on a SocketCAN interface or on a bus inside the process that scripts can join too.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { CanBus, type CanBusOptions } from "./bus.ts";
export type { CanFrame } from "./frame.ts";
export type { CanNode } from "./node.ts";
export { type CanOptions, serveCan } from "./server.ts";
