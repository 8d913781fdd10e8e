/**
 * The payloads of CREATE_CRYPTO_SESSION and CLOSE_CRYPTO_SESSION. The first is QEMU's `VhostUserCryptoSession`, a C
 * structure whose layout has changed twice. The fields have QEMU's names.
 */
import { bytes, le32, le64, ProtocolError, struct, u8, type ValueOf } from "../../mod.ts";
import * as P from "./protocol.ts";

const MAX_CIPHER_KEY_BYTES = 64;
const MAX_AUTH_KEY_BYTES = 512;

/** `CryptoDevBackendSymSessionInfo`, without its pointers. */
const SessionInfo = struct({
  cipher_alg: le32,
  key_len: le32,
  hash_alg: le32,
  hash_result_len: le32,
  auth_key_len: le32,
  /** QEMU spells this `add_len`. */
  aad_len: le32,
  op_type: u8,
  direction: u8,
  hash_mode: u8,
  alg_chain_order: u8,
});

/** The pointers are addresses in QEMU, and mean nothing here. */
const KEY_FIELDS = { pointers: bytes(16), key: bytes(MAX_CIPHER_KEY_BYTES), auth_key: bytes(MAX_AUTH_KEY_BYTES) };

const Oldest = struct({ session_id: le64, op_code: le32, session_setup_data: SessionInfo, ...KEY_FIELDS });
const Middle = struct({ session_id: le64, session_setup_data: SessionInfo, padding: le32, ...KEY_FIELDS });
const Newest = struct({
  op_code: le64,
  session_setup_data: SessionInfo,
  padding: le32,
  ...KEY_FIELDS,
  /** The fields above are in a union with those of an RSA session, which are this much longer. */
  rest_of_union: bytes(432),
  session_id: le64,
});

const CloseSession = struct({ session_id: le64 });

/** What a guest asks for in a new session. The keys are views of the message, so wiping that leaves no copy. */
export interface SessionRequest extends ValueOf<typeof SessionInfo> {
  readonly key: Uint8Array;
  readonly auth_key: Uint8Array;
}

export class SessionMessage {
  readonly #payload: Uint8Array;
  readonly #view: DataView;
  readonly #layout: typeof Oldest | typeof Middle | typeof Newest;

  /** Throws if the layout is unknown, because the front end would then not understand any reply either. */
  constructor(payload: Uint8Array) {
    if (payload.length !== Oldest.size && payload.length !== Newest.size) {
      payload.fill(0);
      throw new ProtocolError(`it has ${payload.length} bytes, where QEMU sends ${Oldest.size} or ${Newest.size}`);
    }
    this.#payload = payload;
    this.#view = new DataView(payload.buffer, payload.byteOffset, payload.length);
    // The two older layouts have the same size. Where the middle one has padding, the oldest has `op_type`, never 0.
    this.#layout = payload.length === Newest.size ? Newest : payload[Middle.offsets.padding] === 0 ? Middle : Oldest;
  }

  parse(): SessionRequest {
    const { offsets } = this.#layout;
    if ("op_code" in offsets) {
      const opcode = this.#view.getUint32(offsets.op_code, true);
      if (opcode !== P.VIRTIO_CRYPTO_CIPHER_CREATE_SESSION) throw P.unsupported(`opcode 0x${opcode.toString(16)}`);
    }
    const info = SessionInfo.read(this.#view, offsets.session_setup_data);
    return {
      ...info,
      key: this.#key("cipher", offsets.key, info.key_len, MAX_CIPHER_KEY_BYTES),
      auth_key: this.#key("MAC", offsets.auth_key, info.auth_key_len, MAX_AUTH_KEY_BYTES),
    };
  }

  #key(kind: string, offset: number, length: number, limit: number): Uint8Array {
    if (length > limit) throw P.invalid(`a ${kind} key of ${length} bytes is over the limit of ${limit}`);
    return this.#payload.subarray(offset, offset + length);
  }

  /** Wipes the keys, and turns the message into its reply. A negative id means failure. */
  reply(id: number): Uint8Array {
    const { offsets } = this.#layout;
    // The wipe starts at the pointers, because that is where the message for an RSA session has its key.
    this.#payload.fill(0, offsets.pointers);
    this.#view.setBigInt64(offsets.session_id, BigInt(id), true);
    return this.#payload;
  }
}

/** The id in the payload of CLOSE_CRYPTO_SESSION. */
export function sessionToClose(payload: Uint8Array): number {
  if (payload.length === CloseSession.size) return Number(CloseSession.decode(payload).session_id);
  throw new ProtocolError(`it has ${payload.length} bytes instead of ${CloseSession.size}`);
}
