/** A client of vhost-user-blk on libblkio. It sleeps until it is interrupted, as a guest does. */
import { cString } from "../../ffi/libc/libc.ts";

const SYMBOLS = {
  blkio_get_error_msg: { parameters: [], result: "pointer" },
  blkio_create: { parameters: ["buffer", "buffer"], result: "i32" },
  blkio_set_str: { parameters: ["pointer", "buffer", "buffer"], result: "i32" },
  blkio_connect: { parameters: ["pointer"], result: "i32" },
  blkio_start: { parameters: ["pointer"], result: "i32" },
  blkio_alloc_mem_region: { parameters: ["pointer", "buffer", "usize"], result: "i32" },
  blkio_map_mem_region: { parameters: ["pointer", "buffer"], result: "i32" },
  blkio_get_queue: { parameters: ["pointer", "i32"], result: "pointer" },
  blkio_destroy: { parameters: ["buffer"], result: "void" },
  blkioq_read: { parameters: ["pointer", /* start */ "u64", "pointer", "u32", /* tag */ "u32", "u32"], result: "void" },
  blkioq_write: { parameters: ["pointer", "u64", "pointer", "u32", "u32", "u32"], result: "void" },
  blkioq_do_io: { parameters: ["pointer", "buffer", /* min */ "i32", /* max */ "i32", "pointer"], result: "i32" },
} as const satisfies Deno.ForeignLibraryInterface;

/** `struct blkio_completion` as 32-bit words: their count, and the indices of `user_data` and `ret`. */
const [COMPLETION_WORDS, USER_DATA, RET] = [8, 0, 4];
const MEMORY_BYTES = 32 * 2 ** 20;

export interface Workload {
  readonly writing: boolean;
  readonly random: boolean;
  readonly bytes: number;
  readonly depth: number;
}

/** Called with each request's position and buffer: before a write, and after a read. */
export type Inspector = (position: number, buffer: Uint8Array) => void;

export class Client implements Disposable {
  readonly #blkio: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];
  readonly #handle = new BigUint64Array(1);
  readonly #queue: Deno.PointerValue;
  readonly #memory: Deno.PointerObject;

  constructor(library: string, socketPath: string) {
    const blkio = this.#blkio = Deno.dlopen(library, SYMBOLS).symbols;
    this.#check(blkio.blkio_create(cString("virtio-blk-vhost-user"), this.#handle));
    const handle = Deno.UnsafePointer.create(this.#handle[0]);
    this.#check(blkio.blkio_set_str(handle, cString("path"), cString(socketPath)));
    this.#check(blkio.blkio_connect(handle));
    this.#check(blkio.blkio_start(handle));
    // `struct blkio_mem_region` begins with its address.
    const region = new BigUint64Array(8);
    this.#check(blkio.blkio_alloc_mem_region(handle, region, BigInt(MEMORY_BYTES)));
    this.#check(blkio.blkio_map_mem_region(handle, region));
    this.#memory = Deno.UnsafePointer.create(region[0])!;
    this.#queue = blkio.blkio_get_queue(handle, 0);
  }

  #check(result: number): number {
    if (result >= 0) return result;
    throw new Error(`libblkio: ${Deno.UnsafePointerView.getCString(this.#blkio.blkio_get_error_msg()!)}`);
  }

  /** Keeps `depth` requests under way for `runMs`, and returns how many were completed. */
  run({ writing, random, bytes, depth }: Workload, diskBytes: number, runMs: number, inspect?: Inspector): number {
    const blkio = this.#blkio;
    const enqueue = writing ? blkio.blkioq_write : blkio.blkioq_read;
    const buffers = Array.from({ length: depth }, (_, tag) => Deno.UnsafePointer.offset(this.#memory, tag * bytes)!);
    const bytesOf = (tag: number) => new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(buffers[tag], bytes));
    const positions = new Float64Array(depth);
    const completions = new Int32Array(depth * COMPLETION_WORDS);
    const blocks = diskBytes / bytes;
    let started = 0;
    const start = (tag: number) => {
      positions[tag] = bytes * (random ? Math.floor(Math.random() * blocks) : started % blocks);
      started++;
      if (writing) inspect?.(positions[tag], bytesOf(tag));
      enqueue(this.#queue, BigInt(positions[tag]), buffers[tag], bytes, tag, 0);
    };

    for (let tag = 0; tag < depth; tag++) start(tag);
    const end = performance.now() + runMs;
    for (let completed = 0; completed < started;) {
      const count = this.#check(blkio.blkioq_do_io(this.#queue, completions, 1, depth, null));
      const goesOn = performance.now() < end;
      for (let at = 0; at < count * COMPLETION_WORDS; at += COMPLETION_WORDS, completed++) {
        const tag = completions[at + USER_DATA];
        if (completions[at + RET] !== 0) throw new Error(`A request failed with ${completions[at + RET]}`);
        if (!writing) inspect?.(positions[tag], bytesOf(tag));
        if (goesOn) start(tag);
      }
    }
    return started;
  }

  [Symbol.dispose](): void {
    this.#blkio.blkio_destroy(this.#handle);
  }
}
