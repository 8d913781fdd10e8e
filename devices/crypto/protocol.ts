/** The constants and structures of virtio 1.4, 5.9 Crypto Device. */
import { GuestError, inContext, le32, le64, struct } from "../../mod.ts";

// virtio 1.4, 5.9.9.1 Operation Status. Two statuses are never used here: BADMSG is for a failed AEAD check, and NOSPC
// needs VIRTIO_CRYPTO_F_REVISION_1.
export const VIRTIO_CRYPTO_OK = 0;
export const VIRTIO_CRYPTO_ERR = 1;
export const VIRTIO_CRYPTO_NOTSUPP = 3;
export const VIRTIO_CRYPTO_INVSESS = 4;

export const VIRTIO_CRYPTO_CIPHER_ENCRYPT = 0;
export const VIRTIO_CRYPTO_CIPHER_DECRYPT = 1;
export const VIRTIO_CRYPTO_CIPHER_CREATE_SESSION = 2;

export const VIRTIO_CRYPTO_CIPHER_AES_CBC = 3;
export const VIRTIO_CRYPTO_CIPHER_AES_CTR = 4;
export const VIRTIO_CRYPTO_CIPHER_AES_XTS = 13;

export const VIRTIO_CRYPTO_MAC_HMAC_MD5 = 1;
export const VIRTIO_CRYPTO_MAC_HMAC_SHA1 = 2;
export const VIRTIO_CRYPTO_MAC_HMAC_SHA_224 = 3;
export const VIRTIO_CRYPTO_MAC_HMAC_SHA_256 = 4;
export const VIRTIO_CRYPTO_MAC_HMAC_SHA_384 = 5;
export const VIRTIO_CRYPTO_MAC_HMAC_SHA_512 = 6;

export const VIRTIO_CRYPTO_OP_ENCRYPT = 1;
export const VIRTIO_CRYPTO_OP_DECRYPT = 2;
export const VIRTIO_CRYPTO_SYM_OP_CIPHER = 1;
export const VIRTIO_CRYPTO_SYM_OP_ALGORITHM_CHAINING = 2;
export const VIRTIO_CRYPTO_SYM_HASH_MODE_AUTH = 2;
export const VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_HASH_THEN_CIPHER = 1;
export const VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_CIPHER_THEN_HASH = 2;

/**
 * The fixed part of `virtio_crypto_op_data_req` for a symmetric algorithm. The IV and the source follow it. The device
 * writes the destination, the digest if there is one, and a status byte.
 */
export const SymDataRequest = struct({
  // virtio_crypto_op_header
  opcode: le32,
  algo: le32,
  session_id: le64,
  flag: le32,
  header_padding: le32,
  // virtio_crypto_alg_chain_data_flf. A plain cipher's virtio_crypto_cipher_data_flf has only the first three.
  iv_len: le32,
  src_data_len: le32,
  dst_data_len: le32,
  cipher_start_src_offset: le32,
  len_to_cipher: le32,
  hash_start_src_offset: le32,
  len_to_hash: le32,
  aad_len: le32,
  hash_result_len: le32,
  reserved: le32,
  // The rest of virtio_crypto_sym_data_flf
  op_type: le32,
  padding: le32,
});

/** Thrown to make a request fail with `status`. Its message may name lengths and numbers, but never a key. */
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

/** Reports what was thrown, and returns the status that the guest gets for it. */
export function refuse(action: string, cause: unknown, report: (error: Error) => void): number {
  report(inContext(`Cannot ${action}`, cause));
  return cause instanceof CryptoError ? cause.status : VIRTIO_CRYPTO_ERR;
}
