import {
  ASYNC,
  IORING_FSYNC_DATASYNC,
  IORING_OP_FALLOCATE,
  IORING_OP_FSYNC,
  IORING_OP_READ,
  IORING_OP_READV,
  IORING_OP_WRITE,
  IORING_OP_WRITEV,
  IoUring,
} from "../../ffi/kernel/io_uring.ts";
import { type Poller, reactor, Readiness, type Watch, watch } from "../reactor.ts";
import type { Engine, Operation } from "./operation.ts";

const RING_ENTRIES = 1024;
/** The kernel copies cached bytes inside the submitting call. More than this in one call would hold up the event loop. */
const MAX_INLINE_BYTES = 4 * 2 ** 20;

/**
 * Makes the system calls through io_uring. Completions that do not come at once are polled for while the reactor is
 * awake. The ring's fd is watched only if some are still due when the reactor is about to wait.
 */
export class UringEngine implements Engine, Poller {
  readonly capacity = RING_ENTRIES;
  readonly busyPoll = false;
  readonly #ring = new IoUring(RING_ENTRIES);
  /** The operations that the kernel has, by tag. */
  readonly #operations: (Operation | undefined)[] = [];
  readonly #freeTags: number[] = [];
  readonly #onCompletions: () => void;
  readonly #report: (error: Error) => void;
  /** The reactor has this in its list of pollers. */
  #listed = false;
  #watch: Watch | undefined;
  /** How many bytes the next `submit` may have to copy. */
  #inlineBytes = 0;

  /** @param onCompletions Has `submit` called soon. */
  constructor(onCompletions: () => void, report: (error: Error) => void) {
    this.#onCompletions = onCompletions;
    this.#report = report;
  }

  get #busy(): boolean {
    return this.#freeTags.length < this.#operations.length;
  }

  start(operation: Operation): void {
    const { kind, fd, position, length, vector } = operation;
    const tag = this.#freeTags.pop() ?? this.#operations.length;
    this.#operations[tag] = operation;
    const ring = this.#ring;
    if (kind === "sync") return ring.prepare(tag, IORING_OP_FSYNC, fd, 0, 0, 0, IORING_FSYNC_DATASYNC);
    if (kind === "allocate") return ring.prepare(tag, IORING_OP_FALLOCATE, fd, position, length, operation.mode, 0);
    const flags = this.#inlineBytes + length > MAX_INLINE_BYTES ? ASYNC : 0;
    if (flags === 0) this.#inlineBytes += length;
    if (vector.count === 1) {
      const opcode = kind === "read" ? IORING_OP_READ : IORING_OP_WRITE;
      ring.prepare(tag, opcode | flags, fd, position, vector.firstAddress, vector.firstLength, 0);
    } else {
      const opcode = kind === "read" ? IORING_OP_READV : IORING_OP_WRITEV;
      ring.prepare(tag, opcode | flags, fd, position, vector.address, vector.count, 0);
    }
  }

  submit(): boolean {
    this.#inlineBytes = 0;
    const submittedAll = this.#ring.submit(this.#complete);
    this.#ring.reap(this.#complete);
    if (!this.#listed && (this.#busy || this.#watch !== undefined)) {
      this.#listed = true;
      reactor().poll(this);
    }
    return submittedAll;
  }

  readonly #complete = (tag: number, result: number): void => {
    const operation = this.#operations[tag]!;
    this.#operations[tag] = undefined;
    this.#freeTags.push(tag);
    operation.endStep(result);
  };

  poll(): boolean {
    if (this.#busy && this.#ring.hasCompletions) this.#onCompletions();
    return true;
  }

  arm(): void {
    this.#listed = false;
    if (!this.#busy) return this.#unwatch();
    try {
      (this.#watch ??= watch(this.#ring.fd.raw, this.#onCompletions, this.#report)).want(Readiness.READABLE);
    } catch {
      // epoll is out of memory, so the polling goes on.
      this.#onCompletions();
    }
  }

  #unwatch(): void {
    this.#watch?.[Symbol.dispose]();
    this.#watch = undefined;
  }

  [Symbol.dispose](): void {
    this.#unwatch();
    this.#ring[Symbol.dispose]();
  }
}
