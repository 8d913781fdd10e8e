/**
 * A server's end of a WebSocket, as a stream of bytes. RFC 6455.
 *
 * `Deno.upgradeWebSocket` does not serve here: it queues all that is sent without saying when there is room again, and
 * it gathers a client's message of many megabytes before the program sees any of it.
 */
import { ProtocolError } from "../../../../mod.ts";
import type { Socket } from "../socket.ts";
import { type HttpRequest, Refusal, responseHead } from "./http.ts";

/** The most payload in a client's frame. noVNC sends up to 10 KiB. Fragments are passed on singly, and never joined. */
export const MAX_FRAME_BYTES = 16 * 2 ** 10;

const ACCEPT_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
/** Section 5.2, Base Framing Protocol. The first byte: */
const FIN = 0x80;
const RESERVED = 0x70;
const OPCODE = 0x0f;
const Opcode = { CONTINUATION: 0, TEXT: 1, BINARY: 2, CLOSE: 8, PING: 9, PONG: 10 };
/** The second byte. Its other bits are the length, or say that a longer field follows. */
const MASKED = 0x80;
const LENGTH_16 = 126;
const LENGTH_64 = 127;
const MASK_BYTES = 4;
const MAX_HEADER_BYTES = 2 + 8 + MASK_BYTES;

interface Frame {
  opcode: number;
  payload: Uint8Array;
  /** With the header. */
  size: number;
}

export class WebSocketConnection {
  readonly #socket: Socket;
  /** The last write. Each waits for the one before, so that a pong never lands inside another frame. */
  #written: Promise<void>;

  /** Answers a request for an upgrade. */
  static async accept(socket: Socket, { headers }: HttpRequest): Promise<WebSocketConnection> {
    const key = headers.get("sec-websocket-key");
    if (
      headers.get("upgrade")?.toLowerCase() !== "websocket" || headers.get("sec-websocket-version") !== "13" || !key
    ) {
      throw new Refusal(400, "this path takes only a WebSocket of version 13");
    }
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-1", new TextEncoder().encode(key + ACCEPT_GUID)));
    const answer = { "upgrade": "websocket", "connection": "upgrade", "sec-websocket-accept": digest.toBase64() };
    return new WebSocketConnection(socket, responseHead(101, answer));
  }

  private constructor(socket: Socket, handshake: Uint8Array) {
    this.#socket = socket;
    this.#written = socket.write(handshake);
  }

  /** Resolves when the kernel has the message, or the connection has ended. It never rejects. */
  send(message: Uint8Array | string): Promise<void> {
    return typeof message === "string"
      ? this.#sendFrame(Opcode.TEXT, new TextEncoder().encode(message))
      : this.#sendFrame(Opcode.BINARY, message);
  }

  /** Lends `receive` the client's bytes until the connection ends. Rejects if the client breaks the protocol. */
  async read(receive: (bytes: Uint8Array) => void): Promise<void> {
    const buffer = new Uint8Array(MAX_HEADER_BYTES + MAX_FRAME_BYTES);
    for (let length = 0;;) {
      const count = await this.#socket.read(buffer.subarray(length));
      if (count === 0) return;
      let rest = buffer.subarray(0, length + count);
      for (let frame; (frame = decodeFrame(rest)); rest = rest.subarray(frame.size)) {
        if (frame.opcode === Opcode.CLOSE) return await this.#sendFrame(Opcode.CLOSE, frame.payload.subarray(0, 2));
        // Waiting here keeps a client that pings and never reads from piling up pongs.
        if (frame.opcode === Opcode.PING) await this.#sendFrame(Opcode.PONG, frame.payload);
        else if (frame.opcode !== Opcode.PONG) receive(frame.payload);
      }
      buffer.set(rest);
      length = rest.length;
    }
  }

  #sendFrame(opcode: number, payload: Uint8Array): Promise<void> {
    const frame = encodeFrame(opcode, payload);
    return this.#written = this.#written.then(() => this.#socket.write(frame));
  }
}

function encodeFrame(opcode: number, payload: Uint8Array): Uint8Array {
  const { length } = payload;
  const [lengthCode, headerBytes] = length < LENGTH_16
    ? [length, 2]
    : length < 2 ** 16
    ? [LENGTH_16, 4]
    : [LENGTH_64, 10];
  const frame = new Uint8Array(headerBytes + length);
  frame.set([FIN | opcode, lengthCode]);
  if (lengthCode === LENGTH_16) new DataView(frame.buffer).setUint16(2, length);
  if (lengthCode === LENGTH_64) new DataView(frame.buffer).setBigUint64(2, BigInt(length));
  frame.set(payload, headerBytes);
  return frame;
}

/** Unmasks the first frame in place. Returns `undefined` if some of it has yet to come. */
function decodeFrame(bytes: Uint8Array): Frame | undefined {
  if (bytes.length < 2) return undefined;
  const opcode = bytes[0] & OPCODE;
  const lengthCode = bytes[1] & ~MASKED;
  if (bytes[0] & RESERVED || !Object.values(Opcode).includes(opcode)) {
    throw new ProtocolError(`a WebSocket frame starts with the unknown byte 0x${bytes[0].toString(16)}`);
  }
  if (!(bytes[1] & MASKED)) throw new ProtocolError("a WebSocket frame is not masked");
  if (opcode >= Opcode.CLOSE && (lengthCode >= LENGTH_16 || !(bytes[0] & FIN))) {
    throw new ProtocolError("a WebSocket control frame is too long or in fragments");
  }
  const maskAt = lengthCode === LENGTH_64 ? 10 : lengthCode === LENGTH_16 ? 4 : 2;
  if (bytes.length < maskAt) return undefined;
  const length = maskAt === 2 ? lengthCode : bytes.subarray(2, maskAt).reduce((sum, byte) => sum * 256 + byte, 0);
  if (length > MAX_FRAME_BYTES) throw new ProtocolError(`a WebSocket frame has more than ${MAX_FRAME_BYTES} bytes`);
  const size = maskAt + MASK_BYTES + length;
  if (bytes.length < size) return undefined;
  const payload = bytes.subarray(maskAt + MASK_BYTES, size);
  for (let i = 0; i < length; i++) payload[i] ^= bytes[maskAt + i % MASK_BYTES];
  return { opcode, payload, size };
}
