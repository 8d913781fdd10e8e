/** A stream of bytes to and from one client, and the reader that makes sense of what comes. */
import * as P from "./protocol.ts";

/** What carries the bytes, such as a socket or a WebSocket. */
export interface RfbTransport {
  /** Says who the client is, for messages. Over a network it is `HOST:PORT`. */
  readonly name: string;
  /**
   * Resolves when there is room for more or the transport has closed, and never rejects. The bytes may be reused after
   * that. Calls do not overlap.
   */
  send(bytes: Uint8Array): Promise<void>;
  close(): void;
}

export class Connection {
  /** What is disposed of when the connection closes. */
  readonly resources = new DisposableStack();
  readonly #transport: RfbTransport;
  readonly #onError: (error: unknown) => void;
  #reader: P.Reader | undefined;
  /** The start of what the reader waits for. This is all of a client's input that is ever kept. */
  readonly #partial = new Uint8Array(P.MAX_READ);
  #filled = 0;
  #needed = 0;
  #sending = Promise.resolve();

  constructor(transport: RfbTransport, onError: (error: unknown) => void) {
    this.#transport = transport;
    this.#onError = onError;
    this.resources.defer(() => transport.close());
  }

  start(reader: P.Reader): void {
    this.#reader = reader;
    this.#resume();
  }

  receive(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length && this.#reader;) {
      this.#partial[this.#filled++] = bytes[at++];
      if (this.#filled === this.#needed) this.#resume();
    }
  }

  #resume(): void {
    try {
      this.#needed = this.#reader!.next(this.#partial.subarray(0, this.#filled)).value!;
      this.#filled = 0;
    } catch (error) {
      this.#reader = undefined;
      // A client that is refused has just been sent the reason. That gets one turn of the event loop to leave.
      setImmediate(() => this.close());
      this.#onError(error);
    }
  }

  /** Sends the parts after all earlier ones. Resolves when they may be reused. */
  send(...parts: Uint8Array[]): Promise<void> {
    const bytes = parts.length === 1 ? parts[0] : P.concat(...parts);
    return this.#sending = this.#sending.then(() => this.resources.disposed ? undefined : this.#transport.send(bytes));
  }

  fail(error: unknown): void {
    if (this.#reader) this.#onError(error);
    this.close();
  }

  close(): void {
    this.#reader = undefined;
    this.resources.dispose();
  }
}
