/** CREATE_CRYPTO_SESSION, whose payload is a C structure of QEMU's that has changed twice. */
import { ProtocolError } from "../../mod.ts";
import * as P from "./protocol.ts";

const CIPHER_KEY = { offset: 56, room: 64 };
const MAC_KEY = { offset: 120, room: 512 };
const OLD_SIZE = 632;
const NEW_SIZE = 1072;

interface Layout {
  readonly id: number;
  readonly opcode?: number;
  /** Six 32-bit fields, and then four bytes. */
  readonly fields: number;
}

const OLDEST: Layout = { id: 0, opcode: 8, fields: 12 };
const MIDDLE: Layout = { id: 0, fields: 8 };
const NEWEST: Layout = { opcode: 0, fields: 8, id: 1064 };
/** The operation type in the oldest layout, which is never 0, and padding in the middle one. */
const TELLTALE = OLDEST.fields + 24;

export interface SessionRequest {
  readonly cipher: number;
  readonly cipherKey: Uint8Array;
  readonly mac: number;
  readonly macKey: Uint8Array;
  readonly digestLength: number;
  readonly aadLength: number;
  readonly operation: number;
  readonly direction: number;
  readonly hashMode: number;
  readonly chainOrder: number;
}

export class SessionMessage {
  readonly #payload: Uint8Array;
  readonly #view: DataView;
  readonly #layout: Layout;

  /** Throws if the layout is unknown, since then no reply would be understood either. */
  constructor(payload: Uint8Array) {
    if (payload.length !== OLD_SIZE && payload.length !== NEW_SIZE) {
      payload.fill(0);
      throw new ProtocolError(`it has ${payload.length} bytes, where QEMU sends ${OLD_SIZE} or ${NEW_SIZE}`);
    }
    this.#payload = payload;
    this.#view = new DataView(payload.buffer, payload.byteOffset, payload.length);
    this.#layout = payload.length === NEW_SIZE ? NEWEST : payload[TELLTALE] !== 0 ? OLDEST : MIDDLE;
  }

  /** The keys are views of the message. */
  parse(): SessionRequest {
    const { opcode, fields } = this.#layout;
    const service = opcode === undefined ? P.VIRTIO_CRYPTO_CIPHER_CREATE_SESSION : this.#view.getUint32(opcode, true);
    if (service !== P.VIRTIO_CRYPTO_CIPHER_CREATE_SESSION) throw P.unsupported(`opcode 0x${service.toString(16)}`);
    const word = (index: number) => this.#view.getUint32(fields + 4 * index, true);
    const [operation, direction, hashMode, chainOrder] = this.#payload.subarray(fields + 24);
    return {
      cipher: word(0),
      cipherKey: this.#key("cipher", CIPHER_KEY, word(1)),
      mac: word(2),
      digestLength: word(3),
      macKey: this.#key("MAC", MAC_KEY, word(4)),
      aadLength: word(5),
      ...{ operation, direction, hashMode, chainOrder },
    };
  }

  #key(kind: string, { offset, room }: typeof CIPHER_KEY, length: number): Uint8Array {
    if (length > room) throw P.invalid(`a ${kind} key of ${length} bytes is over the limit of ${room}`);
    return this.#payload.subarray(offset, offset + length);
  }

  /** Wipes the keys, and turns the message into its reply. A negative id means failure. */
  reply(id: number): Uint8Array {
    // An RSA key starts where the pointers of a cipher's message do.
    this.#payload.fill(0, OLDEST.fields + 28);
    this.#view.setBigInt64(this.#layout.id, BigInt(id), true);
    return this.#payload;
  }
}
