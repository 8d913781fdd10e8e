/**
 * A virtio GPIO controller, on a chip of the host or on virtual lines that a script reads and drives.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { GpioLine, type GpioLineOptions } from "./line.ts";
export { type GpioOptions, serveGpio } from "./server.ts";
