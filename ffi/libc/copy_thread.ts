/** A thread that runs memmove() for the entries of a ring in shared memory. */
import { eventfd } from "../kernel/eventfd.ts";
import { Fd } from "./fd.ts";

export const COPY_RING_SIZE = 4096;
/** Indices into the control block. The counters SUBMITTED and DONE wrap at 2^32. */
const [SUBMITTED, DONE, STOP, DOORBELL] = [0, 1, 2, 3];
/** Indices of the 64-bit words of an entry. SIGNALS says whether to signal the eventfd after the copy. */
const [TO, FROM, LENGTH, SIGNALS] = [0, 1, 2, 3];
const ENTRY_WORDS = 4;

/** The thread's code is a string, so that it survives bundling and loads without `--allow-read`. */
const SOURCE = `onmessage = ({ data: { control, entries, fd } }) => {
  const { memmove, write, close } = Deno.dlopen("libc.so.6", {
    memmove: { parameters: ["usize", "usize", "usize"], result: "void" },
    write: { parameters: ["i32", "buffer", "u32"], result: "i32" },
    close: { parameters: ["i32"], result: "i32" },
  }).symbols;
  const one = BigUint64Array.of(1n);
  for (let done = 0;;) {
    const doorbell = Atomics.load(control, ${DOORBELL});
    while (done !== Atomics.load(control, ${SUBMITTED})) {
      const at = (done & ${COPY_RING_SIZE - 1}) * ${ENTRY_WORDS};
      const signals = entries[at + ${SIGNALS}] !== 0n;
      memmove(entries[at + ${TO}], entries[at + ${FROM}], entries[at + ${LENGTH}]);
      Atomics.store(control, ${DONE}, done = done + 1 | 0);
      if (signals) write(fd, one, 8);
    }
    if (Atomics.load(control, ${STOP})) break;
    Atomics.wait(control, ${DOORBELL}, doorbell);
  }
  close(fd);
  self.close();
};`;

export class CopyThread implements Disposable {
  /** An eventfd that is signalled after each entry that was added with `signals`. */
  readonly signals: Fd = eventfd();
  readonly #control = new Int32Array(new SharedArrayBuffer(16));
  readonly #entries = new Uint32Array(new SharedArrayBuffer(8 * ENTRY_WORDS * COPY_RING_SIZE));
  #added = 0;

  /** `onFailure` is called if the thread crashes or cannot start. */
  constructor(onFailure: (error: Error) => void) {
    const worker = new Worker(`data:text/javascript,${encodeURIComponent(SOURCE)}`, { type: "module", name: "copies" });
    worker.onerror = (event) => {
      event.preventDefault();
      onFailure(new Error(`The copy thread has failed: ${event.message}`));
    };
    const fd = Fd.duplicate(this.signals.raw).release();
    worker.postMessage({ control: this.#control, entries: new BigUint64Array(this.#entries.buffer), fd });
  }

  /** How many entries have been added and are not done. */
  get pending(): number {
    return this.#added - Atomics.load(this.#control, DONE) | 0;
  }

  /** Appends a copy to the ring, which must not be full. The thread sees it only after {@link submit}. */
  add(to: number, from: number, length: number, signals: boolean): void {
    const at = ENTRY_WORDS * (this.#added & COPY_RING_SIZE - 1);
    this.#setWord(at + TO, to);
    this.#setWord(at + FROM, from);
    this.#setWord(at + LENGTH, length);
    this.#setWord(at + SIGNALS, Number(signals));
    this.#added = this.#added + 1 | 0;
  }

  /** Writes the word as two halves, because making a bigint would allocate. */
  #setWord(index: number, value: number): void {
    this.#entries[2 * index] = value;
    this.#entries[2 * index + 1] = value / 2 ** 32;
  }

  submit(): void {
    Atomics.store(this.#control, SUBMITTED, this.#added);
    Atomics.add(this.#control, DOORBELL, 1);
    Atomics.notify(this.#control, DOORBELL);
  }

  /** Tells the thread to exit once it has finished the entries in the ring. */
  [Symbol.dispose](): void {
    Atomics.store(this.#control, STOP, 1);
    this.submit();
    this.signals.close();
  }
}
