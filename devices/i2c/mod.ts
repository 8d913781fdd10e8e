/**
 * A virtio I2C adapter, on a bus that has chips of the host or virtual chips that a script provides.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { I2cBus } from "./bus.ts";
export type { I2cChip } from "./chip.ts";
export { type I2cOptions, serveI2c } from "./server.ts";
