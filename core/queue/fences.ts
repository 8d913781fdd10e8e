/**
 * Orderings that are weaker than those of `Atomics`, whose every store waits for all earlier ones to leave the processor.
 * x86-64 keeps reads in order and writes in order by itself, and V8 does not reorder writes to typed arrays.
 */
const KEEPS_ORDER = Deno.build.arch === "x86_64";
const dummy = new Int32Array(new ArrayBuffer(4));

/** A write that is seen after all earlier ones. */
export function storeLast(words: Uint16Array, index: number, value: number): void {
  if (KEEPS_ORDER) words[index] = value;
  else Atomics.store(words, index, value);
}

/** Keeps later reads after earlier ones. */
export function orderReads(): void {
  if (KEEPS_ORDER) Atomics.load(dummy, 0);
  else Atomics.add(dummy, 0, 0);
}

/** Keeps later reads after earlier writes too. */
export function orderAll(): void {
  Atomics.add(dummy, 0, 0);
}
