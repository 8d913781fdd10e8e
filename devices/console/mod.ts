/**
 * A virtio console device: terminals and named serial ports, whose host ends are web streams.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export type { ConsolePort, ConsoleSize, PortStreams } from "./port.ts";
export { type ConsoleOptions, type ConsoleServer, type PortOptions, serveConsole } from "./server.ts";
