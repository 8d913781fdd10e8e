/**
 * A virtio crypto device: AES-CBC, AES-CTR and AES-XTS, alone or chained with an HMAC, by the host's OpenSSL.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { type CryptoOptions, serveCrypto } from "./server.ts";
