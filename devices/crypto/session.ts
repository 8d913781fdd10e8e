/** A guest's keys, and what each may be used for. */
import { Cipher, Hmac } from "../../ffi/libraries/libcrypto.ts";
import * as P from "./protocol.ts";
import type { SessionRequest } from "./session_message.ts";

export const BLOCK_SIZE = 16;
export const MAX_DIGEST_SIZE = 64;

interface Mode {
  readonly name: string;
  /** OpenSSL's names by the length of the key. */
  readonly ciphers: Readonly<Record<number, string | undefined>>;
  accepts(length: number): boolean;
}

const MODES = new Map<number, Mode>([
  [3, {
    name: "AES-CBC",
    ciphers: { 16: "aes-128-cbc", 24: "aes-192-cbc", 32: "aes-256-cbc" },
    accepts: (length) => length % BLOCK_SIZE === 0,
  }],
  [4, { name: "AES-CTR", ciphers: { 16: "aes-128-ctr", 24: "aes-192-ctr", 32: "aes-256-ctr" }, accepts: () => true }],
  // IEEE 1619 has two keys in one, of 128 or 256 bits each.
  [13, {
    name: "AES-XTS",
    ciphers: { 32: "aes-128-xts", 64: "aes-256-xts" },
    accepts: (length) => length >= BLOCK_SIZE,
  }],
]);

/** By `VIRTIO_CRYPTO_MAC_HMAC_*`: OpenSSL's name of the digest, and its size. */
const MACS = new Map<number, readonly [string, number]>([
  [1, ["MD5", 16]],
  [2, ["SHA1", 20]],
  [3, ["SHA224", 28]],
  [4, ["SHA256", 32]],
  [5, ["SHA384", 48]],
  [6, ["SHA512", 64]],
]);

export interface Mac {
  readonly hmac: Hmac;
  /** How much of the digest the guest gets. */
  readonly length: number;
  /** It covers the bytes as they come, rather than as the cipher leaves them. */
  readonly first: boolean;
}

export class Session implements Disposable {
  readonly operation: number;
  readonly mode: Mode;
  readonly cipher: Cipher;
  readonly mac: Mac | undefined;

  constructor(request: SessionRequest) {
    const { operation, direction, cipherKey } = request;
    const chained = operation === P.VIRTIO_CRYPTO_SYM_OP_ALGORITHM_CHAINING;
    if (!chained && operation !== P.VIRTIO_CRYPTO_SYM_OP_CIPHER) throw P.unsupported(`operation type ${operation}`);
    const mode = MODES.get(request.cipher);
    if (!mode) throw P.unsupported(`cipher ${request.cipher}`);
    const name = mode.ciphers[cipherKey.length];
    if (!name) throw P.unsupported(`${mode.name} with a key of ${cipherKey.length} bytes`);
    if (direction !== P.VIRTIO_CRYPTO_OP_ENCRYPT && direction !== P.VIRTIO_CRYPTO_OP_DECRYPT) {
      throw P.invalid(`direction ${direction} is unknown`);
    }
    using stack = new DisposableStack();
    this.operation = operation;
    this.mode = mode;
    this.cipher = stack.use(makeCipher(name, cipherKey, direction === P.VIRTIO_CRYPTO_OP_ENCRYPT));
    this.mac = chained ? makeMac(request) : undefined;
    stack.move();
  }

  [Symbol.dispose](): void {
    this.cipher[Symbol.dispose]();
    this.mac?.hmac[Symbol.dispose]();
  }
}

function makeCipher(name: string, key: Uint8Array, encrypts: boolean): Cipher {
  // OpenSSL refuses such a key too, but with an error that would be taken for the host's fault.
  const difference = key.reduce((bits, byte, i) => bits | byte ^ key[i % (key.length / 2)], 0);
  if (encrypts && name.endsWith("-xts") && difference === 0) {
    throw P.invalid("AES-XTS cannot encrypt with duplicated keys");
  }
  return new Cipher(name, key, encrypts);
}

function makeMac({ mac, macKey, digestLength, aadLength, hashMode, chainOrder }: SessionRequest): Mac {
  if (hashMode !== P.VIRTIO_CRYPTO_SYM_HASH_MODE_AUTH) throw P.unsupported(`hash mode ${hashMode}`);
  if (aadLength !== 0) throw P.unsupported("additional authenticated data");
  const [digest, size = 0] = MACS.get(mac) ?? [];
  if (!digest) throw P.unsupported(`MAC ${mac}`);
  if (digestLength === 0 || digestLength > size) throw P.invalid(`HMAC-${digest} cannot give ${digestLength} bytes`);
  const first = chainOrder === P.VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_HASH_THEN_CIPHER;
  if (!first && chainOrder !== P.VIRTIO_CRYPTO_SYM_ALG_CHAIN_ORDER_CIPHER_THEN_HASH) {
    throw P.invalid(`chain order ${chainOrder} is unknown`);
  }
  return { hmac: new Hmac(digest, macKey), length: digestLength, first };
}

/** The sessions of one connection. An id is never given twice, so a stale one cannot reach a new key. */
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
