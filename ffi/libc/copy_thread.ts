/** A thread that runs memmove() for the entries of a ring in shared memory. */
import { eventfd } from "../kernel/eventfd.ts";
import { Fd } from "./fd.ts";

export const COPY_RING_SIZE = 4096;
/** The words of the control block. The two counts wrap at 2^32. */
const [SUBMITTED, DONE, STOP, DOORBELL] = [0, 1, 2, 3];
/** To, from, length, and whether to signal after it. */
const ENTRY_WORDS = 4;

/** It is text, so that it survives bundling and needs no permission to be read. */
const SOURCE = `onmessage = ({ data: { control, entries, fd } }) => {
  const { memmove, write, close } = Deno.dlopen("libc.so.6", {
    memmove: { parameters: ["usize", "usize", "usize"], result: "void" },
    write: { parameters: ["i32", "buffer", "u32"], result: "i32" },
    close: { parameters: ["i32"], result: "i32" },
  }).symbols;
  const one = BigUint64Array.of(1n);
  for (let done = 0;;) {
    const rung = Atomics.load(control, ${DOORBELL});
    while (done !== Atomics.load(control, ${SUBMITTED})) {
      const at = (done & ${COPY_RING_SIZE - 1}) * ${ENTRY_WORDS};
      const signals = entries[at + 3] !== 0n;
      memmove(entries[at], entries[at + 1], entries[at + 2]);
      Atomics.store(control, ${DONE}, done = done + 1 | 0);
      if (signals) write(fd, one, 8);
    }
    if (Atomics.load(control, ${STOP})) break;
    Atomics.wait(control, ${DOORBELL}, rung);
  }
  close(fd);
  self.close();
};`;

export class CopyThread implements Disposable {
  /** Becomes readable after each entry that asks for it. */
  readonly signals: Fd = eventfd();
  readonly #control = new Int32Array(new SharedArrayBuffer(16));
  readonly #halves = new Uint32Array(new SharedArrayBuffer(8 * ENTRY_WORDS * COPY_RING_SIZE));
  #added = 0;

  /** `onFailure` is called if the thread has ended, or never began. */
  constructor(onFailure: (error: Error) => void) {
    const worker = new Worker(`data:text/javascript,${encodeURIComponent(SOURCE)}`, { type: "module", name: "copies" });
    worker.onerror = (event) => {
      event.preventDefault();
      onFailure(new Error(`The copy thread has failed: ${event.message}`));
    };
    const fd = Fd.duplicate(this.signals.raw).release();
    worker.postMessage({ control: this.#control, entries: new BigUint64Array(this.#halves.buffer), fd });
  }

  /** How many entries have been added and are not done. */
  get pending(): number {
    return this.#added - Atomics.load(this.#control, DONE) | 0;
  }

  /** There must be room. Nothing starts until {@link ring}. */
  add(to: number, from: number, length: number, signals: boolean): void {
    const halves = this.#halves;
    const at = 2 * ENTRY_WORDS * (this.#added & COPY_RING_SIZE - 1);
    halves[at] = to;
    halves[at + 1] = to / 2 ** 32;
    halves[at + 2] = from;
    halves[at + 3] = from / 2 ** 32;
    halves[at + 4] = length;
    halves[at + 6] = Number(signals);
    this.#added = this.#added + 1 | 0;
  }

  ring(): void {
    Atomics.store(this.#control, SUBMITTED, this.#added);
    Atomics.add(this.#control, DOORBELL, 1);
    Atomics.notify(this.#control, DOORBELL);
  }

  /** The thread ends by itself, after the entries that it has. */
  [Symbol.dispose](): void {
    Atomics.store(this.#control, STOP, 1);
    this.ring();
    this.signals.close();
  }
}
