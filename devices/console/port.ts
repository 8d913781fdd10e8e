/** The host's end of a port. It outlasts drivers and front ends, and so do the bytes that wait in it. */
import { type Chain, checkRange } from "../../mod.ts";

/** How much of the guest's output a port keeps. The write that reaches this limit may add as much again. */
export const MAX_UNREAD_BYTES = 64 * 1024;

/** The size of a terminal in characters, as `Deno.consoleSize()` gives it. */
export interface ConsoleSize {
  /** From 0 to 65535. */
  readonly columns: number;
  /** From 0 to 65535. */
  readonly rows: number;
}

/** One port of a console device. */
export interface ConsolePort {
  /** The name that the guest sees, if it has one. */
  readonly name: string | undefined;
  /** Whether the guest has the port open. A console is open from the moment that the driver has set it up. */
  readonly openInGuest: boolean;
  /** Opens the host's end, and tells the guest. Throws if it is open already, or if the server has ended. */
  open(): PortStreams;
  /** Sets the size of a console. The guest gets it now if it is running, and again whenever it boots. */
  resize(size: ConsoleSize): void;
}

/** The host's end of a port while it is open. The streams carry on when the guest closes the port or reboots. */
export interface PortStreams extends Disposable {
  /** What the guest writes. The guest waits while this is not read. It ends at `close`, or with the server. */
  readonly readable: ReadableStream<Uint8Array>;
  /**
   * What the guest reads. A write resolves when the guest has all of it, which waits for the guest to open the port.
   * Closing or aborting this stream closes the port.
   */
  readonly writable: WritableStream<Uint8Array>;
  /** Closes the port, and rejects an unfinished write. Output that has not been read is kept for the next `open`. */
  close(): void;
}

/** What a port tells the device of the front end that is connected. */
export interface PortListener {
  /** There is new input, or new room for output. */
  onProgress(): void;
  onOpenOrClose(): void;
  onResize(): void;
}

/** What lasts from one `open` to its `close`. */
interface HostEnd {
  /** Absent once the stream is cancelled. */
  output?: ReadableStreamDefaultController<Uint8Array>;
  input?: WritableStreamDefaultController;
  readPending: boolean;
  write?: { rest: Uint8Array; resolve(): void; reject(error: Error): void };
}

export class Port implements ConsolePort {
  readonly name: string | undefined;
  readonly isConsole: boolean;
  size: ConsoleSize | undefined;
  listener: PortListener | undefined;
  readonly #onGuestChange: (port: ConsolePort) => void;
  readonly #unread = new Uint8Array(2 * MAX_UNREAD_BYTES);
  #unreadLength = 0;
  #host: HostEnd | undefined;
  #openInGuest = false;
  #ended = false;

  constructor(name: string | undefined, isConsole: boolean, onGuestChange: (port: ConsolePort) => void) {
    this.name = name;
    this.isConsole = isConsole;
    this.#onGuestChange = onGuestChange;
  }

  get openOnHost(): boolean {
    return this.#host !== undefined;
  }

  get openInGuest(): boolean {
    return this.#openInGuest;
  }

  setOpenInGuest(open: boolean): void {
    if (open === this.#openInGuest) return;
    this.#openInGuest = open;
    this.listener?.onProgress();
    this.#onGuestChange(this);
  }

  resize({ columns, rows }: ConsoleSize): void {
    if (!this.isConsole) throw new TypeError("Cannot resize the port: it is not a console");
    this.size = { columns: checkRange("columns", columns, 0, 0xffff), rows: checkRange("rows", rows, 0, 0xffff) };
    this.listener?.onResize();
  }

  open(): PortStreams {
    if (this.#ended) throw new Deno.errors.BadResource("Cannot open the port: the server has ended");
    if (this.#host) throw new Deno.errors.Busy("Cannot open the port: it is open already");
    const host: HostEnd = this.#host = { readPending: false };
    const close = () => this.#close(host, "it is closed");
    const readable = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (host.output = controller),
        pull: () => {
          host.readPending = true;
          this.#deliver(host);
        },
        cancel: () => {
          host.output = undefined;
          this.listener?.onProgress();
        },
      },
      { highWaterMark: 0 },
    );
    const writable = new WritableStream<Uint8Array>({
      start: (controller) => {
        host.input = controller;
        // Unlike the `abort` method, the signal does not wait for a write that the guest is not taking.
        controller.signal.addEventListener("abort", () => queueMicrotask(close));
      },
      write: (bytes) => this.#write(host, bytes),
      close,
    });
    this.listener?.onOpenOrClose();
    return { readable, writable, close, [Symbol.dispose]: close };
  }

  #write(host: HostEnd, rest: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!(rest instanceof Uint8Array)) throw new TypeError("Cannot write to the port: a chunk must be a Uint8Array");
      if (rest.length === 0) return resolve();
      host.write = { rest, resolve, reject };
      this.listener?.onProgress();
    });
  }

  #close(host: HostEnd, reason: string): void {
    if (host !== this.#host) return;
    this.#host = undefined;
    const error = new Deno.errors.BadResource(`Cannot write to the port: ${reason}`);
    host.output?.close();
    host.input?.error(error);
    host.write?.reject(error);
    this.listener?.onOpenOrClose();
    this.listener?.onProgress();
  }

  /** The server has ended. The reader still gets all the output. */
  end(): void {
    this.#ended = true;
    if (!this.#host) return;
    this.#host.readPending = true;
    this.#deliver(this.#host);
    this.#close(this.#host, "the server has ended");
  }

  /** Linux discards the input of a port that is not open, so until then the input waits here. */
  get hasInput(): boolean {
    return this.#openInGuest && this.#host?.write !== undefined;
  }

  /** Fills one of the guest's receive buffers. There must be input. */
  giveInput(buffer: Chain): void {
    const host = this.#host!;
    const write = host.write!;
    const count = Math.min(write.rest.length, buffer.writable);
    buffer.write(write.rest, 0, count);
    write.rest = write.rest.subarray(count);
    if (write.rest.length > 0) return;
    host.write = undefined;
    write.resolve();
  }

  /** Linux spins until a console has taken its output. So one that has no reader forgets its oldest output instead. */
  get hasRoom(): boolean {
    return this.#unreadLength < MAX_UNREAD_BYTES || (this.isConsole && !this.#host?.output);
  }

  /** Takes up to {@link MAX_UNREAD_BYTES} of the guest's output. There must be room. */
  takeOutput(request: Chain): void {
    const excess = Math.max(0, this.#unreadLength - MAX_UNREAD_BYTES);
    if (excess > 0) this.#unread.copyWithin(0, excess, this.#unreadLength);
    const start = this.#unreadLength -= excess;
    const end = start + Math.min(request.readable, MAX_UNREAD_BYTES);
    request.readInto(this.#unread, start, end);
    this.#unreadLength = end;
    if (this.#host) this.#deliver(this.#host);
  }

  #deliver(host: HostEnd): void {
    if (!host.output || !host.readPending || this.#unreadLength === 0) return;
    const bytes = this.#unread.slice(0, this.#unreadLength);
    this.#unreadLength = 0;
    host.readPending = false;
    host.output.enqueue(bytes);
    this.listener?.onProgress();
  }
}
