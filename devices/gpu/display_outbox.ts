/** The sending half of a display socket: whole messages, in order, as fast as the display reads and never waiting for it. */
import { IoVector } from "../../ffi/io_vector.ts";
import { locate } from "../../ffi/move.ts";
import { sendMessage } from "../../ffi/socket_message.ts";
import type { Fd } from "../../mod.ts";

export const HEADER_SIZE = 12;
/** The header and the fields of the longest message, DMABUF_SCANOUT2. */
const MAX_HEAD_WORDS = 15;

/** Bytes that are sent from where they are. */
export interface Rows {
  readonly bytes: Uint8Array;
  readonly start: number;
  readonly stride: number;
  readonly length: number;
  readonly count: number;
}

export interface Outgoing {
  readonly request: number;
  /** The 32-bit fields of the payload. */
  readonly fields: readonly number[];
  /** The rest of the payload. */
  readonly rows?: Rows;
  /** Closed once it is sent. */
  readonly fd?: Fd;
}

export class DisplayOutbox implements Disposable {
  readonly #socket: Fd;
  readonly #messages: Outgoing[] = [];
  /** How many bytes of the first message have gone. */
  #sent = 0;
  readonly #vector = new IoVector();
  readonly #head = new Uint32Array(new ArrayBuffer(4 * MAX_HEAD_WORDS));
  readonly #headAddress = locate(this.#head);

  constructor(socket: Fd) {
    this.#socket = socket;
  }

  /** How many messages have not gone in full. */
  get length(): number {
    return this.#messages.length;
  }

  add(message: Outgoing): void {
    this.#messages.push(message);
  }

  /** Sends until there is nothing left or no room. */
  send(): void {
    while (this.#messages.length > 0) {
      const { request, fields, rows, fd } = this.#messages[0];
      const headSize = HEADER_SIZE + 4 * fields.length;
      const size = headSize + (rows ? rows.length * rows.count : 0);
      // Unlike on the main socket, the flags hold no version.
      this.#head[0] = request;
      this.#head[2] = size - HEADER_SIZE;
      for (let i = 0; i < fields.length; i++) this.#head[3 + i] = fields[i];
      this.#sent += (fd && this.#sent === 0
        ? sendMessage(this.#socket, new Uint8Array(this.#head.buffer, 0, headSize), [fd.raw])
        : this.#write(headSize, rows)) ?? 0;
      if (this.#sent < size) return;
      this.#sent = 0;
      this.#messages.shift()!.fd?.close();
    }
  }

  #write(headSize: number, rows: Rows | undefined): number | undefined {
    const vector = this.#vector;
    vector.clear();
    if (this.#sent < headSize) vector.push(this.#headAddress + this.#sent, headSize - this.#sent);
    if (rows) this.#addRows(rows, Math.max(0, this.#sent - headSize));
    return vector.writeTo(this.#socket.raw);
  }

  #addRows({ bytes, start, stride, length, count }: Rows, sent: number): void {
    // Checked at each write, since the owner could have detached or shrunk the buffer in between.
    if (start + (count - 1) * stride + length > bytes.length) {
      throw new RangeError("Cannot finish a message to the display: its pixels are gone");
    }
    const vector = this.#vector;
    const address = locate(bytes) + start;
    if (stride === length) return vector.push(address + sent, length * count - sent);
    for (let row = Math.floor(sent / length), skip = sent % length; row < count && !vector.full; row++, skip = 0) {
      vector.push(address + row * stride + skip, length - skip);
    }
  }

  [Symbol.dispose](): void {
    for (const { fd } of this.#messages.splice(0)) fd?.close();
  }
}
