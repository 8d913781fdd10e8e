/** The sending half of a display socket: whole messages, in order, as fast as the display reads and never waiting for it. */
import { IoVector } from "../../ffi/libc/io_vector.ts";
import { locate } from "../../ffi/libc/move.ts";
import { type Fd, sendMessage } from "../../mod.ts";

export const HEADER_SIZE = 12;
/** The header and the fields of the longest message, DMABUF_SCANOUT2. */
const MAX_HEAD_WORDS = 15;
export const MESSAGES_PER_WRITE = 8;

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
  readonly #heads = new Uint32Array(MESSAGES_PER_WRITE * MAX_HEAD_WORDS);
  readonly #headsAddress = locate(this.#heads);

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
    const messages = this.#messages;
    while (messages.length > 0) {
      const { fd } = messages[0];
      const wanted = this.#gather();
      const sent = (fd && this.#sent === 0
        ? sendMessage(this.#socket, new Uint8Array(this.#heads.buffer, 0, wanted), [fd.raw])
        : this.#vector.writeTo(this.#socket.raw)) ?? 0;
      for (this.#sent += sent; messages.length > 0 && this.#sent >= sizeOf(messages[0]);) {
        this.#sent -= sizeOf(messages[0]);
        messages.shift()!.fd?.close();
      }
      if (sent < wanted) return;
    }
  }

  /** Points the vector at as many messages as one system call takes, and returns the count of bytes. */
  #gather(): number {
    const [vector, heads] = [this.#vector, this.#heads];
    const count = Math.min(this.#messages.length, MESSAGES_PER_WRITE);
    let total = 0;
    vector.clear();
    for (let i = 0, sent = this.#sent; i < count && !vector.full; i++, sent = 0) {
      const message = this.#messages[i];
      const { request, fields, rows, fd } = message;
      // An fd arrives with the first byte of its write.
      if (fd && i > 0) break;
      const at = i * MAX_HEAD_WORDS;
      const headSize = HEADER_SIZE + 4 * fields.length;
      // Unlike on the main socket, the flags hold no version.
      heads[at] = request;
      heads[at + 2] = sizeOf(message) - HEADER_SIZE;
      for (let field = 0; field < fields.length; field++) heads[at + 3 + field] = fields[field];
      if (sent < headSize) vector.push(this.#headsAddress + 4 * at + sent, headSize - sent);
      total += Math.max(0, headSize - sent) + (rows ? this.#addRows(rows, Math.max(0, sent - headSize)) : 0);
      if (fd) break;
    }
    return total;
  }

  /** Returns how many bytes it has added. */
  #addRows({ bytes, start, stride, length, count }: Rows, sent: number): number {
    // Checked at each write, since the owner could have detached or shrunk the buffer in between.
    if (start + (count - 1) * stride + length > bytes.length) {
      throw new RangeError("Cannot finish a message to the display: its pixels are gone");
    }
    const vector = this.#vector;
    const address = locate(bytes) + start;
    if (stride === length && !vector.full) {
      vector.push(address + sent, length * count - sent);
      return length * count - sent;
    }
    let row = Math.floor(sent / length);
    for (let skip = sent % length; row < count && !vector.full; row++, skip = 0) {
      vector.push(address + row * stride + skip, length - skip);
    }
    return Math.max(0, row * length - sent);
  }

  [Symbol.dispose](): void {
    for (const { fd } of this.#messages.splice(0)) fd?.close();
  }
}

function sizeOf({ fields, rows }: Outgoing): number {
  return HEADER_SIZE + 4 * fields.length + (rows ? rows.length * rows.count : 0);
}
