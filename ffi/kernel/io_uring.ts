/** io_uring by its system calls. Its two rings are shared memory, so an operation costs no call of its own. */
import { check, Errno } from "../libc/errno.ts";
import { Fd } from "../libc/fd.ts";
import { addressOf, errno, libc, openLibrary } from "../libc/libc.ts";
import { Mapping } from "../libc/mapping.ts";

export const IORING_OP_READV = 1;
export const IORING_OP_WRITEV = 2;
export const IORING_OP_FSYNC = 3;
export const IORING_OP_FALLOCATE = 17;
export const IORING_OP_READ = 22;
export const IORING_OP_WRITE = 23;
export const IORING_FSYNC_DATASYNC = 1;
/** Added to an opcode, this has a thread of the kernel do the work. It is IOSQE_ASYNC in the byte after the opcode. */
export const ASYNC = 1 << 4 << 8;

/** These two have the same numbers on every architecture. */
const SYS_IO_URING_SETUP = 425n;
const SYS_IO_URING_ENTER = 426n;
/** Linux 5.19: a completion waits for this thread's next system call, and does not interrupt it. */
const IORING_SETUP_COOP_TASKRUN = 1 << 8;
/** It came with Linux 5.6, as did the last of the opcodes above. */
const IORING_FEAT_RW_CUR_POS = 1 << 3;
const IORING_OFF_SQES = 0x10000000;

/** `struct io_uring_params` as 32-bit words: their count, and the indices of its fields. */
const PARAMS_WORDS = 30;
const [SQ_ENTRIES, CQ_ENTRIES, FLAGS, FEATURES] = [0, 1, 2, 5];
const [SQ_OFF_TAIL, SQ_OFF_ARRAY, CQ_OFF_HEAD, CQ_OFF_TAIL, CQ_OFF_CQES] = [11, 16, 20, 21, 25];
/** The same for `struct io_uring_sqe` and `struct io_uring_cqe`. */
const SQE_WORDS = 16;
const [SQE_OPCODE, SQE_FD, SQE_OFF, SQE_ADDR, SQE_LEN, SQE_OP_FLAGS, SQE_USER_DATA] = [0, 1, 2, 4, 6, 7, 8];
const CQE_WORDS = 4;
const [CQE_USER_DATA, CQE_RES] = [0, 2];

const SYMBOLS = {
  enter: {
    name: "syscall",
    parameters: ["i64", "i32", /* to_submit */ "u32", /* min_complete */ "u32", /* flags */ "u32", "usize", "usize"],
    result: "i32",
  },
} as const satisfies Deno.ForeignLibraryInterface;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;

/** Gets the tag of an operation, and what its system call would have returned, with an error as `-errno`. */
export type CompletionListener = (tag: number, result: number) => void;

/**
 * The owner of one io_uring. The caller sees to it that no more than `entries` operations are unfinished at a time, so
 * neither ring can overflow, and that their memory stays valid until they are.
 */
export class IoUring implements Disposable {
  /** It is readable while there are completions. */
  readonly fd: Fd;
  readonly #resources: DisposableStack;
  readonly #rings: Int32Array;
  readonly #sqes: Int32Array;
  readonly #sqMask: number;
  readonly #cqMask: number;
  /** Indices in `#rings`. */
  readonly #sqTailAt: number;
  readonly #cqHeadAt: number;
  readonly #cqTailAt: number;
  readonly #cqesAt: number;
  #unsubmitted = 0;

