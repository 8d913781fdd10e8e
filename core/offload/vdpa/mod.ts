/**
 * Serves a vDPA device on a vhost-user socket. The guest's rings go to the device, so requests do not pass through this
 * process, except during a migration.
 *
 * @module
 */
export type { FeatureOptions } from "../../backend/offer.ts";
export type { Server, SocketOptions } from "../../backend/serve.ts";
export { serveVdpa, type VdpaOptions, type VdpaServer } from "./server.ts";
