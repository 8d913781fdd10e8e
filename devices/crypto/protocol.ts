/** virtio 1.4, 5.9 Crypto Device. */
import { GuestError, inContext } from "../../mod.ts";

// virtio 1.4, 5.9.9.1 Operation Status, keeps BADMSG for a failed AEAD check, and NOSPC for VIRTIO_CRYPTO_F_REVISION_1.
export const VIRTIO_CRYPTO_OK = 0;
export const VIRTIO_CRYPTO_ERR = 1;
export const VIRTIO_CRYPTO_NOTSUPP = 3;
export const VIRTIO_CRYPTO_INVSESS = 4;

export const VIRTIO_CRYPTO_CIPHER_ENCRYPT = 0;
export const VIRTIO_CRYPTO_CIPHER_DECRYPT = 1;
export const VIRTIO_CRYPTO_CIPHER_CREATE_SESSION = 2;

export const VIRTIO_CRYPTO_OP_ENCRYPT = 1;
export const VIRTIO_CRYPTO_OP_DECRYPT = 2;
export const VIRTIO_CRYPTO_SYM_OP_CIPHER = 1;
export const VIRTIO_CRYPTO_SYM_OP_ALGORITHM_CHAINING = 2;
export const VIRTIO_CRYPTO_SYM_HASH_MODE_AUTH = 2;
export const VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_HASH_THEN_CIPHER = 1;
export const VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_CIPHER_THEN_HASH = 2;

/** A request that ends with `status`. Its text names lengths and numbers, and never a key. */
export class CryptoError extends GuestError {
  constructor(readonly status: number, reason: string) {
    super(reason);
  }
}

export function invalid(reason: string): CryptoError {
  return new CryptoError(VIRTIO_CRYPTO_ERR, reason);
}

export function unsupported(what: string): CryptoError {
  return new CryptoError(VIRTIO_CRYPTO_NOTSUPP, `${what} is not supported`);
}

/** Reports what was thrown, and returns its status. */
export function refuse(action: string, cause: unknown, report: (error: Error) => void): number {
  report(inContext(`Cannot ${action}`, cause));
  return cause instanceof CryptoError ? cause.status : VIRTIO_CRYPTO_ERR;
}
