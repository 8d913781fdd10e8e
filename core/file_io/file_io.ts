import { checkType } from "../arguments.ts";
import { markAsThrownByProgram, toError } from "../errors.ts";
import { checkPart } from "../memory/copy.ts";
import type { Chain } from "../queue/chain.ts";
import { reactor, Task } from "../reactor.ts";
import { errorReporter } from "../reporting.ts";
import { type Engine, type FileIoCallback, type Kind, Operation, type Owner, type TransferChain } from "./operation.ts";
import { ThreadEngine } from "./thread_engine.ts";
import { UringEngine } from "./uring_engine.ts";

/** Options of {@link FileIo}. */
export interface FileIoOptions {
  /** What makes the system calls. By default it is io_uring, and threads where the kernel lacks or forbids that. */
  engine?: "io_uring" | "threads";
  /** Gets what a callback throws. Without it, that is printed on standard error. */
  onError?(error: Error): void;
}

/**
 * File I/O that never makes the event loop wait for a disk. Bytes go straight between a file and a request, and with
 * io_uring a whole burst takes one system call and allocates nothing.
 *
 * Each method queues an operation. Operations run at the same time and end in any order. Keep an fd open, and leave a
 * request or an array alone, until the callback has come. A request cannot be completed or put back before that. To
 * have several reads or writes of one request under way, give each a part from `splitWritable` or `splitReadable`.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { open } from "node:fs/promises";
 * import { FileIo } from "@vhostkit/vhostkit";
 *
 * await using file = await open(Deno.execPath());
 * await using io = new FileIo();
 * const bytes = new Uint8Array(3);
 * await new Promise((resolve) => io.read(file.fd, 1, bytes, bytes.length, resolve));
 * assert.equal(new TextDecoder().decode(bytes), "ELF");
 * ```
 */
export class FileIo implements AsyncDisposable {
  /** Why io_uring could not be used, if threads have taken over from it. */
  readonly fallbackReason: Error | undefined;
  readonly #engine: Engine;
  readonly #report: (error: Error) => void;
  readonly #reactor = reactor();
  readonly #task = new Task(() => this.submit());
  /** The ends of the list of operations that wait for their next step. */
  #first: Operation | undefined;
  #last: Operation | undefined;
  #listCount = 0;
  #free: Operation | undefined;
  /** Every operation that has been made, free or not. */
  readonly #operations: Operation[] = [];
  /** How many operations are in a step. */
  #stepCount = 0;
  #submitting = false;
  #state: "open" | "closing" | "closed" = "open";
  #closed: PromiseWithResolvers<void> | undefined;

  /** Throws if `engine` is `"io_uring"` and that cannot be used. */
  constructor({ engine, onError }: FileIoOptions = {}) {
    const isEngine = engine === undefined || engine === "io_uring" || engine === "threads";
    checkType("do file I/O", "engine", engine, isEngine, "\"io_uring\" or \"threads\"");
    this.#report = errorReporter(onError);
    try {
      this.#engine = engine === "threads" ? new ThreadEngine() : new UringEngine(() => this.#soon(), this.#report);
    } catch (error) {
      if (engine) throw error;
      this.fallbackReason = toError(error);
      this.#engine = new ThreadEngine();
    }
  }

  /** Reads `length` bytes at `position`, into the start of an array or at a request's write cursor, which moves. */
  read(fd: number, position: number, target: Chain | Uint8Array, length: number, callback: FileIoCallback): void {
    this.#add("read", fd, position, length, target, callback);
  }

  /** Writes `length` bytes at `position`, from the start of an array or from a request's read cursor, which moves. */
  write(fd: number, position: number, source: Chain | Uint8Array, length: number, callback: FileIoCallback): void {
    this.#add("write", fd, position, length, source, callback);
  }

  /** fdatasync(): puts on the disk the writes that have ended. */
  sync(fd: number, callback: FileIoCallback): void {
    this.#add("sync", fd, 0, 0, undefined, callback);
  }

  /** fallocate(), which also punches holes and zeroes ranges. With threads, every failure has the code EOPNOTSUPP. */
  allocate(fd: number, mode: number, position: number, length: number, callback: FileIoCallback): void {
    checkType("allocate", "mode", mode, isInt32(mode), "a whole number of 32 bits");
    this.#add("allocate", fd, position, length, undefined, callback).mode = mode;
  }

