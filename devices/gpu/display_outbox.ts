/** The sending half of a display socket. It sends whole messages in order, and never waits for the display to read. */
import { IoVector } from "../../ffi/libc/io_vector.ts";
import { locate } from "../../ffi/libc/move.ts";
import { type Fd, sendMessage } from "../../mod.ts";
import { Header, MAX_HEAD_SIZE, type MessageType } from "./display_protocol.ts";

export const MESSAGES_PER_WRITE = 8;

const { request: REQUEST, size: SIZE } = Header.offsets;
const HEADER_SIZE = Header.size;

/** `count` rows of `length` bytes each, which are sent straight from `bytes`. */
export interface Rows {
  readonly bytes: Uint8Array;
  readonly start: number;
  readonly stride: number;
  readonly length: number;
  readonly count: number;
  /** A buffer that belongs to the message, and is freed with it. */
  readonly owned?: ArrayBuffer;
}

export interface Outgoing {
  readonly type: MessageType;
  /** The values for `type.payload`. */
  readonly fields: unknown;
  /** The pixels that follow the fields. */
  readonly rows?: Rows;
  /** The outbox closes this once the message is sent. */
  readonly fd?: Fd;
}

export class DisplayOutbox implements Disposable {
  readonly #socket: Fd;
  readonly #messages: Outgoing[] = [];
  /** How many bytes of the first message have been sent. */
  #sent = 0;
  readonly #vector = new IoVector();
  /** The header and fields of each message in the current write. */
  readonly #heads = new Uint8Array(MESSAGES_PER_WRITE * MAX_HEAD_SIZE);
  readonly #headsView = new DataView(this.#heads.buffer);
  readonly #headsAddress = locate(this.#heads);

  constructor(socket: Fd) {
    this.#socket = socket;
  }

  /** How many messages have not been sent in full. */
  get length(): number {
    return this.#messages.length;
  }

  add(message: Outgoing): void {
    this.#messages.push(message);
  }

  /** Sends until there is nothing left or the socket is full. */
  send(): void {
    const messages = this.#messages;
    while (messages.length > 0) {
      const { fd } = messages[0];
      const wanted = this.#gather();
      const sent = (fd && this.#sent === 0
        ? sendMessage(this.#socket, this.#heads.subarray(0, wanted), [fd.raw])
        : this.#vector.writeTo(this.#socket.raw)) ?? 0;
      for (this.#sent += sent; messages.length > 0 && this.#sent >= sizeOf(messages[0]);) {
        this.#sent -= sizeOf(messages[0]);
        release(messages.shift()!);
      }
      if (sent < wanted) return;
    }
  }

  /** Points the vector at as many messages as one system call takes, and returns the count of bytes. */
  #gather(): number {
    const [vector, heads] = [this.#vector, this.#headsView];
    const count = Math.min(this.#messages.length, MESSAGES_PER_WRITE);
    let total = 0;
    vector.clear();
    for (let i = 0, sent = this.#sent; i < count && !vector.full; i++, sent = 0) {
      const message = this.#messages[i];
      const { type, fields, rows, fd } = message;
      // An fd arrives with the first byte of a write, so a message that has one is written on its own.
      if (fd && i > 0) break;
      const at = i * MAX_HEAD_SIZE;
      const headSize = HEADER_SIZE + type.payload.size;
      heads.setUint32(at + REQUEST, type.request, true);
      heads.setUint32(at + SIZE, sizeOf(message) - HEADER_SIZE, true);
      type.payload.write(heads, at + HEADER_SIZE, fields as never);
      if (sent < headSize) vector.push(this.#headsAddress + at + sent, headSize - sent);
      total += Math.max(0, headSize - sent) + (rows ? this.#addRows(rows, Math.max(0, sent - headSize)) : 0);
      if (fd) break;
    }
    return total;
  }

  /** Adds the rows to the vector, without their first `sent` bytes. Returns how many bytes it has added. */
  #addRows({ bytes, start, stride, length, count }: Rows, sent: number): number {
    // The buffer's owner may have detached or shrunk it since the last write.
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
    this.#messages.splice(0).forEach(release);
  }
}

/** Frees what a message owns, once it has been sent or dropped. */
export function release({ rows, fd }: Outgoing): void {
  rows?.owned?.transfer(0);
  fd?.close();
}

function sizeOf({ type, rows }: Outgoing): number {
  return HEADER_SIZE + type.payload.size + (rows ? rows.length * rows.count : 0);
}
