/** Drivers that change their requests while the device reads them. */
import { WRITE } from "../../support/raw_ring.ts";
import type { Guest } from "./guest.ts";
import type { Random } from "./random.ts";

export const MAX_FLIPS = 512;
/** The words of the control block, and the values of its state. Each flip is an offset, a width and two values. */
export const [STATE, COUNT, FLIPS] = [0, 1, 2];
export const [IDLE, ASKED, RUNNING, STOPPING, ENDED] = [0, 1, 2, 3, 4];

/** A field that goes back and forth between two values. */
interface Flip {
  region: number;
  offset: number;
  width: 1 | 4;
  values: [original: number, other: number];
}

/**
 * Neither value of a descriptor's field reaches outside its buffer, so the canaries hold whichever the device reads.
 * A field of a header may become anything.
 */
function chooseFlips(guest: Guest, random: Random): Flip[] {
  const flips: Flip[] = [];
  const add = (address: number, width: 1 | 4, change: (value: number) => number) => {
    const region = guest.ram.regions.findLastIndex(({ guestAddress }) => guestAddress <= address);
    const { guestAddress, size, bytes } = guest.ram.regions[region];
    const offset = address - guestAddress;
    if (offset + width > size || flips.length === MAX_FLIPS) return;
    const value = width === 1 ? bytes[offset] : new DataView(bytes.buffer).getUint32(offset, true);
    flips.push({ region, offset, width, values: [value, change(value)] });
  };
  for (const { chain, places } of guest.pending.flat()) {
    for (const [i, { address, length, flags }] of chain.entries()) {
      if (Number(address) >= 2 ** 33) continue;
      if (random.oneIn(4)) add(places[i] + 8, 4, () => random.below(Math.min(length, random.pick([64, length]))));
      if (random.oneIn(400)) add(places[i] + 4, 1, () => 0x80);
      for (let left = flags & WRITE || length < 4 ? 0 : random.below(3); left > 0; left--) {
        add(Number(address) + 2 * random.below(Math.min(length - 2, 80) >> 1), 4, (value) => random.near(value));
      }
    }
  }
  return flips;
}

const READERS = ["getUint8", "getUint16", "getUint32", "getInt32", "getBigInt64"];

function store(guest: Guest, { region, offset, width, values }: Flip, which: number): void {
  const view = new DataView(guest.ram.regions[region].bytes.buffer);
  view[width === 1 ? "setUint8" : "setUint32"](offset, values[which], true);
}

/** Calls `meddle` after each read through a `DataView`. Unlike a thread, this finds a second read on a busy machine too. */
export function afterEachRead(meddle: (offset: number) => void): DisposableStack {
  const stack = new DisposableStack();
  let meddling = false;
  for (const name of READERS) {
    const read = DataView.prototype[name];
    stack.defer(() => DataView.prototype[name] = read);
    DataView.prototype[name] = function(offset: number, littleEndian?: boolean) {
      const value = read.call(this, offset, littleEndian);
      if (meddling) return value;
      meddling = true;
      meddle(this.byteOffset + offset);
      meddling = false;
      return value;
    };
  }
  return stack;
}

/** Flips a field whenever something near it has been read. */
export function meddleBetweenReads(guest: Guest, random: Random): Disposable {
  const flips = chooseFlips(guest, random);
  const stack = afterEachRead((offset) => {
    for (const flip of flips) if (Math.abs(flip.offset - offset) < 16) store(guest, flip, random.below(2));
  });
  stack.defer(() => flips.forEach((flip) => store(guest, flip, 0)));
  return stack;
}

/** Flips fields from another thread, as fast as it can. One serves many seeds, since an ended worker's fds linger. */
export class MeddlingThread implements Disposable {
  readonly #control = new Int32Array(new SharedArrayBuffer(4 * (FLIPS + 5 * MAX_FLIPS)));
  readonly #worker = new Worker(new URL("./meddling_worker.ts", import.meta.url), { type: "module" });
  readonly started = new Promise((resolve) => this.#worker.onmessage = resolve);

  /** Has the thread map a guest's memory, until the result is disposed of. */
  async enter(guest: Guest): Promise<Disposable> {
    const regions = guest.ram.regions.map(({ fd, size }) => ({ fd, size }));
    await new Promise((resolve) => {
      this.#worker.onmessage = resolve;
      this.#worker.postMessage({ control: this.#control, regions });
    });
    return { [Symbol.dispose]: () => this.#ask(ENDED) };
  }

  meddle(guest: Guest, random: Random): Disposable {
    const flips = chooseFlips(guest, random);
    this.#control.set(flips.flatMap(({ region, offset, width, values }) => [region, offset, width, ...values]), FLIPS);
    this.#control[COUNT] = flips.length;
    this.#ask(ASKED);
    return {
      [Symbol.dispose]: () => {
        this.#ask(STOPPING);
        for (const flip of flips) store(guest, flip, 0);
      },
    };
  }

  #ask(state: number): void {
    Atomics.store(this.#control, STATE, state);
    Atomics.notify(this.#control, STATE);
    while (Atomics.load(this.#control, STATE) === state) Atomics.wait(this.#control, STATE, state, 1000);
  }

  [Symbol.dispose](): void {
    this.#worker.terminate();
  }
}
