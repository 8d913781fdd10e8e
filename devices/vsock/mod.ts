/**
 * A virtio socket device: connections between a guest and the host's sockets, a script, or sibling guests.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { VsockGroup } from "./group.ts";
export type { VsockListener } from "./port_listener.ts";
export { serveVsock, type VsockOptions, type VsockPortOptions, type VsockServer } from "./server.ts";
export type { VsockConnection } from "./stream_endpoint.ts";