  #add(
    kind: Kind,
    fd: number,
    position: number,
    length: number,
    memory: Chain | Uint8Array | undefined,
    callback: FileIoCallback,
  ): Operation {
    if (this.#state !== "open") throw new Deno.errors.BadResource(`Cannot ${kind}: the file I/O is closed`);
    if (!(isCount(position) && isCount(length) && isInt32(fd) && typeof callback === "function")) {
      checkType(kind, "fd", fd, isInt32(fd), "a whole number of 32 bits");
      checkType(kind, "position", position, isCount(position), "a whole number from 0");
      checkType(kind, "length", length, isCount(length), "a whole number from 0");
      checkType(kind, "callback", callback, false, "a function");
    }
    const bytes = memory instanceof Uint8Array ? memory : undefined;
    const chain = bytes === undefined ? memory as TransferChain | undefined : undefined;
    if (bytes !== undefined) checkPart(bytes, 0, length);
    else if (chain?.element !== undefined) this.#claim(chain, kind);
    else if (kind === "read" || kind === "write") checkType(kind, "memory", memory, false, "a Chain or a Uint8Array");

    const operation = this.#free ?? this.#newOperation();
    this.#free = operation.next;
    operation.kind = kind;
    operation.fd = fd;
    operation.position = position;
    operation.length = length;
    operation.moved = 0;
    operation.chain = chain;
    operation.bytes = bytes;
    operation.callback = callback;
    this.#enqueue(operation);
    return operation;
  }

  /** A cursor moves only when a step ends, so two operations on one cursor would both use the same bytes. */
  #claim(chain: TransferChain, kind: Kind): void {
    if (chain.element.inTransfer && this.#isUsing(chain, kind)) {
      throw new TypeError(`Cannot ${kind}: another ${kind} is using this chain, so each needs a part split from it`);
    }
    chain.element.beginTransfer();
  }

  #isUsing(chain: TransferChain, kind: Kind): boolean {
    return this.#operations.some((operation) => operation.chain === chain && operation.kind === kind);
  }

  #newOperation(): Operation {
    const operation = new Operation(this.#owner);
    this.#operations.push(operation);
    return operation;
  }

  #enqueue(operation: Operation): void {
    operation.next = undefined;
    if (this.#last === undefined) this.#first = operation;
    else this.#last.next = operation;
    this.#last = operation;
    const waitsForRoom = ++this.#listCount + this.#stepCount > this.#engine.capacity;
    if (waitsForRoom) operation.chain?.element.transfers.afterUnlock(this.#failTakenAway);
    this.#soon();
  }

  #dequeue(): Operation {
    const operation = this.#first!;
    if ((this.#first = operation.next) === undefined) this.#last = undefined;
    this.#listCount--;
    return operation;
  }

  /** A request that a stop has taken away may be handed out again, so its old operations must not wait for room. */
  readonly #failTakenAway = (): void => {
    const takenAway: Operation[] = [];
    for (const operation of Array.from({ length: this.#listCount }, () => this.#dequeue())) {
      if (operation.chain?.isOpen === false) takenAway.push(operation);
      else this.#enqueue(operation);
    }
    // These steps fail before they reach the engine.
    this.#stepCount += takenAway.length;
    for (const operation of takenAway) operation.beginStep();
  };

  /** Has `submit` called in the next turn. A call that is under way sees to that itself. */
  #soon(): void {
    if (!this.#submitting) this.#reactor.schedule(this.#task);
  }

  /**
   * Starts the queued operations now, which otherwise happens in the next turn of the event loop. Those that the kernel
   * can do at once, such as reads from its cache, get their callbacks before this returns. Call it at the end of a burst.
   */
  submit(): void {
    if (this.#submitting || this.#state === "closed") return;
    this.#submitting = true;
    // What a callback adds meanwhile waits for the next turn.
    for (let due = this.#listCount; due > 0 && this.#canBeginStep; due--) {
      this.#stepCount++;
      this.#dequeue().beginStep();
    }
    const submittedAll = this.#engine.submit();
    this.#submitting = false;
    if (!submittedAll || this.#canBeginStep) this.#soon();
    this.#closeIfDone();
  }

  get #canBeginStep(): boolean {
    return this.#first !== undefined && this.#stepCount < this.#engine.capacity;
  }

  readonly #owner: Owner = {
    start: (operation) => {
      this.#engine.start(operation);
      // A step that has waited for a change of guest memory starts outside `submit`.
      this.#soon();
    },
    repeat: (operation) => {
      this.#stepCount--;
      this.#enqueue(operation);
    },
    finish: (operation, error) => {
      const { chain, callback, moved } = operation;
      operation.chain = operation.bytes = operation.callback = undefined;
      operation.next = this.#free;
      this.#free = operation;
      this.#stepCount--;
      if (this.#first !== undefined || this.#state === "closing") this.#soon();
      chain?.element.endTransfer();
      try {
        callback!(error, moved);
      } catch (thrown) {
        this.#report(markAsThrownByProgram(thrown));
      }
    },
  };

  #closeIfDone(): void {
    if (this.#state !== "closing" || this.#stepCount > 0 || this.#first !== undefined) return;
    this.#state = "closed";
    this.#engine[Symbol.dispose]();
    this.#closed!.resolve();
  }

  /** Refuses further operations, and resolves once the others have ended. */
  [Symbol.asyncDispose](): Promise<void> {
    if (this.#state === "open") this.#state = "closing";
    this.#closed ??= Promise.withResolvers();
    this.submit();
    return this.#closed.promise;
  }
}

function isInt32(value: number): boolean {
  return typeof value === "number" && (value | 0) === value;
}

function isCount(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}
