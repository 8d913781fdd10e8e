/** OpenSSL's ciphers and HMAC. The library is opened on first use. */
import { cString, openLibrary } from "../libc/libc.ts";
import { locate } from "../libc/move.ts";

const SYMBOLS = {
  EVP_get_cipherbyname: { parameters: ["buffer"], result: "pointer" },
  EVP_CIPHER_CTX_new: { parameters: [], result: "pointer" },
  EVP_CIPHER_CTX_free: { parameters: ["pointer"], result: "void" },
  EVP_CIPHER_CTX_set_padding: { parameters: ["pointer", "i32"], result: "i32" },
  EVP_CipherInit_ex: {
    parameters: [
      "pointer",
      /* cipher */ "pointer",
      /* engine */ "pointer",
      /* key */ "buffer",
      /* iv */ "buffer",
      "i32",
    ],
    result: "i32",
  },
  EVP_CipherUpdate: {
    parameters: ["pointer", /* out */ "buffer", /* its length */ "buffer", /* in */ "buffer", "i32"],
    result: "i32",
  },
  EVP_MAC_fetch: { parameters: ["pointer", /* name */ "buffer", "pointer"], result: "pointer" },
  EVP_MAC_free: { parameters: ["pointer"], result: "void" },
  EVP_MAC_CTX_new: { parameters: ["pointer"], result: "pointer" },
  EVP_MAC_CTX_dup: { parameters: ["pointer"], result: "pointer" },
  EVP_MAC_CTX_free: { parameters: ["pointer"], result: "void" },
  EVP_MAC_init: { parameters: ["pointer", /* key */ "buffer", "usize", /* OSSL_PARAM[] */ "buffer"], result: "i32" },
  EVP_MAC_update: { parameters: ["pointer", "buffer", "usize"], result: "i32" },
  EVP_MAC_final: { parameters: ["pointer", /* out */ "buffer", /* its length */ "buffer", "usize"], result: "i32" },
  ERR_get_error: { parameters: [], result: "u64" },
  ERR_reason_error_string: { parameters: ["u64"], result: "pointer" },
  ERR_clear_error: { parameters: [], result: "void" },
} as const satisfies Deno.ForeignLibraryInterface;

const OSSL_PARAM_UTF8_STRING = 4;
const OSSL_PARAM_WORDS = 5;
const KEEP_DIRECTION = -1;

type Libcrypto = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

let symbols: Libcrypto | undefined;
const outputLength = new Uint32Array(new ArrayBuffer(8));

/** Throws `NotFound` if the library is not installed. */
export function libcrypto(): Libcrypto {
  return symbols ??= openLibrary("libcrypto.so.3", "the package libssl3", SYMBOLS);
}

/** Returns the result of a call, or throws OpenSSL's reason if the result is 0 or NULL. */
function check<T>(result: T, action: string): NonNullable<T> {
  if (result) return result;
  const { ERR_get_error, ERR_reason_error_string, ERR_clear_error } = libcrypto();
  const reason = ERR_reason_error_string(ERR_get_error());
  ERR_clear_error();
  throw new Error(
    `OpenSSL cannot ${action}: ${reason ? Deno.UnsafePointerView.getCString(reason) : "no reason given"}`,
  );
}

/** A cipher with its key. Only OpenSSL has a copy of the key, and disposal wipes it. */
export class Cipher implements Disposable {
  #context: Deno.PointerValue;

  /** `key` must have the length that the cipher `name` takes. */
  constructor(name: string, key: Uint8Array, encrypts: boolean) {
    const ssl = libcrypto();
    const cipher = check(ssl.EVP_get_cipherbyname(cString(name)), `find ${name}`);
    this.#context = check(ssl.EVP_CIPHER_CTX_new(), "make a cipher");
    try {
      check(ssl.EVP_CipherInit_ex(this.#context, cipher, null, key, null, Number(encrypts)), `use the key for ${name}`);
      ssl.EVP_CIPHER_CTX_set_padding(this.#context, 0);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  /** Transforms one whole message in place. `iv` has a block's length, and `data` a length that the mode allows. */
  run(iv: Uint8Array, data: Uint8Array): void {
    const ssl = libcrypto();
    check(ssl.EVP_CipherInit_ex(this.#context, null, null, null, iv, KEEP_DIRECTION), "set the IV");
    check(ssl.EVP_CipherUpdate(this.#context, data, outputLength, data, data.length), "run the cipher");
  }

  [Symbol.dispose](): void {
    libcrypto().EVP_CIPHER_CTX_free(this.#context);
    this.#context = null;
  }
}

/** An HMAC with its key. Only OpenSSL has a copy of the key, and disposal wipes it. */
export class Hmac implements Disposable {
  #context: Deno.PointerValue;

  constructor(digest: string, key: Uint8Array) {
    const ssl = libcrypto();
    const mac = check(ssl.EVP_MAC_fetch(null, cString("HMAC"), null), "find HMAC");
    this.#context = ssl.EVP_MAC_CTX_new(mac);
    ssl.EVP_MAC_free(mac);
    check(this.#context, "make an HMAC");
    // The buffer holds one OSSL_PARAM, the zeroed one that ends the list, and the two strings that the first points to.
    const block = new Uint8Array(new ArrayBuffer(2 * 8 * OSSL_PARAM_WORDS + 64));
    const [name, value] = [block.length - 64, block.length - 32];
    block.set(cString("digest"), name);
    block.set(cString(digest), value);
    const words = [locate(block) + name, OSSL_PARAM_UTF8_STRING, locate(block) + value, digest.length];
    new BigUint64Array(block.buffer).set(words.map(BigInt));
    try {
      // An empty array would arrive as NULL, which means "the key as before".
      const pointer = key.length > 0 ? key : block;
      check(ssl.EVP_MAC_init(this.#context, pointer, BigInt(key.length), block), `use the key for HMAC-${digest}`);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  /** `into` must have room for the whole digest. */
  run(data: Uint8Array, into: Uint8Array): void {
    const ssl = libcrypto();
    // Before OpenSSL 3.0.3, EVP_MAC_init() with no key succeeds without restarting, and later digests come out wrong.
    const context = check(ssl.EVP_MAC_CTX_dup(this.#context), "start the HMAC");
    try {
      check(ssl.EVP_MAC_update(context, data, BigInt(data.length)), "run the HMAC");
      check(ssl.EVP_MAC_final(context, into, outputLength, BigInt(into.length)), "finish the HMAC");
    } finally {
      ssl.EVP_MAC_CTX_free(context);
    }
  }

  [Symbol.dispose](): void {
    libcrypto().EVP_MAC_CTX_free(this.#context);
    this.#context = null;
  }
}
