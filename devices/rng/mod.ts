/**
 * A virtio entropy device, with a replaceable source and a rate limit.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { type RngOptions, serveRng } from "./server.ts";
export { EntropyFile, type EntropySource } from "./source.ts";
