/**
 * The orderings that the direct path needs between its accesses to a ring and the driver's.
 *
 * On arm64, `Atomics.load` is a load-acquire and `Atomics.store` a store-release, and such a load never passes an earlier
 * such store. No operation on another address is a barrier there, so each function uses `Atomics` on the word itself.
 *
 * x86-64 keeps loads in order and stores in order by itself, and V8 does not reorder stores to typed arrays. An
 * `Atomics.store` would wait there for all earlier stores to leave the processor, which the `net` benchmark shows.
 */
const X86 = Deno.build.arch === "x86_64";
const dummy = new Int32Array(new ArrayBuffer(4));

/** A store that is seen after all earlier loads and stores. */
export function storeRelease(words: Uint16Array, index: number, value: number): void {
  if (X86) words[index] = value;
  else Atomics.store(words, index, value);
}

/** One of a run of loads that must come before all later ones. End the run with {@link endAcquire}. */
export function loadAcquire(words: Uint16Array, index: number): number {
  return X86 ? words[index] : Atomics.load(words, index);
}

/** Keeps the compiler from moving later loads ahead of a {@link loadAcquire}. */
export function endAcquire(): void {
  if (X86) Atomics.load(dummy, 0);
}

/** Keeps a later `Atomics.load` after an earlier {@link storeRelease}. */
export function orderStoreThenLoad(): void {
  if (X86) Atomics.add(dummy, 0, 0);
}
