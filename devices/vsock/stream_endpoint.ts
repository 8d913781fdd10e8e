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

/**
 * The state of `readable`. It is `pulling` from the script's read until the guest's next chunk, and otherwise `idle`.
 * It is `failing` if the connection is reset while a chunk is still queued, and fails once the script has read that one.
 */
type ReadableState = "idle" | "pulling" | "failing" | "ended";

/** The state of `writable`. It is `open` until the script closes it, or until an error that all further writes throw. */
type WritableState = "open" | "closed" | Error;

const ignore = (): void => {};

/** The endpoint behind a {@link VsockConnection}. It queues nothing itself, so a slow reader slows the guest at once. */
export class StreamEndpoint implements Endpoint {
  listener: (ready: number) => void = ignore;
  boundary = 0;
  readonly connection: VsockConnection;
  /** Called when the guest accepts a connection that the script asked for. */
  onAccepted: (() => void) | undefined;
  /** Called when the flow closes this endpoint, whether or not the guest had accepted. */
  onClosed: (() => void) | undefined;
  readonly #messages: boolean;
  #controller!: ReadableStreamDefaultController<Uint8Array<ArrayBuffer>>;
  #readable: ReadableState = "idle";
  #writable: WritableState = "open";
  #pending: PendingWrite | undefined;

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
          start: (controller) => void (this.#controller = controller),
          pull: () => {
            if (this.#readable === "failing") return this.#failReadable();
            this.#readable = "pulling";
            this.#signal(Readiness.WRITABLE);
          },
          cancel: () => {
            this.#readable = "ended";
            this.#signal(this.#writable === "open" ? Readiness.WRITABLE : Readiness.HANGUP);
          },
        },
        { highWaterMark: 0 },
      ),
      writable: new WritableStream({
        // The `abort` hook would wait for the write under way, which never ends if the guest does not read.
        start: ({ signal }) => signal.addEventListener("abort", close),
        write: (chunk) => this.#write(chunk),
        close: () => {
          this.#writable = "closed";
          this.#signal(this.#readable === "ended" ? Readiness.HANGUP : Readiness.READABLE);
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
    if (this.#writable instanceof Error) throw this.#writable;
    if (rest.length === 0) return undefined;
    this.#signal(Readiness.READABLE);
    return new Promise((resolve, reject) => this.#pending = { rest, resolve, reject });
  }

  /** Calls the listener later, because a stream calls its hooks from inside `enqueue`, while the flow is in `write`. */
  #signal(ready: number): void {
    queueMicrotask(() => this.listener(ready));
  }

  want(): void {}

  accepted(): void {
    this.onAccepted?.();
  }

  write(data: ChainBatch | Uint8Array): number {
    if (this.#readable === "ended") return BROKEN;
    if (this.#readable !== "pulling") return 0;
    this.#readable = "idle";
    const chunk = new Uint8Array(data.length);
    if (data instanceof Uint8Array) chunk.set(data);
    else data.readInto(chunk);
    const { length } = chunk;
    this.#controller.enqueue(chunk);
    return length;
  }

  get hasMore(): boolean {
    return this.#pending !== undefined;
  }

  get ended(): boolean {
    return this.#writable !== "open";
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
    if (!pending) return this.ended ? 0 : undefined;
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
    this.listener = ignore;
    this.onClosed?.();
    if (this.#readable !== "ended") {
      // The stream has a chunk queued if the script gave up a read. An error now would discard that chunk.
      if (this.#controller.desiredSize === 0) this.#failReadable();
      else this.#readable = "failing";
    }
    this.endReads();
  }

  #failReadable(): void {
    this.#controller.error(new Deno.errors.ConnectionReset("Cannot read: the connection to the guest was reset"));
    this.#readable = "ended";
  }

  #endReadable(): void {
    if (this.#readable !== "ended") this.#controller.close();
    this.#readable = "ended";
  }

  /** The stream itself fails only at its next write, so that closing it after the guest has left is no error. */
  #failWritable(error: Error): void {
    if (!(this.#writable instanceof Error)) this.#writable = error;
    this.#pending?.reject(error);
    this.#pending = undefined;
  }
}
