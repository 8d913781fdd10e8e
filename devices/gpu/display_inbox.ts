/** The receiving half of a display socket. It matches the display's replies with the queries that wait for them. */
import { type Fd, ProtocolError } from "../../mod.ts";
import * as D from "./display_protocol.ts";

interface PendingQuery {
  readonly type: D.QueryType;
  /** Gets the decoded reply, or `undefined` if none will come. */
  resolve(reply: unknown): void;
}

export class DisplayInbox implements Disposable {
  readonly #socket: Fd;
  readonly #onReply: (name: string, size: number) => void;
  readonly #buffer = new Uint8Array(D.MAX_REPLY_SIZE);
  readonly #view = new DataView(this.#buffer.buffer);
  /** How many bytes at the start of the buffer have been received. */
  #received = 0;
  /** In the order in which they were sent. */
  readonly #pending: PendingQuery[] = [];

  constructor(socket: Fd, onReply: (name: string, size: number) => void) {
    this.#socket = socket;
    this.#onReply = onReply;
  }

  /** How many queries are waiting for their replies. */
  get length(): number {
    return this.#pending.length;
  }

  /** Resolves with the reply to a query that is about to be sent, or with `undefined` if none will come. */
  expect<Reply>(type: D.QueryType<never, Reply>): Promise<Reply | undefined> {
    return new Promise((resolve) => this.#pending.push({ type, resolve }));
  }

  /** Reads what has arrived. Returns false if the display has closed the socket, and throws if it breaks the protocol. */
  receive(): boolean {
    const count = this.#socket.read(this.#buffer.subarray(this.#received));
    if (count === 0) return false;
    this.#received += count ?? 0;
    while (this.#received >= D.Header.size) {
      const { request, flags, size } = D.Header.read(this.#view, 0);
      const name = D.nameOf(request);
      const index = this.#pending.findIndex(({ type }) => type.request === request);
      if (index < 0 || !(flags & D.VHOST_USER_GPU_MSG_FLAG_REPLY)) {
        throw new ProtocolError(`Cannot use the display: it sent ${name}, which is not a reply to anything`);
      }
      const { reply } = this.#pending[index].type;
      if (size !== reply.size) {
        throw new ProtocolError(`Cannot use the display: its reply to ${name} has ${size} bytes`);
      }
      const end = D.Header.size + size;
      if (this.#received < end) break;
      this.#resolve(index, reply.read(this.#view, D.Header.size));
      this.#buffer.copyWithin(0, end, this.#received);
      this.#received -= end;
      this.#onReply(name, size);
    }
    return true;
  }

  /** A display replies in order, except to DMABUF_UPDATE. So it has ignored every other query before this one. */
  #resolve(index: number, reply: unknown): void {
    const earlier = this.#pending.splice(0, index + 1);
    earlier.pop()!.resolve(reply);
    for (const query of earlier) if (!mayBeOvertaken(query)) query.resolve(undefined);
    this.#pending.unshift(...earlier.filter(mayBeOvertaken));
  }

  [Symbol.dispose](): void {
    this.#received = 0;
    for (const { resolve } of this.#pending.splice(0)) resolve(undefined);
  }
}

function mayBeOvertaken({ type }: PendingQuery): boolean {
  return type === D.VHOST_USER_GPU_DMABUF_UPDATE;
}
