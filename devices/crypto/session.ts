/** A guest's keys, and what each may be used for. */
import { Cipher, Hmac } from "../../ffi/libraries/libcrypto.ts";
import * as P from "./protocol.ts";
import type { SessionRequest } from "./session_message.ts";

export const BLOCK_SIZE = 16;
export const MAX_DIGEST_SIZE = 64;

interface Mode {
  readonly name: string;
  /** OpenSSL's name of the cipher, by the length of the key in bytes. */
  readonly ciphers: Readonly<Record<number, string | undefined>>;
  /** Whether the mode can process a message of this length. */
  accepts(length: number): boolean;
}

const MODES = new Map<number, Mode>([
  [P.VIRTIO_CRYPTO_CIPHER_AES_CBC, {
    name: "AES-CBC",
    ciphers: { 16: "aes-128-cbc", 24: "aes-192-cbc", 32: "aes-256-cbc" },
    accepts: (length) => length % BLOCK_SIZE === 0,
  }],
  [P.VIRTIO_CRYPTO_CIPHER_AES_CTR, {
    name: "AES-CTR",
    ciphers: { 16: "aes-128-ctr", 24: "aes-192-ctr", 32: "aes-256-ctr" },
    accepts: () => true,
  }],
  // An XTS key is two AES keys in a row, of 128 or 256 bits each (IEEE 1619).
  [P.VIRTIO_CRYPTO_CIPHER_AES_XTS, {
    name: "AES-XTS",
    ciphers: { 32: "aes-128-xts", 64: "aes-256-xts" },
    accepts: (length) => length >= BLOCK_SIZE,
  }],
]);

/** For each MAC, OpenSSL's name of its digest, and the digest's size in bytes. */
const MACS = new Map<number, readonly [string, number]>([
  [P.VIRTIO_CRYPTO_MAC_HMAC_MD5, ["MD5", 16]],
  [P.VIRTIO_CRYPTO_MAC_HMAC_SHA1, ["SHA1", 20]],
  [P.VIRTIO_CRYPTO_MAC_HMAC_SHA_224, ["SHA224", 28]],
  [P.VIRTIO_CRYPTO_MAC_HMAC_SHA_256, ["SHA256", 32]],
  [P.VIRTIO_CRYPTO_MAC_HMAC_SHA_384, ["SHA384", 48]],
  [P.VIRTIO_CRYPTO_MAC_HMAC_SHA_512, ["SHA512", 64]],
]);

const CHAIN_ORDERS = new Map<number, Mac["order"]>([
  [P.VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_HASH_THEN_CIPHER, "hash then cipher"],
  [P.VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_CIPHER_THEN_HASH, "cipher then hash"],
]);

/** The second algorithm of a chained session. */
interface Mac {
  readonly hmac: Hmac;
  /** How many bytes of the digest the guest gets. */
  readonly length: number;
  readonly order: "hash then cipher" | "cipher then hash";
}

export class Session implements Disposable {
  readonly op_type: number;
  readonly mode: Mode;
  readonly cipher: Cipher;
  readonly mac: Mac | undefined;

  constructor(request: SessionRequest) {
    const { op_type, cipher_alg, direction, key } = request;
    const chained = op_type === P.VIRTIO_CRYPTO_SYM_OP_ALGORITHM_CHAINING;
    if (!chained && op_type !== P.VIRTIO_CRYPTO_SYM_OP_CIPHER) throw P.unsupported(`operation type ${op_type}`);
    const mode = MODES.get(cipher_alg);
    if (!mode) throw P.unsupported(`cipher ${cipher_alg}`);
    const name = mode.ciphers[key.length];
    if (!name) throw P.unsupported(`${mode.name} with a key of ${key.length} bytes`);
    if (direction !== P.VIRTIO_CRYPTO_OP_ENCRYPT && direction !== P.VIRTIO_CRYPTO_OP_DECRYPT) {
      throw P.invalid(`direction ${direction} is unknown`);
    }
    using stack = new DisposableStack();
    this.op_type = op_type;
    this.mode = mode;
    this.cipher = stack.use(makeCipher(name, key, direction === P.VIRTIO_CRYPTO_OP_ENCRYPT));
    this.mac = chained ? makeMac(request) : undefined;
    stack.move();
  }

  [Symbol.dispose](): void {
    this.cipher[Symbol.dispose]();
    this.mac?.hmac[Symbol.dispose]();
  }
}

function makeCipher(name: string, key: Uint8Array, encrypts: boolean): Cipher {
  // OpenSSL refuses an XTS key with equal halves too, but its error would look like a fault of the host.
  const difference = key.reduce((bits, byte, i) => bits | byte ^ key[i % (key.length / 2)], 0);
  if (encrypts && name.endsWith("-xts") && difference === 0) {
    throw P.invalid("AES-XTS cannot encrypt with duplicated keys");
  }
  return new Cipher(name, key, encrypts);
}

function makeMac({ hash_alg, auth_key, hash_result_len, aad_len, hash_mode, alg_chain_order }: SessionRequest): Mac {
  if (hash_mode !== P.VIRTIO_CRYPTO_SYM_HASH_MODE_AUTH) throw P.unsupported(`hash mode ${hash_mode}`);
  if (aad_len !== 0) throw P.unsupported("additional authenticated data");
  const [digest, size = 0] = MACS.get(hash_alg) ?? [];
  if (!digest) throw P.unsupported(`MAC ${hash_alg}`);
  if (hash_result_len === 0 || hash_result_len > size) {
    throw P.invalid(`HMAC-${digest} cannot give ${hash_result_len} bytes`);
  }
  const order = CHAIN_ORDERS.get(alg_chain_order);
  if (!order) throw P.invalid(`chain order ${alg_chain_order} is unknown`);
  return { hmac: new Hmac(digest, auth_key), length: hash_result_len, order };
}

/** The sessions of one connection. Ids are never reused, so the id of a closed session cannot reach a newer key. */
export class Sessions {
  readonly #limit: number;
  readonly #byId = new Map<number, Session>();
  #lastId = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  create(request: SessionRequest): number {
    if (this.#byId.size === this.#limit) throw P.invalid(`the limit of ${this.#limit} sessions is reached`);
    const session = new Session(request);
    this.#byId.set(++this.#lastId, session);
    return this.#lastId;
  }

  get(id: number): Session {
    const session = this.#byId.get(id);
    if (session) return session;
    throw new P.CryptoError(P.VIRTIO_CRYPTO_INVSESS, `there is no session ${id}`);
  }

  close(id: number): void {
    this.get(id)[Symbol.dispose]();
    this.#byId.delete(id);
  }

  clear(): void {
    for (const id of this.#byId.keys()) this.close(id);
  }
}
