import { Errno, SystemError } from "../../ffi/libc/errno.ts";
import { IoVector } from "../../ffi/libc/io_vector.ts";
import { addressOf } from "../../ffi/libc/libc.ts";
import { toError } from "../errors.ts";
import type { GatherChain } from "../queue/chain_batch.ts";
import type { Element } from "../queue/element.ts";

/**
 * Gets the end of an operation.
 *
 * @param error A `SystemError` from the kernel, or what the request threw because it is over or its memory is gone.
 * @param count How many bytes were moved. Without an error, it falls short only when a read meets the end of the file.
 */
export type FileIoCallback = (error: Error | undefined, count: number) => void;

export type Kind = "read" | "write" | "sync" | "allocate";
export type TransferChain = GatherChain & { readonly element: Element; readonly isOpen: boolean };

/** Makes the system calls of operations. */
export interface Engine extends Disposable {
  /** How many it may have at once. */
  readonly capacity: number;
  /** Takes on one step of an operation, and calls its `endStep` later. */
  start(operation: Operation): void;
  /** Sets going what has been started, and ends the steps that are done. Returns `false` if it must be called again. */
  submit(): boolean;
}

/** What an operation needs of its `FileIo`. */
export interface Owner {
  start(operation: Operation): void;
  /** The operation has more to do, and needs another `beginStep`. */
  repeat(operation: Operation): void;
  finish(operation: Operation, error: Error | undefined): void;
}

const SMALLEST_VECTOR = 4;
/** An array may be too long for the 32 bits that io_uring has for a length. */
const MAX_STEP_BYTES = 2 ** 30;

/**
 * One call of a `FileIo`, in _steps_ of one system call each. For the length of a step the kernel has bare addresses,
 * so the step counts as a transfer of its queue, and guest memory cannot change. Operations are reused.
 */
export class Operation {
  kind: Kind = "read";
  fd = -1;
  /** Where the next step begins, and how many bytes are left. */
  position = 0;
  length = 0;
  moved = 0;
  /** The mode of fallocate(). */
  mode = 0;
  /** The memory of a read or a write is one of these two. */
  chain: TransferChain | undefined;
  bytes: Uint8Array | undefined;
  /** That memory, for the step under way. */
  vector = new IoVector(SMALLEST_VECTOR);
  callback: FileIoCallback | undefined;
  /** Its successor in the list that it is on. */
  next: Operation | undefined;
  readonly #owner: Owner;

  constructor(owner: Owner) {
    this.#owner = owner;
  }

  get #movesBytes(): boolean {
    return this.kind === "read" || this.kind === "write";
  }

  beginStep(): void {
    if (this.chain === undefined) this.#start();
    else this.chain.element.transfers.start(this.#start);
  }

  readonly #start = (): void => {
    if (this.#movesBytes && this.length === 0) return this.endStep(0);
    try {
      if (this.#movesBytes) this.#gather();
    } catch (error) {
      this.chain?.element.transfers.finish();
      return this.#owner.finish(this, toError(error));
    }
    this.#owner.start(this);
  };

  #gather(): void {
    const { chain } = this;
    this.vector.clear();
    if (chain === undefined) {
      return this.vector.push(Number(addressOf(this.bytes!)) + this.moved, Math.min(this.length, MAX_STEP_BYTES));
    }
    const { segmentCount } = chain.element;
    if (this.vector.isTooSmallFor(segmentCount)) this.vector = new IoVector(2 * segmentCount);
    chain.gather(this.vector, this.kind === "read", this.length);
  }

  /** @param result What the system call returned, or `-errno`. */
  endStep(result: number): void {
    const { chain } = this;
    chain?.element.transfers.finish();
    if (result === -Errno.EINTR || result === -Errno.EAGAIN) return this.#owner.repeat(this);
    if (result < 0) return this.#owner.finish(this, new SystemError(this.kind, -result));
    if (!this.#movesBytes) return this.#owner.finish(this, undefined);
    if (chain?.isOpen) chain.advance(this.kind === "read", result);
    this.position += result;
    this.moved += result;
    this.length -= result;
    if (this.length > 0 && result > 0) return this.#owner.repeat(this);
    const isStuck = this.length > 0 && this.kind === "write";
    this.#owner.finish(this, isStuck ? new SystemError("write", Errno.ENOSPC) : undefined);
  }
}
