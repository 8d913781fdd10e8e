import { seeded } from "../../support/seeded.ts";

const EDGES = [0, 1, 2, 7, 8, 15, 16, 17, 64, 255, 256, 1024, 4096, 0x7fff, 0x8000, 0xffff, 0x10000, 2 ** 31, 2 ** 32];

/** All the choices of one run, so that its seed gives the same input again. */
export class Random {
  /** A whole number from 0 up to the bound. */
  readonly below: (bound: number) => number;

  constructor(seed: number) {
    this.below = seeded(seed);
    // The first values of neighbouring seeds are alike.
    for (let i = 0; i < 4; i++) this.below(1);
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  list<T>(length: number, make: (index: number) => T): T[] {
    return Array.from({ length }, (_, index) => make(index));
  }

  bytes(length: number): Uint8Array {
    return new Uint8Array(new Uint32Array(length + 3 >> 2).map(() => this.below(2 ** 32)).buffer, 0, length);
  }

  /** A 32-bit value at or beside the end of some range. */
  edge(): number {
    return this.pick(EDGES) + this.pick([0, 0, -1, 1, -16]) >>> 0;
  }

  /** A 32-bit value that a check on `value` might confuse with it. */
  near(value: number): number {
    return this.pick([value + 1, value - 1, value ^ 1 << this.below(32), this.edge(), this.below(2 ** 32)]) >>> 0;
  }

  /** A copy with a few fields among the first `span` bytes changed, or with another length. */
  mutate(original: Uint8Array, span = original.length): Uint8Array {
    const resizes = original.length < 4 || this.oneIn(5);
    const bytes = new Uint8Array(resizes ? this.below(original.length + 9) : original.length);
    bytes.set(original.subarray(0, bytes.length));
    const view = new DataView(bytes.buffer);
    for (let left = resizes ? 0 : this.pick([1, 1, 1, 2, 4]); left > 0; left--) {
      const width = this.pick([8, 16, 32, 32]);
      const at = this.below(Math.floor(Math.min(span, bytes.length) * 8 / width)) * width / 8;
      view[`setUint${width}`](at, this.near(view[`getUint${width}`](at, true)), true);
    }
    return bytes;
  }

  /** Mostly the bytes as they are. */
  spoil(bytes: Uint8Array, span?: number): Uint8Array {
    return this.oneIn(5) ? this.mutate(bytes, span) : bytes;
  }
}
