import { type ChainBatch, Readiness } from "../../mod.ts";
import { BROKEN, checkMessageSize, type Endpoint } from "./endpoint.ts";
import { SEQ_EOM } from "./packet.ts";

/** A connection to a guest, as web streams. On a `"seqpacket"` connection each chunk is one message. */
export interface VsockConnection extends Disposable {
  /** The port in the guest. */
  readonly guestPort: number;
  /** What the guest sends. It ends when the guest shuts down, and fails with `ConnectionReset` if the guest vanishes. */
  readonly readable: ReadableStream<Uint8Array<ArrayBuffer>>;
  /** To the guest. A write resolves once the guest's memory has it. Closing this leaves `readable` open. */
  readonly writable: WritableStream<Uint8Array>;
  /** Closes both directions. Writes that have not resolved fail. */
  close(): void;
}

interface PendingWrite {
  rest: Uint8Array;
  resolve(): void;
  reject(error: Error): void;
}

/** The endpoint behind a {@link VsockConnection}. It queues nothing itself, so the guest feels a slow reader at once. */
export class StreamEndpoint implements Endpoint {
  listener: (ready: number) => void = () => {};
  boundary = 0;
  readonly connection: VsockConnection;
  /** Learns whether the guest accepted. */
  onAnswer: ((accepted: boolean) => void) | undefined;
  readonly #messages: boolean;
  /** Present while the readable stream is open. */
  #reader: ReadableStreamDefaultController<Uint8Array<ArrayBuffer>> | undefined;
  #writing = true;
  #writeError: Error | undefined;
  #pulling = false;
  #pending: PendingWrite | undefined;
  #closed = false;

  constructor(guestPort: number, messages: boolean) {
    this.#messages = messages;
    const close = () => {
      this.#endReadable();
      this.#failWritable(new Deno.errors.BadResource("Cannot write: the connection is closed"));
      this.#signal(Readiness.HANGUP);
    };
    this.connection = {
      guestPort,
      readable: new ReadableStream(
        {
          start: (controller) => void (this.#reader = controller),
          pull: () => {
            if (this.#closed) return this.#failReadable();
            this.#pulling = true;
            this.#signal(Readiness.WRITABLE);
          },
          cancel: () => {
            this.#reader = undefined;
            this.#signal(this.#writing ? Readiness.WRITABLE : Readiness.HANGUP);
          },
        },
        { highWaterMark: 0 },
      ),
      writable: new WritableStream({
        // An abort waits for the write under way, which a silent guest would never let end.
        start: ({ signal }) => signal.addEventListener("abort", close),
        write: (chunk) => this.#write(chunk),
        close: () => {
          this.#writing = false;
          this.#signal(this.#reader ? Readiness.READABLE : Readiness.HANGUP);
        },
      }),
      close,
      [Symbol.dispose]: close,
    };
  }

  #write(rest: Uint8Array): Promise<void> | undefined {
    if (!(rest instanceof Uint8Array)) {
      this.connection.close();
      throw new TypeError("Cannot write a chunk that is not a Uint8Array");
    }
    if (this.#writeError) throw this.#writeError;
    if (rest.length === 0) return undefined;
    this.#signal(Readiness.READABLE);
    return new Promise((resolve, reject) => this.#pending = { rest, resolve, reject });
  }

  /** Streams call back from inside `enqueue`, when the flow is not ready to hear. */
  #signal(ready: number): void {
    queueMicrotask(() => this.#closed || this.listener(ready));
  }

  want(): void {}

  accepted(): void {
    this.onAnswer?.(true);
    this.onAnswer = undefined;
  }

  write(data: ChainBatch | Uint8Array): number {
    if (!this.#reader) return BROKEN;
    if (!this.#pulling) return 0;
    this.#pulling = false;
    const chunk = new Uint8Array(data.length);
    if (data instanceof Uint8Array) chunk.set(data);
    else data.readInto(chunk);
    const { length } = chunk;
    this.#reader.enqueue(chunk);
    return length;
  }

  get hasMore(): boolean {
    return this.#pending !== undefined;
  }

  get ended(): boolean {
    return !this.#writing;
  }

  readSize(limit: number): number {
    const size = this.#pending?.rest.length ?? 0;
    try {
      if (this.#messages) checkMessageSize(size, limit);
    } catch (error) {
      this.#failWritable(error as Error);
      throw error;
    }
    return size || 1;
  }

  read(room: ChainBatch): number | undefined {
    const pending = this.#pending;
    this.boundary = 0;
    if (!pending) return this.#writing ? undefined : 0;
    const count = room.write(pending.rest);
    if (count < pending.rest.length) {
      pending.rest = pending.rest.subarray(count);
    } else {
      this.#pending = undefined;
      if (this.#messages) this.boundary = SEQ_EOM;
      pending.resolve();
    }
    return count || undefined;
  }

  endWrites(): void {
    this.#endReadable();
  }

  endReads(): void {
    this.#failWritable(new Deno.errors.BrokenPipe("Cannot write: the guest has closed the connection"));
  }

  close(): void {
    this.#closed = true;
    this.onAnswer?.(false);
    // An error discards what the stream has queued, which is a chunk if a read was given up. Then it waits for a pull.
    if (this.#reader?.desiredSize === 0) this.#failReadable();
    this.endReads();
  }

  #failReadable(): void {
    this.#reader?.error(new Deno.errors.ConnectionReset("Cannot read: the connection to the guest was reset"));
    this.#reader = undefined;
  }

  #endReadable(): void {
    this.#reader?.close();
    this.#reader = undefined;
  }

  /** The stream itself fails only at its next write, so that closing it after the guest has left is no error. */
  #failWritable(error: Error): void {
    this.#writing = false;
    this.#writeError ??= error;
    this.#pending?.reject(error);
    this.#pending = undefined;
  }
}