  /** Throws if the kernel lacks io_uring or forbids it. `entries` is a power of two. */
  constructor(entries: number) {
    symbols ??= openLibrary("libc.so.6", "the package libc6", SYMBOLS);
    using stack = new DisposableStack();
    const params = new Uint32Array(new ArrayBuffer(4 * PARAMS_WORDS));
    const setUp = (flags: number) => {
      params[FLAGS] = flags;
      return libc().syscall(SYS_IO_URING_SETUP, BigInt(entries), addressOf(new Uint8Array(params.buffer)), 0n, 0n, 0n);
    };
    let raw = setUp(IORING_SETUP_COOP_TASKRUN);
    if (raw < 0 && errno() === Errno.EINVAL) raw = setUp(0);
    this.fd = stack.use(new Fd(check(raw, "use io_uring")));
    if (!(params[FEATURES] & IORING_FEAT_RW_CUR_POS)) {
      throw new Deno.errors.NotSupported("Cannot use io_uring: it needs Linux 5.6");
    }
    // A filter of system calls may allow the one and forbid the other.
    check(this.#enter(0), "use io_uring");

    const map = (offset: number, size: number) =>
      new Int32Array(stack.use(new Mapping(raw, offset, size, { pageSize: libc().getpagesize() })).buffer);
    const sqEnd = params[SQ_OFF_ARRAY] + 4 * params[SQ_ENTRIES];
    this.#rings = map(0, Math.max(sqEnd, params[CQ_OFF_CQES] + 4 * CQE_WORDS * params[CQ_ENTRIES]));
    this.#sqes = map(IORING_OFF_SQES, 4 * SQE_WORDS * params[SQ_ENTRIES]);
    this.#sqMask = params[SQ_ENTRIES] - 1;
    this.#cqMask = params[CQ_ENTRIES] - 1;
    this.#sqTailAt = params[SQ_OFF_TAIL] >> 2;
    this.#cqHeadAt = params[CQ_OFF_HEAD] >> 2;
    this.#cqTailAt = params[CQ_OFF_TAIL] >> 2;
    this.#cqesAt = params[CQ_OFF_CQES] >> 2;
    // Each place of the submission ring always names the entry with its own index.
    for (let i = 0; i <= this.#sqMask; i++) this.#rings[(params[SQ_OFF_ARRAY] >> 2) + i] = i;
    this.#resources = stack.move();
  }

  /** Queues an operation for the next {@link submit}. The arguments are the fields of `struct io_uring_sqe`. */
  prepare(tag: number, opcode: number, fd: number, off: number, addr: number, len: number, opFlags: number): void {
    const sqes = this.#sqes;
    // The kernel reads the tail only inside `submit`, so no fence is needed.
    const at = SQE_WORDS * (this.#rings[this.#sqTailAt]++ & this.#sqMask);
    sqes[at + SQE_OPCODE] = opcode;
    sqes[at + SQE_FD] = fd;
    sqes[at + SQE_OFF] = off;
    sqes[at + SQE_OFF + 1] = off / 2 ** 32;
    sqes[at + SQE_ADDR] = addr;
    sqes[at + SQE_ADDR + 1] = addr / 2 ** 32;
    sqes[at + SQE_LEN] = len;
    sqes[at + SQE_OP_FLAGS] = opFlags;
    sqes[at + SQE_USER_DATA] = tag;
    this.#unsubmitted++;
  }

  /**
   * Hands the queued operations to the kernel, which finishes at once those that need no wait. Returns `false` if some
   * are left for another call. If the kernel refuses the call itself, they end with that error.
   */
  submit(listener: CompletionListener): boolean {
    if (this.#unsubmitted === 0) return true;
    const count = this.#enter(this.#unsubmitted);
    if (count >= 0) return (this.#unsubmitted -= count) === 0;
    const code = errno();
    if (code === Errno.EAGAIN || code === Errno.EINTR) return false;
    const tags = [];
    for (; this.#unsubmitted > 0; this.#unsubmitted--) {
      tags.push(this.#sqes[SQE_WORDS * (--this.#rings[this.#sqTailAt] & this.#sqMask) + SQE_USER_DATA]);
    }
    for (const tag of tags.reverse()) listener(tag, -code);
    return true;
  }

  #enter(count: number): number {
    return symbols!.enter(SYS_IO_URING_ENTER, this.fd.raw, count, 0, 0, 0n, 0n);
  }

  get hasCompletions(): boolean {
    return Atomics.load(this.#rings, this.#cqTailAt) !== this.#rings[this.#cqHeadAt];
  }

  /** Passes on the completions that are there. The listener must not throw. */
  reap(listener: CompletionListener): void {
    const rings = this.#rings;
    const tail = Atomics.load(rings, this.#cqTailAt);
    let head = rings[this.#cqHeadAt];
    if (head === tail) return;
    for (; head !== tail; head = head + 1 | 0) {
      const at = this.#cqesAt + CQE_WORDS * (head & this.#cqMask);
      listener(rings[at + CQE_USER_DATA], rings[at + CQE_RES]);
    }
    Atomics.store(rings, this.#cqHeadAt, head);
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
